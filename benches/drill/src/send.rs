//! The sending ends.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;

use crate::{Job, MARKER, Outcome, Role, nanos, payload, percentiles};

const WARM_UP: usize = 500;

/// Floods or paces, with one call of `publish` for each event. `wrap` makes the system's own kind
/// of payload, which a flood then shares among its events.
pub async fn send<P: Clone, F: Future<Output = Result<()>>>(
    job: &Job,
    wrap: impl Fn(Bytes) -> P,
    mut publish: impl FnMut(P) -> F,
) -> Result<Outcome> {
    publish(wrap(MARKER.into())).await?;
    let (start, mut count) = (Instant::now(), 0_u64);
    if let Role::Pace(rate) = job.role {
        // On a thread of its own, since tokio's timers tick only once a millisecond.
        let (first, runtime) = (nanos(), tokio::runtime::Handle::current());
        count = (job.time.as_secs_f64() * f64::from(rate)) as u64;
        tokio::task::block_in_place(|| {
            (0..count).try_for_each(|number| {
                let due = first + number * 1_000_000_000 / u64::from(rate);
                std::thread::sleep(Duration::from_nanos(due.saturating_sub(nanos())));
                runtime.block_on(publish(wrap(payload(job.size, due))))
            })
        })?;
    } else {
        let shared = wrap(payload(job.size, 0));
        while !count.is_multiple_of(256) || start.elapsed() < job.time {
            publish(shared.clone()).await?;
            count += 1;
        }
    }
    publish(wrap(MARKER.into())).await?;
    Ok(Outcome { count, seconds: start.elapsed().as_secs_f64(), ..Outcome::default() })
}

/// Times `there_and_back`, one event at a time.
pub async fn ping<F: Future<Output = Result<()>>>(
    job: &Job,
    mut there_and_back: impl FnMut(Bytes) -> F,
) -> Result<Outcome> {
    let (event, mut times) = (payload(job.size, 0), Vec::new());
    for _ in 0..WARM_UP {
        there_and_back(event.clone()).await?;
    }
    let start = Instant::now();
    while start.elapsed() < job.time {
        let sent = Instant::now();
        there_and_back(event.clone()).await?;
        times.push(sent.elapsed().as_nanos() as u64);
    }
    let (count, seconds) = (times.len() as u64, start.elapsed().as_secs_f64());
    Ok(Outcome { count, seconds, delays: percentiles(&mut times) })
}

/// Stores events in an empty log. `publish` gives a future of each one's place there, from 0.
pub async fn store<F, A>(job: &Job, mut publish: impl FnMut(Bytes) -> F) -> Result<Outcome>
where
    F: Future<Output = Result<A>>,
    A: Future<Output = Result<u64>>,
{
    let (event, start) = (payload(job.size, 0), Instant::now());
    let (mut acks, mut sent, mut count) = (VecDeque::new(), 0, 0);
    loop {
        let (more, window) = match job.role {
            Role::Store { in_flight, .. } => (start.elapsed() < job.time, in_flight),
            Role::Replay(total) => (sent < total, 1024),
            _ => (false, 0),
        };
        if more && acks.len() < window {
            acks.push_back(publish(event.clone()).await?);
            sent += 1;
        } else if let Some(ack) = acks.pop_front() {
            let place = ack.await?;
            ensure!(place == count, "event {count} was stored as number {place}");
            count += 1;
        } else {
            let seconds = start.elapsed().as_secs_f64();
            return Ok(Outcome { count, seconds, ..Outcome::default() });
        }
    }
}

//! Programs that declare queues, send to them and consume them.

use std::time::Duration;

use mesh_node::QueueOptions;
use mesh_sim_os::now;
use rand::random_range;
use tokio::time::sleep;

use super::{RETRY, next_turn, program};
use crate::cluster::{pick, span};
use crate::history::{HostId, Lease, Send, Settlement, marked, payload};
use crate::host::Program;

/// After this many deliveries, a message becomes a dead letter.
pub(crate) const MAX_DELIVERIES: u32 = 4;

/// A queue, and where it is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Destination {
    pub(crate) name: &'static str,
    /// Its realm, if that is not the sender's.
    pub(crate) realm: Option<&'static str>,
    pub(crate) host: HostId,
    /// Whether the rules refuse the sender.
    pub(crate) is_forbidden: bool,
}

/// Declares the queue `name` at each start, and now and then changes its visibility timeout.
pub(crate) fn owner(name: &'static str) -> Program {
    program((), move |session, ()| async move {
        let queue = session.queue(name, None);
        loop {
            let timeout = Duration::from_secs(pick(&[1, 3, 6]));
            match queue
                .declare(
                    QueueOptions::new().visibility_timeout(timeout).max_deliveries(MAX_DELIVERIES),
                )
                .await
            {
                Ok(_) => sleep(span(5.0, 200.0)).await,
                Err(_) => sleep(RETRY).await,
            }
        }
    })
}

/// Sends batches of messages, one batch at a time.
pub(crate) fn sender(destinations: &[Destination]) -> Program {
    program(destinations.to_vec(), async |session, destinations| {
        while next_turn(&session).await {
            let (to, before) = (pick(&destinations), session.connection());
            let send = Send {
                host: session.host,
                queue: to.name,
                through: before.0.filter(|_| session.is_embedded()),
                queue_host: to.host,
                is_forbidden: to.is_forbidden,
                began: now(),
                outcome: None,
            };
            let numbers = {
                let sends = &mut session.recorder.lock().sends;
                let first = sends.len();
                sends.extend(std::iter::repeat_n(send, pick(&[1, 1, 4])));
                first..sends.len()
            };
            let payloads =
                numbers.clone().map(|number| payload(Send::FIRST_MARK + number, 0).into());
            let outcome = session.queue(to.name, to.realm).send_all(payloads.collect()).await;
            tracing::debug!("sent {numbers:?} to {}: {outcome:?}", to.name);
            let through = before.0.filter(|_| session.connection() == before);
            for send in &mut session.recorder.lock().sends[numbers] {
                (send.through, send.outcome) = (through, Some((now(), outcome.clone())));
            }
        }
    })
}

/// Receives from the queue `name`. It acknowledges most messages, returns some, and forgets a few.
pub(crate) fn consumer(name: &'static str) -> Program {
    program((), move |session, ()| async move {
        let queue = session.queue(name, None);
        loop {
            let asked = now();
            let Ok(jobs) = queue.receive(pick(&[1, 5]), Duration::from_secs(20)).await else {
                sleep(4 * RETRY).await;
                continue;
            };
            let first = session.recorder.lock().leases.len();
            for job in &jobs {
                let number = marked(job.payload())
                    .next()
                    .and_then(|mark| mark.checked_sub(Send::FIRST_MARK));
                tracing::debug!(
                    "receives {number:?} from {name}, delivery {}, for {:?}",
                    job.deliveries(),
                    job.lease()
                );
                session.recorder.lock().leases.push(Lease {
                    host: session.host,
                    queue: name,
                    number,
                    deliveries: job.deliveries(),
                    hidden_for: job.lease().unwrap_or_default(),
                    asked,
                    received: now(),
                    settlement: None,
                });
            }
            for (index, job) in (first..).zip(&jobs) {
                // Dead letters are hidden for longer than the run's end lasts.
                let is_careful =
                    name.ends_with(".dead") || session.recorder.lock().is_settled(now());
                let choice = if is_careful { 9 } else { random_range(0..10) };
                if choice == 0 {
                    continue;
                }
                sleep(span(0.001, 0.1)).await;
                let mut settlement =
                    Settlement { is_ack: choice > 2, began: now(), confirmed: None };
                session.recorder.lock().leases[index].settlement = Some(settlement.clone());
                let outcome = queue.settle(job, settlement.is_ack).await;
                settlement.confirmed = (outcome == Ok(true)).then(now);
                let lease = &mut session.recorder.lock().leases[index];
                tracing::debug!(
                    "settles {:?} with ack = {}: {outcome:?}",
                    lease.number,
                    settlement.is_ack
                );
                lease.settlement = Some(settlement);
            }
        }
    })
}

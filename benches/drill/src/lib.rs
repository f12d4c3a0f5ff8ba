//! The measuring loops that mesh and its peers are all put through.
//!
//! Each end of a run is a process. It is given a [`Job`], and answers with lines of JSON on standard
//! output: first that it is ready, then its [`Outcome`]. It stays until it is ended.

mod receive;
mod send;

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use bytes::Bytes;
pub use receive::Tally;
pub use send::{ping, send, store};
use serde::{Deserialize, Serialize};

/// The topic of every event, and the one that it has beyond a gateway.
pub const TOPIC: &str = "bench.sensors.reading";
/// The topic on which an echo sends events back.
pub const ECHO: &str = "bench.sensors.echo";
/// The event that stands before the first that counts, and after the last.
const MARKER: &[u8] = b"{}";
/// Where an event's payload has the time at which it was meant to be sent.
const STAMP: std::ops::Range<usize> = 7..26;
/// What an end may take beyond the time of its run, before it gives up.
const GRACE: Duration = Duration::from_secs(45);

/// What one end does.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// Publishes as fast as it can.
    Flood,
    /// Publishes this many events a second.
    Pace(u32),
    /// Counts what arrives.
    Receive,
    /// Publishes one event at a time, and waits for its echo.
    Ping,
    /// Sends each event back.
    Echo,
    /// Publishes stored events, with so many in flight, and to be kept in so many copies.
    #[allow(missing_docs)]
    Store { in_flight: usize, copies: u8 },
    /// Stores this many events, and then reads them back.
    Replay(u64),
}

/// The orders of one end.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Job {
    /// Which implementation, such as `zenoh-tls`.
    pub system: String,
    /// What it does.
    pub role: Role,
    /// A folder with `cert.pem`, `key.pem` and `ca.pem`.
    pub identity: PathBuf,
    /// Where it listens, if it is a node.
    pub listen: Option<String>,
    /// Whom it connects to.
    pub to: Vec<String>,
    /// The size of each payload.
    pub size: usize,
    /// How long it sends.
    pub time: Duration,
    /// How many receivers the run has, and which of them this is.
    pub receivers: (usize, usize),
}

/// What one end saw.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The events that it sent or received.
    pub count: u64,
    /// The time that they took.
    pub seconds: f64,
    /// The median and the 99th percentile of their delays, in microseconds.
    pub delays: [f64; 2],
}

impl Outcome {
    /// Events a second.
    pub fn rate(&self) -> f64 {
        self.count as f64 / self.seconds
    }
}

/// Tells the process that started this one.
pub fn say(what: impl Serialize) {
    println!("{}", serde_json::json!(what));
}

/// Runs the job that is written in `argument`, and then waits to be ended.
pub fn run<F>(argument: &str, work: impl FnOnce(Job) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let job: Job = serde_json::from_str(argument).context("that is not a job")?;
    let (limit, work) = (job.time + GRACE, work(job));
    // In a task, not in `block_on`, whose thread every wake-up would have to cross to.
    tokio::runtime::Runtime::new()?
        .block_on(async { tokio::time::timeout(limit, tokio::spawn(work)).await?? })
}

/// Says how it went, and keeps all that the caller holds alive.
pub async fn finish(outcome: Outcome) -> Result<()> {
    say(outcome);
    std::future::pending().await
}

fn nanos() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

/// A JSON object of `size` bytes. A `stamp` of 0 says that its delay is not wanted.
fn payload(size: usize, stamp: u64) -> Bytes {
    let head = format!(r#"{{"at":"{stamp:019}","operator_id":"op-1042","watts":1520.5,"note":""#);
    format!("{head}{}\"}}", "x".repeat(size.saturating_sub(head.len() + 2))).into()
}

fn percentiles(nanos: &mut [u64]) -> [f64; 2] {
    nanos.sort_unstable();
    [50, 99].map(|rank| nanos.get(nanos.len() * rank / 100).map_or(0.0, |it| *it as f64 / 1e3))
}

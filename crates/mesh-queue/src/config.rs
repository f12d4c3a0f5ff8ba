//! The limits and timeouts of a node's queues.

use std::time::Duration;

use crate::Error;

/// The limits of one node's queues in one realm. A message counts for its payload and 512 bytes.
///
/// ```
/// let mut config = mesh_queue::Config::default();
/// config.max_bytes = 64 << 20;
/// assert!(config.validate().is_ok());
/// config.max_queues = 0;
/// assert!(config.validate().is_err());
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The most queues that the node holds. The same number limits, separately, how many queues its
    /// outbox sends to. Default 1,000.
    ///
    /// One tenant may have a quarter of each, unless the node belongs to that tenant.
    pub max_queues: usize,
    /// The most bytes in the queues that the node holds. Default 1 GiB.
    ///
    /// Several tenants together can go up to twice this, so that one cannot block another. The same
    /// is true of `outbox_bytes`.
    pub max_bytes: u64,
    /// The most bytes in the node's outbox. Sends to one queue are refused once they take a quarter
    /// of this. Default 1 GiB.
    pub outbox_bytes: u64,
    /// How long a send waits for its queue to answer, before it returns as stored. Default 2 s.
    pub forward_wait: Duration,
    /// How long the outbox waits for a node that may have taken its last batch, before it sends the
    /// batch to another node that holds the same queue. Default 5 minutes.
    pub failover: Duration,
    /// The wall clock, which says how much of a timeout passed while the node was stopped. Default:
    /// the system's.
    pub clock: mesh_log::Clock,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_queues: 1000,
            max_bytes: 1 << 30,
            outbox_bytes: 1 << 30,
            forward_wait: Duration::from_secs(2),
            failover: Duration::from_secs(300),
            clock: mesh_log::Clock::default(),
        }
    }
}

impl Config {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        Err(Error::Invalid(if !(1..=10_000).contains(&self.max_queues) {
            "max_queues must be from 1 to 10,000"
        } else if self.max_bytes.min(self.outbox_bytes) < 4096 {
            "max_bytes and outbox_bytes must be at least 4 KiB"
        } else if self.forward_wait > Duration::from_secs(60) {
            "forward_wait must be at most 1 minute"
        } else {
            return Ok(());
        }))
    }
}

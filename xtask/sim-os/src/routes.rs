//! What becomes of a packet between two machines.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;

use crate::machine::Machine;
use crate::simulation::{nanos, scheduler};

/// How the network treats every packet.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    /// The least time from one machine to another.
    pub latency: Duration,
    /// The most that is added to that at random. Datagrams can overtake each other.
    pub jitter: Duration,
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The chance that a datagram arrives twice.
    pub duplication: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        let (latency, jitter) = (Duration::from_micros(200), Duration::from_micros(100));
        Self { latency, jitter, loss: 0.0, duplication: 0.0 }
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    pub(crate) conditions: Conditions,
    /// Pairs of a sender and a receiver.
    pub(crate) blocked: BTreeSet<(Machine, Machine)>,
}

impl Routes {
    /// Decides whether one packet gets through.
    pub(crate) fn passes(&self, from: Machine, to: Machine) -> bool {
        from == to
            || !self.blocked.contains(&(from, to))
                && !scheduler().rng.random_bool(self.conditions.loss)
    }

    /// Decides how many nanoseconds one packet takes.
    pub(crate) fn delay(&self) -> u64 {
        nanos(self.conditions.latency)
            + scheduler().rng.random_range(0..=nanos(self.conditions.jitter))
    }
}

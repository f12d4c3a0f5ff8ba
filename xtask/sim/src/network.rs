//! What happens to a message on its way.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use crate::Rng;

/// Seeded loss, delay, reordering and partitions. Change the fields at any time.
#[derive(Debug)]
pub struct Network {
    /// The chance that a message is lost. Default 0.
    pub loss: f64,
    /// Each message's delay is drawn from this, so neighbours swap places. Default 1 to 40 ms.
    pub delay: RangeInclusive<Duration>,
    /// The chance that a message is held back, and overtaken by many. Default 1%.
    pub reorder: f64,
    /// The longest that it is held back. Default 300 ms.
    pub hold_back: Duration,
    /// The side of each node. Those beyond the end are on side 0.
    sides: Vec<u32>,
    /// Whether messages still pass from a lower side to a higher.
    one_way: bool,
    /// A node whose messages all take this much longer.
    pub slow: Option<(usize, Duration)>,
    traffic: Traffic,
    rng: Rng,
}

/// What has been sent, whether or not it arrived.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The number of messages.
    pub messages: u64,
    /// The bytes in them.
    pub bytes: u64,
}

impl Network {
    /// A network with the default faults.
    pub fn new(seed: u64) -> Self {
        Self {
            loss: 0.0,
            delay: Duration::from_millis(1)..=Duration::from_millis(40),
            reorder: 0.01,
            hold_back: Duration::from_millis(300),
            sides: Vec::new(),
            one_way: false,
            slow: None,
            traffic: Traffic::default(),
            rng: Rng::seed_from_u64(seed),
        }
    }

    /// Puts node `i` on side `sides[i]`. Nothing sent from now on crosses between sides.
    pub fn partition(&mut self, sides: impl IntoIterator<Item = u32>) {
        (self.sides, self.one_way) = (sides.into_iter().collect(), false);
    }

    /// The same, except that a higher side still hears a lower one.
    pub fn partition_one_way(&mut self, sides: impl IntoIterator<Item = u32>) {
        (self.sides, self.one_way) = (sides.into_iter().collect(), true);
    }

    /// The side of each node, or nothing if there is no partition.
    pub(crate) fn sides(&self) -> &[u32] {
        &self.sides
    }

    fn side(&self, node: usize) -> u32 {
        self.sides.get(node).copied().unwrap_or(0)
    }

    /// Ends the partition.
    pub fn heal(&mut self) {
        self.sides.clear();
    }

    /// Whether two nodes are on the same side.
    pub fn connects(&self, a: usize, b: usize) -> bool {
        self.side(a) == self.side(b)
    }

    /// What has been sent so far.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// How long a message of `len` bytes takes, or `None` if it never arrives.
    pub fn carry(&mut self, from: usize, to: usize, len: usize) -> Option<Duration> {
        self.traffic.messages += 1;
        self.traffic.bytes += len as u64;
        let passes = self.connects(from, to) || self.one_way && self.side(from) < self.side(to);
        if !passes || self.rng.random_bool(self.loss) {
            return None;
        }
        let mut delay = self.rng.random_range(self.delay.clone());
        if self.rng.random_bool(self.reorder) {
            delay += self.rng.random_range(Duration::ZERO..=self.hold_back);
        }
        let slowed = self.slow.filter(|(node, _)| [from, to].contains(node));
        Some(delay + slowed.map_or(Duration::ZERO, |(_, by)| by))
    }
}

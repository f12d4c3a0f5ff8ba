//! A fingerprint of a run.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A running hash of all that happened, to show that a seed gives the same run again.
#[derive(Debug, Default)]
pub struct Trace(u64);

impl Trace {
    /// Adds that `bytes` passed between two nodes at a virtual time.
    pub fn record(&mut self, at: Duration, from: usize, to: usize, bytes: &[u8]) {
        let head = [at.as_nanos() as u64, from as u64, to as u64].map(u64::to_le_bytes);
        self.0 = xxh3_64_with_seed(bytes, xxh3_64_with_seed(head.as_flattened(), self.0));
    }

    /// The hash so far.
    pub fn hash(&self) -> u64 {
        self.0
    }
}

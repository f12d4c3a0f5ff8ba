//! Hash maps with a fast hasher, whose order a simulation can repeat.

use std::hash::BuildHasher;

use foldhash::fast::FoldHasher;

/// The standard map with [`RandomState`]. Make one with `default`.
pub type HashMap<K, V> = std::collections::HashMap<K, V, RandomState>;

/// The standard set with [`RandomState`]. Make one with `default`.
pub type HashSet<T> = std::collections::HashSet<T, RandomState>;

/// A fast hasher with a random seed. It is not cryptographic.
#[derive(Debug, Clone)]
pub struct RandomState(Seed);

#[cfg(not(feature = "unstable-sim"))]
type Seed = foldhash::fast::RandomState;
#[cfg(feature = "unstable-sim")]
type Seed = foldhash::fast::FixedState;

impl Default for RandomState {
    #[cfg(not(feature = "unstable-sim"))]
    #[inline(always)]
    fn default() -> Self {
        Self(Seed::default())
    }

    /// foldhash takes its seeds from memory addresses, which differ from run to run. The standard
    /// library asks the system for them, and so gets them from the simulation.
    #[cfg(feature = "unstable-sim")]
    fn default() -> Self {
        Self(Seed::with_seed(std::hash::RandomState::new().hash_one(())))
    }
}

impl BuildHasher for RandomState {
    type Hasher = FoldHasher<'static>;

    #[inline(always)]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_map_has_a_seed_of_its_own_which_its_clones_share() {
        let [first, second] = [(); 2].map(|()| RandomState::default());
        assert_eq!(first.hash_one("key"), first.clone().hash_one("key"));
        assert_ne!(first.hash_one("key"), second.hash_one("key"));
    }
}

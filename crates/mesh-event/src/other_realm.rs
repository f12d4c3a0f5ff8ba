//! What a member can learn of the realms beyond its gateways.

use mesh_wire::{Pattern, Realm, codec};
use serde::{Deserialize, Serialize};

/// A realm that gateways bring something of into this one, or that is a partner.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OtherRealm {
    /// Its name.
    pub realm: Realm,
    /// The topics, procedures and queues that are public to this realm.
    pub topics: Vec<Pattern>,
    /// If it belongs to another organisation.
    pub partnership: Option<Partnership>,
}

impl OtherRealm {
    #[doc(hidden)]
    pub fn new(realm: Realm) -> Self {
        Self { realm, topics: Vec::new(), partnership: None }
    }
}

/// How another organisation's realm is reached. The figures are up to 30 s old, and those from
/// `round_trip_micros` on are of the link to `via`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Partnership {
    /// The partner that it is reached through, which may be the realm itself.
    pub via: Realm,
    /// The federation links on the way.
    pub hops: u32,
    /// Why it cannot be reached now.
    pub problem: Option<String>,
    /// A moving average.
    pub round_trip_micros: Option<u64>,
    /// How often the partner has been asked for its announcement.
    pub probes: u64,
    /// How often it did not answer, or was not accepted.
    pub failures: u64,
    /// How many gateways it announces.
    pub gateways: u32,
    /// Where it says that it is.
    pub region: Option<String>,
    /// Its level, such as `edge` or `cloud`.
    pub tier: Option<String>,
    /// Its latitude and longitude.
    pub coordinates: Option<[f64; 2]>,
    /// In bytes a second, by its own word.
    pub bandwidth: Option<u64>,
    /// How much it would like to be the way to other realms.
    pub weight: u32,
    /// What it says that it can do.
    pub capabilities: Vec<String>,
}

/// Starts a gateway's note on a partnership. The note has its fields in order and without names, so it
/// can only gain fields at its end.
const MARK: &[u8] = b"\xffpartner1";

#[doc(hidden)]
impl Partnership {
    pub fn new(via: Realm) -> Self {
        let (problem, round_trip_micros, region, tier, coordinates, bandwidth, capabilities) =
            Default::default();
        Self {
            via,
            hops: 1,
            problem,
            round_trip_micros,
            probes: 0,
            failures: 0,
            gateways: 0,
            region,
            tier,
            coordinates,
            bandwidth,
            weight: 0,
            capabilities,
        }
    }

    /// A note on the way to `realm`, cut to `limit` bytes if that can be done. `interruptions` counts how
    /// often that way has changed, or has come back after a failure.
    pub fn encode(mut self, realm: &Realm, interruptions: u64, limit: usize) -> Vec<u8> {
        loop {
            let note = [MARK, &codec::encode(&(realm, &self, interruptions))].concat();
            let mut shorten = || {
                self.capabilities.pop().is_some()
                    || self.problem.as_mut().is_some_and(|problem| problem.pop().is_some())
            };
            if note.len() <= limit || !shorten() {
                return note;
            }
        }
    }

    pub fn decode(note: &[u8]) -> Option<(Realm, Self)> {
        codec::decode(note.strip_prefix(MARK)?).ok()
    }

    /// The realm of a note, and its count of interruptions. Gateways of protocol 1.0 give no count.
    pub fn decode_interruptions(note: &[u8]) -> Option<(Realm, u64)> {
        let (realm, _, count): (_, Self, _) = codec::decode(note.strip_prefix(MARK)?).ok()?;
        Some((realm, count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_reads_with_and_without_its_count_of_interruptions() {
        let realm = Realm::new("a").unwrap();
        let way = Partnership::new(Realm::new("b").unwrap());
        let new = way.clone().encode(&realm, 7, 500);
        let old = [MARK, &codec::encode(&(&realm, &way))].concat();
        assert_eq!(new, [&old[..], &[7]].concat());
        for note in [&old, &new] {
            assert_eq!(Partnership::decode(note), Some((realm.clone(), way.clone())));
        }
        assert_eq!(Partnership::decode_interruptions(&old), None);
        assert_eq!(Partnership::decode_interruptions(&new), Some((realm, 7)));
    }
}

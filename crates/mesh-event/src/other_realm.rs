//! What a member can learn of the realms beyond its gateways.

use mesh_wire::{Pattern, Realm, codec};
use serde::{Deserialize, Serialize};

/// A realm that gateways make something available from, or that is a federation partner.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OtherRealm {
    /// Its name.
    pub realm: Realm,
    /// The topics, procedures and queues that are public to this realm.
    pub topics: Vec<Pattern>,
    /// How it is reached, if it belongs to another organisation.
    pub partnership: Option<Partnership>,
}

impl OtherRealm {
    /// Describes a realm with no public topics and no partnership.
    pub fn new(realm: Realm) -> Self {
        Self { realm, topics: Vec::new(), partnership: None }
    }
}

/// How another organisation's realm is reached. The figures are up to 30 s old. The fields from
/// `round_trip_micros` on describe the link to `via`, and that partner.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Partnership {
    /// The partner that it is reached through, which may be the realm itself.
    pub via: Realm,
    /// How many federation links are on the way.
    pub hops: u32,
    /// Why it cannot be reached now.
    pub problem: Option<String>,
    /// The round-trip time in microseconds, as a moving average.
    pub round_trip_micros: Option<u64>,
    /// How often the partner has been asked for its announcement.
    pub probes: u64,
    /// How often it did not answer, or was not accepted.
    pub failures: u64,
    /// How many gateways it announces.
    pub gateways: u32,
    /// The region that the partner announces.
    pub region: Option<String>,
    /// The tier that it announces, such as `edge` or `cloud`.
    pub tier: Option<String>,
    /// Its latitude and longitude.
    pub coordinates: Option<[f64; 2]>,
    /// The bandwidth that it announces, in bytes a second.
    pub bandwidth: Option<u64>,
    /// Its weight in the choice of a route to other realms. A higher weight is preferred.
    pub weight: u32,
    /// The capabilities that it announces.
    pub capabilities: Vec<String>,
}

/// The first bytes of the note in which a gateway describes a partnership. The note holds its fields in
/// order and without names, so it can gain fields only at its end.
const MARK: &[u8] = b"\xffpartner1";

impl Partnership {
    /// Describes a partnership of one hop through `via`, of which nothing else is known yet.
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

    /// Encodes the note in which a gateway tells members how it reaches `realm`. `interruptions` counts
    /// how often that route has changed, or has come back after a failure.
    ///
    /// To fit `limit` bytes, capabilities are dropped and then the problem is shortened. If that is not
    /// enough, the note is longer.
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

    /// Reads a note that [`encode`](Self::encode) wrote. Returns `None` for other bytes.
    pub fn decode(note: &[u8]) -> Option<(Realm, Self)> {
        codec::decode(note.strip_prefix(MARK)?).ok()
    }

    /// Reads the realm and the count of interruptions from a note. Returns `None` for other bytes, and
    /// for a note from a gateway of protocol 1.0, which has no count.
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

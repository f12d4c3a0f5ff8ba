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

/// Starts a gateway's note on a partnership. The note has its fields in order and without names, so a
/// new field needs a new mark.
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

    /// A note on the way to `realm`, cut to `limit` bytes if that can be done.
    pub fn encode(mut self, realm: &Realm, limit: usize) -> Vec<u8> {
        loop {
            let note = [MARK, &codec::encode(&(realm, &self))].concat();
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
}

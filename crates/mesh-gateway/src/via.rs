//! The `mesh-via` header, which prevents loops. It lists short hashes of the realms that an event
//! has left, and ends in `final` if the event may go no further.

use mesh_signature::VIA_HEADER;
use mesh_wire::{Headers, Realm};

use crate::decision::Denial;

const FINAL: &str = "final";
const MAX_REALMS: usize = 10;

fn hash(realm: &Realm) -> String {
    blake3::Hash::from(blake3::derive_key("mesh via v1", realm.as_str().as_bytes())).to_hex()[..12]
        .into()
}

/// Checks and extends the header for one route.
#[derive(Debug)]
pub(crate) struct Via {
    /// The near realm's hash. It is `None` if the route hides that realm, since anyone could hash a
    /// guess at its name.
    from: Option<String>,
    to: String,
    /// Whether the route takes events from a partner. The partner's gateway sets `final` as it
    /// sends, so this route must still let such an event in.
    inbound: bool,
    /// Whether events may go no further than the far realm.
    marks_final: bool,
    /// The headers that an event gets if it has none.
    pub(crate) initial: Headers,
}

impl Via {
    pub(crate) fn new(from: Option<&Realm>, to: &Realm, inbound: bool, marks_final: bool) -> Self {
        let mut via = Self {
            from: from.map(hash),
            to: hash(to),
            inbound,
            marks_final,
            initial: Headers::new(),
        };
        via.initial = via.stamp(Headers::new()).unwrap_or_default();
        via
    }

    /// Refuses an event that would loop, is marked as final, or has made too many hops.
    pub(crate) fn check(&self, headers: &Headers) -> Result<(), Denial> {
        let Some(via) = headers.get(VIA_HEADER) else { return Ok(()) };
        let others = realms(via).filter(|realm| Some(*realm) != self.from.as_deref());
        if realms(via).any(|realm| realm == self.to) {
            Err(Denial::Loop)
        } else if is_final(via) && !self.inbound {
            Err(Denial::Final)
        } else if others.count() + 1 >= MAX_REALMS {
            Err(Denial::TooManyHops)
        } else {
            Ok(())
        }
    }

    /// Adds the near realm to the header. A route that hides its realm also drops the earlier ones.
    pub(crate) fn stamp(&self, headers: Headers) -> Result<Headers, Denial> {
        let old = headers.get(VIA_HEADER).unwrap_or_default();
        let mut words = Vec::new();
        if let Some(from) = &self.from {
            words.extend(realms(old).filter(|realm| realm != from).chain([from.as_str()]));
        }
        if self.marks_final || is_final(old) {
            words.push(FINAL);
        }
        let new = words.join(",");
        headers.with(VIA_HEADER, &new).map_err(|_| Denial::HeadersFull)
    }
}

fn realms(via: &str) -> impl Iterator<Item = &str> {
    via.split(',').filter(|word| !word.is_empty() && *word != FINAL)
}

fn is_final(via: &str) -> bool {
    via.split(',').any(|word| word == FINAL)
}

//! The `mesh-via` header: short hashes of the realms that an event has left, and perhaps `final`.

use mesh_signature::VIA_HEADER;
use mesh_wire::{Headers, Realm};

use crate::Denial;

const FINAL: &str = "final";
const MAX_REALMS: usize = 10;

fn hash(realm: &Realm) -> String {
    blake3::Hash::from(blake3::derive_key("mesh via v1", realm.as_str().as_bytes())).to_hex()[..12]
        .into()
}

/// One route's part in the header.
#[derive(Debug)]
pub(crate) struct Via {
    /// `None` if the realm is a secret. Anyone can hash a guess at its name.
    from: Option<String>,
    to: String,
    /// This is the receiving end of a federation link, whose sending end set any `final`.
    inbound: bool,
    ends: bool,
    /// The result for an event without headers.
    pub(crate) fresh: Headers,
}

impl Via {
    pub(crate) fn new(from: Option<&Realm>, to: &Realm, inbound: bool, ends: bool) -> Self {
        let mut via =
            Self { from: from.map(hash), to: hash(to), inbound, ends, fresh: Headers::new() };
        via.fresh = via.stamp(Headers::new()).unwrap_or_default();
        via
    }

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

    pub(crate) fn stamp(&self, headers: Headers) -> Result<Headers, Denial> {
        let old = headers.get(VIA_HEADER).unwrap_or_default();
        let mut words = Vec::new();
        if let Some(from) = &self.from {
            words.extend(realms(old).filter(|realm| realm != from).chain([from.as_str()]));
        }
        if self.ends || is_final(old) {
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

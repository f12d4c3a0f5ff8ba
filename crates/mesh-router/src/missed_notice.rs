//! What a gateway sends when live events have been lost on their way to a realm.

use mesh_wire::{Pattern, Realm};
use serde::{Deserialize, Serialize};

/// Says that live events may have been lost before they reached a gateway's route, or on that route.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Missed {
    /// The realm that the route comes from.
    pub realm: Realm,
    /// The wire names that it brings in.
    pub patterns: Vec<Pattern>,
    /// How many gateways have passed the news on before this one.
    pub hops: u8,
}

impl Missed {
    /// The most patterns in one notice.
    pub(crate) const MAX_PATTERNS: usize = 64;

    /// The notices that cover `patterns`.
    pub fn of(realm: &Realm, patterns: &[Pattern], hops: u8) -> impl Iterator<Item = Self> {
        let notice =
            move |some: &[Pattern]| Self { realm: realm.clone(), patterns: some.into(), hops };
        patterns.chunks(Self::MAX_PATTERNS).map(notice)
    }

    /// Whether a reader of `patterns` may have missed events.
    pub fn concerns(&self, patterns: &[Pattern]) -> bool {
        patterns.iter().any(|wanted| self.patterns.iter().any(|lost| lost.overlaps(wanted)))
    }
}

//! What a route decides about a name.

use std::sync::OnceLock;

use mesh_signature::{Attestation, Name};
use mesh_wire::Pattern;

/// A set of [`Name`]s, given by one pattern for their realms and one for their topics.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct NamePattern {
    /// Matches the realms. It names just one, unless a policy has a pattern in `transit_realms`.
    pub realms: Pattern,
    /// Matches the topics.
    pub topics: Pattern,
}

impl NamePattern {
    /// Whether `name` is in the set.
    pub fn contains(&self, name: &Name) -> bool {
        crate::template::matches_realm(&self.realms, name.realm())
            && self.topics.matches(name.topic())
    }
}

/// What becomes of the events of one name. A route always decides the same about a name, so the
/// decision may be cached.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Decision {
    /// The events do not cross.
    Denied(Denial),
    /// The events cross, though [`Route::transform`](crate::Route::transform) may still refuse one
    /// for its contents.
    Crosses(Crossing),
    /// The events count towards these aggregates, and never cross themselves.
    Feeds(Vec<Feed>),
}

/// The two names of events that cross: the one that they have, and the one that they get.
#[derive(Debug, Clone)]
pub struct Crossing {
    pub(crate) original: Name,
    pub(crate) name: Name,
    pub(crate) keeps_offsets: bool,
    /// The gateway's signature on the translation. It is made when a signed event first needs it.
    pub(crate) attestation: OnceLock<Attestation>,
}

impl Crossing {
    /// The name on the far side.
    #[inline]
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The name on the near side.
    #[inline]
    pub fn original(&self) -> &Name {
        &self.original
    }

    /// Whether no other topic can cross under this name, so that offsets stay unique.
    #[inline]
    pub fn keeps_offsets(&self) -> bool {
        self.keeps_offsets
    }
}

/// An aggregate that a topic counts towards.
#[derive(Debug, Clone)]
pub struct Feed {
    pub(crate) aggregation: usize,
    pub(crate) name: Name,
}

impl Feed {
    /// The name of the aggregate's results.
    #[inline]
    pub fn name(&self) -> &Name {
        &self.name
    }
}

/// Why something does not cross.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    /// No rule allows the name.
    #[error("it is not in `allowed_topics`")]
    NotAllowed,
    /// The rule on this line of the policy file denies it.
    #[error("it is in `denied_topics`, on line {0}")]
    Denied(u64),
    /// The operation is not allowed.
    #[error("the operation is not in `allowed_operations`")]
    Operation,
    /// Only aggregates cross.
    #[error("only aggregates cross")]
    NeedsAggregation,
    /// A segment of the name must become a pseudonym, and no translation does that.
    #[error("no translation applies that hides what `anonymize_segments` names")]
    Untranslated,
    /// The translation gives no valid topic.
    #[error("its translated topic would be empty, reserved or over 255 bytes")]
    BadName,
    /// The event has been in the far realm already.
    #[error("it has been in that realm already")]
    Loop,
    /// An earlier gateway marked the event as final, so it may go no further.
    #[error("an earlier gateway marked it as final")]
    Final,
    /// The event has crossed too many gateways.
    #[error("it has been in 10 realms already")]
    TooManyHops,
    /// The route must read the payload, which is not valid JSON.
    #[error("its payload is not JSON of at most 128 levels")]
    NotJson,
    /// The reading lacks a value that the aggregation needs.
    #[error(
        "it lacks a number to aggregate, its contributor, or a plain `group_by` value of at most 256 bytes"
    )]
    NoReading,
    /// The policy requires a signature, and the event has none.
    #[error("it is not signed")]
    Unsigned,
    /// The event's signature is wrong, or the signer is not trusted.
    #[error("its signature cannot be verified")]
    BadSignature,
    /// There is no room for the headers that a gateway adds.
    #[error("its headers leave no room for the gateway's")]
    HeadersFull,
}

impl Denial {
    /// A stable code for the reason, for use by programs.
    pub fn code(self) -> &'static str {
        match self {
            Self::NotAllowed => "not_allowed",
            Self::Denied(_) => "denied_topic",
            Self::Operation => "operation_not_allowed",
            Self::NeedsAggregation => "aggregation_required",
            Self::Untranslated => "untranslated",
            Self::BadName => "bad_name",
            Self::Loop => "loop",
            Self::Final => "final",
            Self::TooManyHops => "too_many_hops",
            Self::NotJson => "not_json",
            Self::NoReading => "no_reading",
            Self::Unsigned => "unsigned",
            Self::BadSignature => "bad_signature",
            Self::HeadersFull => "headers_full",
        }
    }
}

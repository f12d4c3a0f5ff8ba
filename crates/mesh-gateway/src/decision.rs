//! Names, and what a route says of one.

use std::sync::OnceLock;

use mesh_signature::{Attestation, Name};
use mesh_wire::Pattern;

/// A set of [`Name`]s.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Names {
    /// Their realms: one, unless a policy has a pattern in `transit_realms`.
    pub realms: Pattern,
    /// Their topics.
    pub topics: Pattern,
}

impl Names {
    /// Whether `name` is one of them.
    pub fn contains(&self, name: &Name) -> bool {
        crate::template::holds(&self.realms, name.realm()) && self.topics.matches(name.topic())
    }
}

/// What becomes of the events of one name. It holds for as long as the route does.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Decision {
    /// They stay.
    Denied(Denial),
    /// They cross, unless one is refused for what it holds.
    Crosses(Crossing),
    /// They count towards these aggregates, and never cross themselves.
    Feeds(Vec<Feed>),
}

/// The name under which events cross.
#[derive(Debug, Clone)]
pub struct Crossing {
    pub(crate) original: Name,
    pub(crate) name: Name,
    pub(crate) keeps_offsets: bool,
    /// The gateway's signed word on the translation, made when a signed event first needs it.
    pub(crate) attestation: OnceLock<Attestation>,
}

impl Crossing {
    /// The name on the far side.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The name on the near side.
    pub fn original(&self) -> &Name {
        &self.original
    }

    /// Whether no other topic can cross under this name, so that offsets stay unique.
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
    /// A part of its name is to be pseudonymised, and no translation does that.
    #[error("no translation applies that hides what `anonymize_segments` names")]
    Untranslated,
    /// The translation gives no valid topic.
    #[error("its translated topic would be empty, reserved or over 255 bytes")]
    BadName,
    /// It has been in the far realm.
    #[error("it has been in that realm already")]
    Loop,
    /// An earlier gateway let it go no further.
    #[error("an earlier gateway marked it as final")]
    Final,
    /// It has crossed too many gateways.
    #[error("it has been in 10 realms already")]
    TooManyHops,
    /// Its payload must be read, and cannot be.
    #[error("its payload is not JSON of at most 128 levels")]
    NotJson,
    /// It lacks what an aggregation needs.
    #[error(
        "it lacks a number to aggregate, its contributor, or a plain `group_by` value of at most 256 bytes"
    )]
    NoReading,
    /// It has no signature.
    #[error("it is not signed")]
    Unsigned,
    /// Its signature is wrong, or the signer is not trusted.
    #[error("its signature cannot be verified")]
    BadSignature,
    /// There is no room for the headers that a gateway adds.
    #[error("its headers leave no room for the gateway's")]
    HeadersFull,
}

impl Denial {
    /// A stable word for it, for programs.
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

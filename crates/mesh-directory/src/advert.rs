//! What nodes advertise, and which adverts each member may see.

use bytes::Bytes;
use mesh_wire::{Pattern, Topic, scoped};
use serde::{Deserialize, Serialize};

/// The most adverts of one node.
pub(crate) const MAX_ADVERTS: usize = 131_072;
/// The most segments in all their patterns, each of which takes memory in every follower's table.
pub(crate) const MAX_SEGMENTS: usize = 8 * MAX_ADVERTS;
/// The most bytes of one advert's detail.
pub(crate) const MAX_DETAIL: usize = 512;

/// Something that a node offers or wants under a pattern. Kinds that a node does not know are kept
/// and ignored.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Advert {
    kind: u16,
    pattern: Pattern,
    pub(crate) detail: Bytes,
}

impl Advert {
    /// The kind of an advert which says that the node wants the events that match its pattern.
    pub const SUBSCRIPTION: u16 = 1;
    /// Kinds from this number up are for applications. Lower ones are reserved for this project.
    pub const FIRST_APPLICATION_KIND: u16 = 0x8000;

    /// Makes an advert. The protocol that owns `kind` decides what `detail` means. A node can advertise
    /// it only if `detail` has at most 512 bytes.
    pub fn new(kind: u16, pattern: Pattern, detail: impl Into<Bytes>) -> Self {
        Self { kind, pattern, detail: detail.into() }
    }

    /// Says that the node wants the events that match `pattern`.
    pub fn subscription(pattern: Pattern) -> Self {
        Self::new(Self::SUBSCRIPTION, pattern, Bytes::new())
    }

    /// The number of its kind.
    pub fn kind(&self) -> u16 {
        self.kind
    }

    /// The names that it is about.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// What it says beside its pattern.
    pub fn detail(&self) -> &Bytes {
        &self.detail
    }

    /// The placeholder, in a list of changes, for an advert that the reader may not see.
    pub(crate) fn hidden() -> Option<Self> {
        Some(Self { kind: 0, pattern: Pattern::new("_").ok()?, detail: Bytes::new() })
    }

    pub(crate) fn segments(&self) -> usize {
        self.pattern.segments().count()
    }

    pub(crate) fn is_in(&self, view: &View) -> bool {
        match view {
            View::All => true,
            View::Under(prefix) => scoped::confine(&self.pattern, prefix).is_some(),
            View::Nothing => false,
        }
    }

    pub(crate) fn prefix(&self) -> Prefix {
        let literal = self.pattern.literal_prefix();
        let cut = literal.match_indices('.').nth(Prefix::depth(literal) - 1);
        Prefix(cut.map_or(literal, |(at, _)| &literal[..at]).into())
    }
}

/// Which of this node's adverts another member is sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum View {
    /// All of them.
    All,
    /// Those that concern the names under a tenant's prefix.
    Under(Box<str>),
    /// None.
    Nothing,
}

/// Decides which adverts each member may see.
pub trait Views: Send + Sync {
    /// The adverts that `member` may see.
    fn view(&self, member: &mesh_swim::Member) -> View;
}

/// The first literal segments of a pattern, under which the DHT lists it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(pub(crate) Box<str>);

impl Prefix {
    /// Longer prefixes are cut, so that a new topic costs at most three look-ups, and most none. All
    /// queues are in one place, as are all gateways' routes, so that they can be listed.
    fn depth(name: &str) -> usize {
        if scoped::is_reserved(name) { 1 } else { 2 }
    }

    /// The prefixes of all patterns that can match `topic`.
    pub fn all_of(topic: &Topic) -> Vec<Self> {
        let text = topic.as_str();
        let ends =
            text.match_indices('.').map(|(at, _)| at).chain([text.len()]).take(Self::depth(text));
        [0].into_iter().chain(ends).map(|end| Self(text[..end].into())).collect()
    }
}

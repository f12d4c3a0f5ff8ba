//! What nodes advertise, and the messages that carry it.

// These are public only with the `sim` feature.
#![cfg_attr(not(feature = "sim"), allow(unreachable_pub))]

use bytes::Bytes;
use mesh_wire::{NodeId, Pattern, Topic, codec, scoped};
use serde::{Deserialize, Serialize};

use crate::groups::{GroupKey, SeatTerms};

/// The most adverts of one node.
pub(crate) const MAX_ADVERTS: usize = 131_072;
/// The most segments in all their patterns, each of which takes memory in every follower's table.
pub(super) const MAX_SEGMENTS: usize = 8 * MAX_ADVERTS;
/// The most bytes of one advert's detail.
pub(super) const MAX_DETAIL: usize = 512;
/// The most adverts in one message, which keeps it under 192 KiB.
pub(super) const PAGE: usize = 240;

const SUBSCRIPTION: u16 = 1;
const CLOCK: u16 = 2;
const PROCEDURE: u16 = 3;
const SEAT: u16 = 4;
const ROUTE: u16 = 5;
const OFFERED: u16 = 16;

/// Something that a node offers or wants under a pattern. Kinds that a node does not know are kept
/// and ignored.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Advert {
    kind: u16,
    pattern: Pattern,
    pub(super) detail: Bytes,
}

impl Advert {
    /// The node wants the events that match `pattern`.
    pub fn subscription(pattern: Pattern) -> Self {
        Self { kind: SUBSCRIPTION, pattern, detail: Bytes::new() }
    }

    /// The pattern, if this is a subscription.
    #[cfg(feature = "sim")]
    pub fn subscribed_pattern(&self) -> Option<&Pattern> {
        (self.kind == SUBSCRIPTION).then_some(&self.pattern)
    }

    /// A subscription to `pattern` begins at `time`. A node that confirms this has set its clock
    /// past that, so all that it publishes afterwards is stamped later, however its clock is set.
    pub(crate) fn clock(pattern: Pattern, time: u64) -> Self {
        Self { kind: CLOCK, pattern, detail: time.to_le_bytes().to_vec().into() }
    }

    /// The node serves the procedures that match `pattern`.
    pub(crate) fn procedure(pattern: Pattern) -> Self {
        Self { kind: PROCEDURE, pattern, detail: Bytes::new() }
    }

    /// Gateways may offer the node's queue of this wire name to other realms.
    pub(crate) fn offered(pattern: Pattern) -> Self {
        Self { kind: OFFERED, pattern, detail: Bytes::new() }
    }

    /// The node has a member of the group. `nonce` tells it from the node's other members.
    pub(crate) fn seat(
        GroupKey { pattern, group, tenant }: GroupKey,
        terms: SeatTerms,
        nonce: u64,
    ) -> Self {
        let flags = (terms.has_positions, terms.is_moment);
        let detail = codec::encode(&(group, tenant, terms.since, nonce, flags));
        Self { kind: SEAT, pattern, detail }
    }

    /// The node is a gateway, and brings in what `pattern` matches as `detail` says.
    pub(crate) fn route(pattern: Pattern, detail: Bytes) -> Self {
        Self { kind: ROUTE, pattern, detail }
    }

    /// What stands in a list of changes for one that its reader may not see.
    pub(super) fn hidden() -> Option<Self> {
        Some(Self { kind: 0, pattern: Pattern::new("_").ok()?, detail: Bytes::new() })
    }

    pub(super) fn segments(&self) -> usize {
        self.pattern.segments().count()
    }

    pub(super) fn is_in(&self, view: &View) -> bool {
        match view {
            View::All => true,
            View::Under(prefix) => scoped::confine(&self.pattern, prefix).is_some(),
            View::Nothing => false,
        }
    }

    /// What it says, if this release knows its kind.
    pub(crate) fn meaning(&self) -> Option<Meaning<'_>> {
        Some(match self.kind {
            SUBSCRIPTION => Meaning::Subscription(&self.pattern),
            CLOCK => Meaning::Clock(u64::from_le_bytes(*self.detail.first_chunk()?)),
            PROCEDURE => Meaning::Procedure(&self.pattern),
            OFFERED => Meaning::Offered(&self.pattern),
            ROUTE => Meaning::Route(&self.pattern, &self.detail),
            SEAT => {
                let (group, tenant, since) = codec::decode(&self.detail).ok()?;
                // The advert of protocol 1.0 ends after the nonce.
                type Detail = ([u8; 16], Option<mesh_wire::TenantId>, u64, u64, (bool, bool));
                let flags = codec::decode::<Detail>(&self.detail).ok().map(|detail| detail.4);
                let ((has_positions, is_moment), keeps_progress) =
                    (flags.unwrap_or_default(), flags.is_some());
                Meaning::Seat {
                    key: GroupKey { pattern: self.pattern.clone(), group, tenant },
                    terms: SeatTerms { since, is_moment, has_positions, keeps_progress },
                }
            }
            _ => return None,
        })
    }

    pub(super) fn prefix(&self) -> Prefix {
        let literal = self.pattern.literal_prefix();
        let cut = literal.match_indices('.').nth(Prefix::depth(literal) - 1);
        Prefix(cut.map_or(literal, |(at, _)| &literal[..at]).into())
    }
}

/// Which of this node's adverts another is sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum View {
    All,
    /// Those that bear on the names under a tenant's prefix.
    Under(Box<str>),
    Nothing,
}

/// Says what each member may see.
pub(crate) trait Views: Send + Sync {
    fn view(&self, member: &mesh_swim::Member) -> View;
}

/// See the constructors of [`Advert`].
pub(crate) enum Meaning<'a> {
    Subscription(&'a Pattern),
    Clock(u64),
    Procedure(&'a Pattern),
    Offered(&'a Pattern),
    Route(&'a Pattern, &'a Bytes),
    Seat { key: GroupKey, terms: SeatTerms },
}

/// The first literal segments of a pattern, under which the DHT lists it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(pub(super) Box<str>);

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

/// A state of one node's adverts. Each change adds one to `count`, and a restart raises `boot`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) boot: u64,
    pub(super) count: u64,
}

/// How much of one node's adverts another holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Have {
    pub(super) version: Version,
    /// The count of a snapshot under way, and its next page.
    pub(super) partial: Option<(u64, u32)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Message {
    /// To an owner: confirms an update.
    Confirm(Have),
    /// To an owner: asks for what is missing, and for an answer even if nothing is.
    Ask(Have),
    /// From an owner: an encoded [`Update`] and its signature.
    Update { update: Bytes, signature: Bytes },
    /// Between neighbours: a hash of the versions of all adverts held.
    Digest(u64),
    /// The answer to a digest that differs: some of those versions.
    Versions(Vec<(NodeId, Version)>),
    /// To a member that the sender took for dead, and has taken back: the number of this notice.
    Buried(u64),
    /// Confirms that notice.
    Noted(u64),
}

/// What an update's signature is for.
pub(super) const PURPOSE: &str = "directory update";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Update {
    /// The owner's latest version when it wrote this.
    pub(super) head: Version,
    pub(super) part: Part,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Part {
    /// The changes that follow count `from`: each an advert, and whether it came or went.
    Changes { from: u64, changes: Vec<(Advert, bool)> },
    /// One page of all adverts as of `head`, for a node too far behind for changes.
    Snapshot { page: u32, pages: u32, adverts: Vec<Advert> },
}

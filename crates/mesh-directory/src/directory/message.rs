//! The messages that carry adverts between nodes.

use bytes::Bytes;
use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};

use crate::advert::Advert;

/// The most adverts in one message, which keeps it under 192 KiB.
pub(super) const PAGE: usize = 240;

/// A state of one node's adverts. Each change adds one to `count`, and a restart raises `boot`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) boot: u64,
    pub(super) count: u64,
}

/// How much of one node's adverts another holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) version: Version,
    /// The count of a snapshot under way, and its next page.
    pub(super) partial: Option<(u64, u32)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Message {
    /// To an owner: confirms an update.
    Confirm(Progress),
    /// To an owner: asks for what is missing, and for an answer even if nothing is.
    Ask(Progress),
    /// From an owner: an encoded [`Update`] and its signature.
    Update { update: Bytes, signature: Bytes },
    /// Between neighbours: a hash of the versions of all adverts held.
    Digest(u64),
    /// The answer to a digest that differs: some of those versions.
    Versions(Vec<(NodeId, Version)>),
    /// To a member that the sender took for dead, and has taken back: the number of this notice.
    DeclaredDead(u64),
    /// Confirms that notice.
    DeathNoticeAck(u64),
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

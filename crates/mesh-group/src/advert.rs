//! The advert with which a node tells the others of one of its members.

use mesh_event::Cursor;
use mesh_realm::Advert;
use mesh_wire::{TenantId, codec};

use crate::key::GroupKey;

/// The kind of an advert which says that the node has a member of a group.
pub(crate) const MEMBER: u16 = 4;

/// What a member's advert says besides its group.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MemberInfo {
    /// The group wants the events whose timestamps are later than this.
    pub(crate) since: u64,
    /// Whether `since` is the moment at which the group began "now", and not a time that was asked for.
    pub(crate) is_moment: bool,
    /// Whether the group's start also has positions in logs, for which dispatchers must ask the node.
    pub(crate) has_positions: bool,
    /// Whether the node answers questions about a group's progress, and takes over from lost origins. A node
    /// of protocol 1.0 does neither.
    pub(crate) keeps_progress: bool,
}

impl MemberInfo {
    /// Describes a member on this node, of a group that begins at `start`.
    pub(crate) fn of(start: &Cursor) -> Self {
        let (is_moment, has_positions) = (start.is_moment(), start.logs() > 0);
        Self { since: start.since, is_moment, has_positions, keeps_progress: true }
    }

    /// The group's start, without its positions.
    pub(crate) fn start(&self) -> Cursor {
        if self.is_moment { Cursor::at_moment(self.since) } else { Cursor::after(self.since) }
    }
}

/// Makes a member's advert. A random number in it tells the member from the node's other members of the group.
pub(crate) fn encode(GroupKey { pattern, group, tenant }: GroupKey, info: MemberInfo) -> Advert {
    let flags = (info.has_positions, info.is_moment);
    let detail = codec::encode(&(group, tenant, info.since, rand::random::<u64>(), flags));
    Advert::new(MEMBER, pattern, detail)
}

pub(crate) fn decode(advert: &Advert) -> Option<(GroupKey, MemberInfo)> {
    let (group, tenant, since) = codec::decode(advert.detail()).ok()?;
    // The advert of protocol 1.0 ends after the random number.
    type Detail = ([u8; 16], Option<TenantId>, u64, u64, (bool, bool));
    let flags = codec::decode::<Detail>(advert.detail()).ok().map(|detail| detail.4);
    let ((has_positions, is_moment), keeps_progress) = (flags.unwrap_or_default(), flags.is_some());
    let key = GroupKey { pattern: advert.pattern().clone(), group, tenant };
    Some((key, MemberInfo { since, is_moment, has_positions, keeps_progress }))
}

//! The wire format.
//!
//! A message is one byte of flags and then items, each a little-endian `u16` length and a
//! [`codec`] encoding. A reader skips flags and kinds of item that it does not know, and bytes at
//! the end of an item, so a later version can add to a probe without breaking it.

use bytes::Bytes;
use mesh_wire::{NodeId, WireError, codec};
use serde::{Deserialize, Serialize};

use crate::record::{Claim, Profile, Version};
use crate::{Member, State};

/// The largest message.
pub(crate) const MAX_MESSAGE: usize = 64 << 10;
/// Marks an answer, which is not itself answered with an accusation, so that no two nodes can
/// keep each other talking.
const ANSWER: u8 = 1;
/// How many kinds of [`Item`] this version knows.
const KINDS: u8 = 11;

/// An unsigned report of what the sender believes of a member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub id: NodeId,
    pub version: Version,
    pub state: State,
}

impl Status {
    pub(crate) fn of(member: &Member) -> Self {
        Self { id: member.id(), version: member.claim.version, state: member.state }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Item {
    Ping {
        token: u32,
    },
    Ack {
        token: u32,
    },
    /// Asks the receiver to probe `target`, and to answer with `Ack` or `Nack`.
    PingFor {
        token: u32,
        target: NodeId,
    },
    Nack {
        token: u32,
    },
    Claim(Claim),
    /// A suspicion or a death, and the nodes whose own probes failed.
    Accusation {
        status: Status,
        accusers: Vec<NodeId>,
    },
    /// Asks for a `Record`, without the credential if that has this tag.
    Want {
        id: NodeId,
        credential: Option<u64>,
    },
    Record {
        claim: Claim,
        profile: Profile,
        state: State,
    },
    /// Answers a `Want` for a member that the sender does not hold.
    Unknown {
        id: NodeId,
    },
    /// Asks for a `Page` of the buckets whose digests differ, starting at `start`. If `mutual`, the
    /// receiver is to ask in turn.
    Compare {
        token: u32,
        start: NodeId,
        mutual: bool,
        digests: Vec<u64>,
    },
    Page {
        token: u32,
        statuses: Vec<Status>,
        next: Option<NodeId>,
    },
}

impl Item {
    pub(crate) fn record(member: &Member, with_credential: bool) -> Self {
        let mut profile = Profile::clone(&member.profile);
        if !with_credential {
            profile.credential = Bytes::new();
        }
        Self::Record { claim: member.claim.clone(), profile, state: member.state }
    }
}

/// A message being written.
pub(crate) struct Draft(Vec<u8>);

impl Draft {
    pub(crate) fn new(answer: bool) -> Self {
        Self(vec![if answer { ANSWER } else { 0 }])
    }

    /// The bytes that an encoded item takes in a message.
    pub(crate) fn cost(item: &[u8]) -> usize {
        2 + item.len()
    }

    pub(crate) fn room(&self) -> usize {
        MAX_MESSAGE - self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.len() == 1
    }

    /// Appends an encoded item, unless there is no room for it.
    pub(crate) fn push(&mut self, item: &[u8]) -> bool {
        let fits = Self::cost(item) <= self.room();
        if fits {
            self.0.extend_from_slice(&(item.len() as u16).to_le_bytes());
            self.0.extend_from_slice(item);
        }
        fits
    }

    pub(crate) fn finish(self) -> Bytes {
        self.0.into()
    }
}

/// A message that was read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub is_answer: bool,
    pub items: Vec<Item>,
}

impl Message {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        if bytes.len() > MAX_MESSAGE {
            return Err(WireError::TooLarge { size: bytes.len() as u64, limit: MAX_MESSAGE });
        }
        let (flags, mut rest) =
            bytes.split_first().ok_or(WireError::Truncated("membership flags"))?;
        let mut items = Vec::new();
        while !rest.is_empty() {
            let (item, after) = rest
                .split_first_chunk()
                .and_then(|(len, body)| body.split_at_checked(u16::from_le_bytes(*len).into()))
                .ok_or(WireError::Truncated("membership item"))?;
            if item.first().is_none_or(|&kind| kind < KINDS) {
                items.push(codec::decode(item)?);
            }
            rest = after;
        }
        Ok(Self { is_answer: flags & ANSWER != 0, items })
    }
}

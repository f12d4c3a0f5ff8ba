//! The wire format.
//!
//! A message is one byte of flags and then items, each a little-endian `u16` length and a
//! [`codec`] encoding. A reader skips flags and kinds of item that it does not know, and bytes at
//! the end of an item, so a later version can add to a probe without breaking it.

use bytes::Bytes;
use mesh_wire::{NodeId, WireError, codec};
use serde::{Deserialize, Serialize};

use crate::member::{Member, State};
use crate::record::{Claim, Profile, Version};

/// The largest message.
pub(crate) const MAX_MESSAGE: usize = 64 << 10;
/// The flag that marks an answer. An answer is never itself answered with an accusation, so two
/// nodes cannot keep each other talking.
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
    /// Asks for a `Record`. The answer leaves out the credential if `credential` is its tag.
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
pub(crate) struct MessageBuilder(Vec<u8>);

impl MessageBuilder {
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

#[cfg(test)]
mod tests {
    use mesh_wire::InsecureSigner;

    use super::*;

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn every_item_has_fixed_bytes() {
        let id = NodeId::from_bytes([0xaa; 32]);
        let version = Version { boot: 2, incarnation: 300, run: 7 };
        let status = Status { id, version, state: State::Suspect };
        let signature = Bytes::from_static(b"s");
        let claim = Claim { id, version, left: true, profile: [0xbb; 16], signature };
        let golden = [
            (Item::Ping { token: 9 }, "00 09"),
            (Item::Ack { token: 9 }, "01 09"),
            (Item::PingFor { token: 9, target: id }, "02 09 ID"),
            (Item::Nack { token: 9 }, "03 09"),
            (Item::Claim(claim.clone()), "04 ID VERSION 01 HASH 0173"),
            (
                Item::Accusation { status: status.clone(), accusers: vec![id] },
                "05 ID VERSION 01 01 ID",
            ),
            (Item::Want { id, credential: Some(5) }, "06 ID 0105"),
            (
                Item::Record { claim, profile: profile(), state: State::Left },
                "07 ID VERSION 01 HASH 0173 016e 03683a31 016d 00 0163 03",
            ),
            (Item::Unknown { id }, "08 ID"),
            (
                Item::Compare { token: 9, start: id, mutual: true, digests: vec![1, 2] },
                "09 09 ID 01 020102",
            ),
            (
                Item::Page { token: 9, statuses: vec![status], next: Some(id) },
                "0a 09 01 ID VERSION 01 01 ID",
            ),
        ];
        assert_eq!(golden.len(), usize::from(KINDS));
        for (item, body) in golden {
            let body = (body.replace(' ', "").replace("VERSION", "02fb2c0107"))
                .replace("ID", &"aa".repeat(32))
                .replace("HASH", &"bb".repeat(16));
            let mut builder = MessageBuilder::new(true);
            assert!(builder.push(&codec::encode(&item)));
            let bytes = builder.finish();
            assert_eq!(hex(&bytes), format!("01{:02x}00{body}", body.len() / 2));
            assert_eq!(Message::decode(&bytes), Ok(Message { is_answer: true, items: vec![item] }));
        }
    }

    #[test]
    fn what_is_signed_and_digested_is_fixed() {
        use mesh_wire::Signer;
        use xxhash_rust::xxh3::xxh3_64;

        let id = NodeId::from_bytes([0xaa; 32]);
        let signer = InsecureSigner(id);
        let version = Version { boot: 2, incarnation: 3, run: 7 };
        let claim = Claim::sign(&signer, id, version, false, &profile());

        let hash = blake3::hash(b"\x01n\x03h:1\x01m\x00\x01c");
        let versioned = [&[0xaa; 32][..], &[2, 3, 7]].concat();
        let signed = [&versioned[..], &[0], &hash.as_bytes()[..16]].concat();
        assert_eq!(claim.signature, signer.sign("mesh swim member 1", &signed));

        let member = Member::new(claim, profile().into());
        let table = crate::table::Table::new(member, 0, std::time::Instant::now());
        assert_eq!(table.digests(4), [0, 0, xxh3_64(&versioned), 0]);
    }

    fn profile() -> Profile {
        Profile {
            name: "n".parse().unwrap(),
            address: "h:1".into(),
            metadata: "m".into(),
            extension: Bytes::new(),
            credential: "c".into(),
        }
    }
}

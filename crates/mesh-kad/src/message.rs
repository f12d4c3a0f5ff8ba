//! The wire format. A later version may append variants to each enum, and fields to each variant.

use bytes::Bytes;
use mesh_wire::{NodeId, WireError, codec};
use serde::{Deserialize, Serialize};

use crate::key::Key;
use crate::record::Version;

/// The longest message.
pub(crate) const MAX_MESSAGE: usize = 64 << 10;
/// The most ids in a reply's `nodes` or a request's `providers`.
pub(crate) const MAX_NODES: usize = 64;
/// The most entries in a [`Page`]. Each takes up to 50 bytes.
pub(crate) const MAX_PAGE: usize = 1024;

/// A random id that the reply repeats. Only the nodes that carried the request know it, so others
/// cannot forge a reply.
pub(crate) type RequestId = [u8; 8];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Request(RequestId, Request),
    Reply(RequestId, Reply),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Ping,
    FindNodes {
        target: Key,
    },
    Store {
        record: Bytes,
    },
    /// Asks for a page of providers and, with the first page, for the closest nodes.
    List {
        key: Key,
        after: Option<NodeId>,
    },
    Fetch {
        key: Key,
        providers: Ids,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Pong,
    Nodes {
        nodes: Ids,
    },
    /// Answers `Store` with the version that is now held for that provider and key.
    Stored {
        held: Option<Version>,
    },
    Listed {
        nodes: Ids,
        page: Page,
    },
    /// Answers `Fetch` with the records that are held for the first `served` providers asked for.
    /// The rest did not fit in one message.
    Fetched {
        served: u32,
        records: Vec<Bytes>,
    },
}

/// One page of a key's providers, in order of id. It is far smaller than their records.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) entries: Vec<(NodeId, Version)>,
    pub(crate) more: bool,
}

/// A list of ids, packed into one byte string. Most traffic is ids, and serde would visit a `Vec`
/// of them byte by byte.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Ids(Bytes);

impl Ids {
    pub(crate) fn new(ids: &[NodeId]) -> Self {
        let mut bytes = Vec::with_capacity(ids.len() * 32);
        ids.iter().for_each(|id| bytes.extend_from_slice(id.as_bytes()));
        Self(bytes.into())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = NodeId> {
        self.0.as_chunks().0.iter().copied().map(NodeId::from_bytes)
    }

    fn is_valid(&self) -> bool {
        self.0.len().is_multiple_of(32) && self.0.len() <= MAX_NODES * 32
    }
}

impl Message {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        if bytes.len() > MAX_MESSAGE {
            return Err(WireError::TooLarge { size: bytes.len() as u64, limit: MAX_MESSAGE });
        }
        let message = codec::decode(bytes)?;
        let valid = match &message {
            Self::Request(_, Request::Fetch { providers: ids, .. })
            | Self::Reply(_, Reply::Nodes { nodes: ids }) => ids.is_valid(),
            Self::Reply(_, Reply::Listed { nodes, page }) => {
                nodes.is_valid() && page.entries.len() <= MAX_PAGE
            }
            Self::Reply(_, Reply::Fetched { records, .. }) => records.len() <= MAX_NODES,
            _ => true,
        };
        if valid { Ok(message) } else { Err(WireError::Invalid("list of nodes or records")) }
    }
}

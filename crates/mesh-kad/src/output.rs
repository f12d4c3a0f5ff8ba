//! What the state machine hands to its driver.

use bytes::Bytes;
use mesh_wire::NodeId;

use crate::key::Key;
use crate::record::Record;

/// Ties an [`Event`] to the call that asked for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub(crate) u64);

/// A message to send over the overlay. It may be lost, delayed, reordered or repeated.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// The node to send it to.
    pub to: NodeId,
    /// What to pass to [`Kad::handle`](crate::Kad::handle) there. At most 64 KiB.
    pub payload: Bytes,
}

/// The outcome of a query. Each query has exactly one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// [`Kad::bootstrap`](crate::Kad::bootstrap) has ended. [`Kad::contacts`](crate::Kad::contacts)
    /// tells whether anyone answered.
    #[non_exhaustive]
    Bootstrapped {
        /// The query.
        query: QueryId,
    },
    /// [`Kad::find_closest`](crate::Kad::find_closest) has ended.
    #[non_exhaustive]
    Closest {
        /// The query.
        query: QueryId,
        /// Up to a bucket's worth of nodes that answered, closest first, with this node in its
        /// place among them. Empty only if too many queries were waiting.
        nodes: Vec<NodeId>,
        /// The length of the chain of referrals that led to the closest node: 0 for this node, 1
        /// for one that it already knew.
        hops: u32,
    },
    /// [`Kad::provide`](crate::Kad::provide) has ended.
    #[non_exhaustive]
    Provided {
        /// The query.
        query: QueryId,
        /// The key.
        key: Key,
        /// The nodes that confirmed, closest first. This node may be one.
        holders: Vec<NodeId>,
    },
    /// [`Kad::find_providers`](crate::Kad::find_providers) has ended.
    #[non_exhaustive]
    Providers {
        /// The query.
        query: QueryId,
        /// The key.
        key: Key,
        /// The newest verified record of each provider, in order of provider.
        records: Vec<Record>,
        /// Whether the search is known to have found every provider. It is false if none of the
        /// closest nodes answered, if a holder fell silent before it had sent everything, or if a
        /// limit of time or size was reached.
        complete: bool,
        /// The other nodes that listed what they hold, closest first. A driver that knows the
        /// members can tell from these whether the search reached the right ones.
        listers: Vec<NodeId>,
    },
}

impl Event {
    /// The query that has ended.
    pub fn query(&self) -> QueryId {
        match self {
            Self::Bootstrapped { query }
            | Self::Closest { query, .. }
            | Self::Provided { query, .. }
            | Self::Providers { query, .. } => *query,
        }
    }
}

//! The requests that queries ask for, and what all kinds of query do with a look-up.

use mesh_wire::NodeId;

use crate::lookup::Lookup;
use crate::message::{Ids, Reply, Request};

/// The `part` of the requests that belong to a query's first look-up.
pub(super) const LOOKUP: usize = 0;

/// A request that a query wants sent. `part` says which part of the query made it, and comes back
/// with the outcome.
pub(crate) struct NextRequest {
    pub(crate) peer: NodeId,
    pub(crate) part: usize,
    pub(crate) request: Request,
}

/// The next request of a look-up, if it may send one now.
pub(super) fn find_nodes(lookup: &mut Lookup, part: usize) -> Option<NextRequest> {
    let peer = lookup.next()?;
    Some(NextRequest { peer, part, request: Request::FindNodes { target: lookup.target().into() } })
}

/// The nodes that a reply refers to, or `None` if the peer failed or gave the wrong kind of reply.
pub(super) fn nodes(reply: &Option<Reply>) -> Option<&Ids> {
    match reply {
        Some(Reply::Nodes { nodes } | Reply::Listed { nodes, .. }) => Some(nodes),
        _ => None,
    }
}

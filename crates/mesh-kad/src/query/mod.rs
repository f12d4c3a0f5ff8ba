//! The kinds of query. Each says whom to ask what, and leaves ids, retries and time to its driver.

mod provide;
mod refresh;
mod search;

use mesh_wire::NodeId;

pub(crate) use provide::Provide;
pub(crate) use refresh::Refresh;
pub(crate) use search::Search;

use crate::local::Local;
use crate::lookup::Lookup;
use crate::message::{Ids, Reply, Request};
use crate::{Event, QueryId};

/// The part of a query that is its first look-up.
const LOOKUP: usize = 0;

/// A request that a query wants sent. `part` comes back with the outcome.
pub(crate) struct Ask {
    pub(crate) peer: NodeId,
    pub(crate) part: usize,
    pub(crate) request: Request,
}

pub(crate) enum Query {
    Refresh(Refresh, Option<QueryId>),
    Closest(Lookup, QueryId),
    Provide(Provide, Option<QueryId>),
    Search(Search, Vec<QueryId>),
}

impl Query {
    /// The next request to send. Call it until it returns `None`, and only then [`Self::is_done`].
    pub(crate) fn next(&mut self, local: &mut Local) -> Option<Ask> {
        match self {
            Self::Refresh(refresh, _) => refresh.next(local),
            Self::Closest(lookup, _) => find_nodes(lookup, LOOKUP),
            Self::Provide(provide, _) => provide.next(local),
            Self::Search(search, _) => search.next(),
        }
    }

    /// Takes the outcome of a request: a reply, or `None` if the peer failed.
    pub(crate) fn settle(
        &mut self,
        local: &mut Local,
        peer: NodeId,
        part: usize,
        reply: Option<Reply>,
    ) {
        match self {
            Self::Provide(provide, _) if part != LOOKUP => provide.settle(local, peer, reply),
            Self::Search(search, _) => search.settle(local, peer, part, reply),
            _ => {
                if let Some(lookup) = self.lookup(part) {
                    local.feed(lookup, &peer, nodes(&reply));
                }
            }
        }
    }

    /// The look-up that `part` stands for, if it is one.
    pub(crate) fn lookup(&mut self, part: usize) -> Option<&mut Lookup> {
        match self {
            Self::Refresh(refresh, _) => refresh.lookups.get_mut(part),
            _ if part != LOOKUP => None,
            Self::Closest(lookup, _) => Some(lookup),
            Self::Provide(provide, _) => Some(&mut provide.lookup),
            Self::Search(search, _) => Some(&mut search.lookup),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        match self {
            Self::Refresh(refresh, _) => refresh.is_done(),
            Self::Closest(lookup, _) => lookup.is_done(),
            Self::Provide(provide, _) => provide.is_done(),
            Self::Search(search, _) => search.is_done(),
        }
    }
}

fn find_nodes(lookup: &mut Lookup, part: usize) -> Option<Ask> {
    let peer = lookup.next()?;
    Some(Ask { peer, part, request: Request::FindNodes { target: lookup.target().into() } })
}

fn nodes(reply: &Option<Reply>) -> Option<&Ids> {
    match reply {
        Some(Reply::Nodes { nodes } | Reply::Listed { nodes, .. }) => Some(nodes),
        _ => None,
    }
}

/// The outcome of a plain look-up.
pub(crate) fn closest(local: &Local, lookup: &Lookup, query: QueryId) -> Event {
    let responders = lookup.responders().map(|peer| (peer.id, peer.hops));
    let mut found: Vec<_> = responders.chain([(local.me, 0)]).collect();
    found.sort_by_key(|(id, _)| id.distance(&lookup.target()));
    let nodes = found.iter().take(local.config.bucket_size).map(|(id, _)| *id).collect();
    Event::Closest { query, nodes, hops: found[0].1 }
}

//! The kinds of query. Each says which requests to send, and leaves request ids, retries and
//! time-outs to the scheduler.

mod provide;
mod refresh;
mod search;
mod step;

use mesh_wire::NodeId;

pub(crate) use provide::Provide;
pub(crate) use refresh::Refresh;
pub(crate) use search::Search;

use self::step::{LOOKUP, NextRequest, find_nodes, nodes};
use crate::context::Context;
use crate::lookup::Lookup;
use crate::message::Reply;
use crate::output::{Event, QueryId};

pub(crate) enum Query {
    Refresh(Refresh, Option<QueryId>),
    Closest(Lookup, QueryId),
    Provide(Provide, Option<QueryId>),
    Search(Search, Vec<QueryId>),
}

impl Query {
    /// The next request to send. Call it until it returns `None`, and only then [`Self::is_done`].
    pub(crate) fn next(&mut self, cx: &mut Context) -> Option<NextRequest> {
        match self {
            Self::Refresh(refresh, _) => refresh.next(cx),
            Self::Closest(lookup, _) => find_nodes(lookup, LOOKUP),
            Self::Provide(provide, _) => provide.next(cx),
            Self::Search(search, _) => search.next(),
        }
    }

    /// Takes the outcome of a request: a reply, or `None` if the peer failed.
    pub(crate) fn settle(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        part: usize,
        reply: Option<Reply>,
    ) {
        match self {
            Self::Provide(provide, _) if part != LOOKUP => provide.settle(cx, peer, reply),
            Self::Search(search, _) => search.settle(cx, peer, part, reply),
            _ => {
                if let Some(lookup) = self.lookup(part) {
                    cx.feed(lookup, &peer, nodes(&reply));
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

/// The outcome of a plain look-up.
pub(crate) fn closest(cx: &Context, lookup: &Lookup, query: QueryId) -> Event {
    let responders = lookup.responders().map(|peer| (peer.id, peer.hops));
    let mut found: Vec<_> = responders.chain([(cx.me, 0)]).collect();
    found.sort_by_key(|(id, _)| id.distance(&lookup.target()));
    let nodes = found.iter().take(cx.config.bucket_size).map(|(id, _)| *id).collect();
    Event::Closest { query, nodes, hops: found[0].1 }
}

//! Storing this node's record at the closest nodes.

use mesh_wire::NodeId;

use super::step::{LOOKUP, NextRequest, find_nodes};
use crate::context::Context;
use crate::key::Key;
use crate::lookup::{Lookup, State};
use crate::message::{Reply, Request};
use crate::record::{Record, Version};

const STORE: usize = 1;

/// Finds the closest nodes and stores at them. For each that refuses or fails, the next is tried.
pub(crate) struct Provide {
    pub(crate) key: Key,
    pub(super) lookup: Lookup,
    looking: bool,
    record: Option<Record>,
    /// The nodes that have not yet been asked to store the record, closest last.
    candidates: Vec<NodeId>,
    in_flight: usize,
    holders: Vec<NodeId>,
}

impl Provide {
    pub(crate) fn new(cx: &Context, key: Key) -> Self {
        let lookup = cx.lookup(key.point(), cx.config.replication);
        let (record, candidates, holders) = Default::default();
        Self { key, lookup, looking: true, record, candidates, in_flight: 0, holders }
    }

    pub(super) fn next(&mut self, cx: &mut Context) -> Option<NextRequest> {
        if self.looking {
            if !self.lookup.is_done() {
                return find_nodes(&mut self.lookup, LOOKUP);
            }
            self.looking = false;
            // The record is signed only now, so that the newest version always carries the newest
            // value.
            self.record = cx.sign(self.key);
            let not_failed = self.lookup.peers().iter().filter(|peer| peer.state != State::Failed);
            self.candidates =
                not_failed.map(|peer| peer.id).chain(cx.serving.then_some(cx.me)).collect();
            self.candidates.sort_by_key(|id| id.distance(&self.key.point()));
            // A search would not ask nodes that are farther out.
            self.candidates.truncate(cx.config.bucket_size);
            self.candidates.reverse();
        }
        while self.holders.len() + self.in_flight < cx.config.replication {
            cx.provided.value(&self.key)?;
            let (record, peer) = (self.record.as_ref()?, self.candidates.pop()?);
            if peer != cx.me {
                self.in_flight += 1;
                let request = Request::Store { record: record.encoded().clone() };
                return Some(NextRequest { peer, part: STORE, request });
            }
            let held = cx.hold(record.clone());
            self.confirm(cx, peer, held);
        }
        None
    }

    pub(super) fn settle(&mut self, cx: &Context, peer: NodeId, reply: Option<Reply>) {
        self.in_flight -= 1;
        if let Some(Reply::Stored { held }) = reply {
            self.confirm(cx, peer, held);
        }
    }

    /// Counts `peer` as a holder if it holds this round's version, or that of a later round. A
    /// version higher than any that this run has signed is from an earlier run, and blocks the
    /// record.
    fn confirm(&mut self, cx: &Context, peer: NodeId, held: Option<Version>) {
        if let (Some(record), Some(held)) = (&self.record, held)
            && (record.version()..=cx.version).contains(&held)
        {
            self.holders.push(peer);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        !self.looking && self.in_flight == 0
    }

    /// Schedules the next round, and returns the holders.
    pub(crate) fn finish(mut self, cx: &mut Context) -> Vec<NodeId> {
        self.holders.sort_by_key(|id| id.distance(&self.key.point()));
        let mut missed = cx.table.closest(&self.key.point(), cx.config.replication);
        let considered = self.lookup.peers().iter().filter(|peer| peer.state != State::Failed);
        missed.retain(|id| considered.clone().all(|peer| peer.id != *id));
        cx.provided.stored(cx.now, self.key, &self.holders, &missed);
        if self.record.is_some_and(|record| record.version().boot != cx.version.boot) {
            cx.provided.republish_soon(cx.now, self.key);
        }
        self.holders
    }
}

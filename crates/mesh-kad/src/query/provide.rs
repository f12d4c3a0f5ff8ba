//! Storing this node's record at the closest nodes.

use mesh_wire::NodeId;

use super::{Ask, LOOKUP, find_nodes};
use crate::local::Local;
use crate::lookup::{Lookup, State};
use crate::message::{Reply, Request};
use crate::record::Version;
use crate::{Key, Record};

const STORE: usize = 1;

/// Finds the closest nodes and stores at them. For each that refuses or fails, the next is tried.
pub(crate) struct Provide {
    pub(crate) key: Key,
    pub(super) lookup: Lookup,
    looking: bool,
    record: Option<Record>,
    /// Those not yet asked to store, closest last.
    candidates: Vec<NodeId>,
    in_flight: usize,
    holders: Vec<NodeId>,
}

impl Provide {
    pub(crate) fn new(local: &Local, key: Key) -> Self {
        let lookup = local.lookup(key.point(), local.config.replication);
        let (record, candidates, holders) = Default::default();
        Self { key, lookup, looking: true, record, candidates, in_flight: 0, holders }
    }

    pub(super) fn next(&mut self, local: &mut Local) -> Option<Ask> {
        if self.looking {
            if !self.lookup.is_done() {
                return find_nodes(&mut self.lookup, LOOKUP);
            }
            self.looking = false;
            // Signed only now, so that the newest version always carries the newest value.
            self.record = local.sign(self.key);
            let standing = self.lookup.peers().iter().filter(|peer| peer.state != State::Failed);
            self.candidates =
                standing.map(|peer| peer.id).chain(local.serving.then_some(local.me)).collect();
            self.candidates.sort_by_key(|id| id.distance(&self.key.point()));
            // A search would not ask nodes that are farther out.
            self.candidates.truncate(local.config.bucket_size);
            self.candidates.reverse();
        }
        while self.holders.len() + self.in_flight < local.config.replication {
            local.provided.value(&self.key)?;
            let (record, peer) = (self.record.as_ref()?, self.candidates.pop()?);
            if peer != local.me {
                self.in_flight += 1;
                let request = Request::Store { record: record.encoded().clone() };
                return Some(Ask { peer, part: STORE, request });
            }
            let held = local.hold(record.clone());
            self.confirm(local, peer, held);
        }
        None
    }

    pub(super) fn settle(&mut self, local: &Local, peer: NodeId, reply: Option<Reply>) {
        self.in_flight -= 1;
        if let Some(Reply::Stored { held }) = reply {
            self.confirm(local, peer, held);
        }
    }

    /// A later round may have overtaken this one. A version beyond that is from an earlier life
    /// of this node, and stands in the way of the record.
    fn confirm(&mut self, local: &Local, peer: NodeId, held: Option<Version>) {
        if let (Some(record), Some(held)) = (&self.record, held)
            && (record.version()..=local.version).contains(&held)
        {
            self.holders.push(peer);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        !self.looking && self.in_flight == 0
    }

    /// Schedules the next round, and returns the holders.
    pub(crate) fn finish(mut self, local: &mut Local) -> Vec<NodeId> {
        self.holders.sort_by_key(|id| id.distance(&self.key.point()));
        let mut missed = local.table.closest(&self.key.point(), local.config.replication);
        let considered = self.lookup.peers().iter().filter(|peer| peer.state != State::Failed);
        missed.retain(|id| considered.clone().all(|peer| peer.id != *id));
        local.provided.stored(local.now, self.key, &self.holders, &missed);
        if self.record.is_some_and(|record| record.version().boot != local.version.boot) {
            local.provided.hasten_key(local.now, self.key);
        }
        self.holders
    }
}

//! Tells a reader of this node's log which of the sequences that it went past may yet turn out to have
//! events, because no replica has said so far whether the log [went back in time](super::rollback).

use std::collections::BTreeSet;
use std::sync::Arc;

use mesh_log::Log;
use mesh_wire::NodeId;

use crate::rollback::Run;

pub struct Unverified {
    own: Log,
    run: Arc<Run>,
}

impl Unverified {
    /// `None` if the log had no replicas, or one of them has said already how far the log went.
    pub fn of(store: &crate::Store) -> Option<Self> {
        let storage = store.storage.as_ref()?;
        let unverified = Self { own: storage.own.clone(), run: storage.run.clone() };
        let is_verified = unverified.is_verified_by(&storage.run.heard.borrow());
        (!is_verified).then_some(unverified)
    }

    fn is_verified_by(&self, heard: &BTreeSet<NodeId>) -> bool {
        let replicas = self.run.first_replicas.get().map_or(&[][..], Vec::as_slice);
        replicas.is_empty() || replicas.iter().any(|node| heard.contains(node))
    }

    /// Waits until a replica has answered. Any loss that its answer shows is known by then.
    pub async fn verified(&self) {
        let _ = self.run.heard.subscribe().wait_for(|heard| self.is_verified_by(heard)).await;
    }

    /// Whether a loss has been found among the sequences above `after`, up to and including `through`.
    pub fn has_loss(&self, after: u64, through: u64) -> bool {
        self.run.losses.borrow().iter().any(|loss| loss.first <= through && loss.last > after)
    }

    /// The reader went from `after` to the event `through`. If a lost history may lie in between, this
    /// returns the end of the last jump, after which the reader has surely missed nothing.
    pub fn sure_after(&self, after: u64, through: u64) -> Option<u64> {
        let has_jump = |after: u64| self.own.count(after, through) < through - after;
        let is_verified = self.is_verified_by(&self.run.heard.borrow());
        if after + 1 >= through
            || is_verified && !self.has_loss(after, through - 1)
            || !has_jump(after)
        {
            return None;
        }
        let (mut before, mut beyond) = (after, through - 1);
        while before + 1 < beyond {
            let middle = before.midpoint(beyond);
            *if has_jump(middle) { &mut before } else { &mut beyond } = middle;
        }
        Some(beyond)
    }
}

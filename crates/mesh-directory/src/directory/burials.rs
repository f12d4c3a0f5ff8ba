//! Tells a node that it was taken for dead here.
//!
//! Membership does not always: a node that refutes a suspicion too late hears nothing of the verdict.
//! Its adverts and its records in the DHT have gone all the same, so it has missed events, and must
//! write the records again.

use std::collections::BTreeMap;
use std::time::Instant;

use mesh_wire::{NodeId, codec};

use super::message::Message;
use super::retry::{Detours, Retries};
use super::{Outputs, send, send_by};

#[derive(Default)]
pub(super) struct Burials {
    /// Numbers this node's notices, so that a repeat is known as one.
    count: u64,
    /// The notice that each member has yet to confirm.
    unconfirmed: BTreeMap<NodeId, u64>,
    retries: Retries,
    detours: Detours,
    /// The latest notice from each member.
    heard: BTreeMap<NodeId, u64>,
}

impl Burials {
    /// `id` is a member again, in the run that was taken for dead.
    pub(super) fn tell(&mut self, now: Instant, id: NodeId, out: &mut Outputs) {
        self.count += 1;
        self.unconfirmed.insert(id, self.count);
        self.retries.start(now, id);
        send(out, id, codec::encode(&Message::Buried(self.count)));
    }

    pub(super) fn confirmed(&mut self, id: NodeId, number: u64) {
        if self.unconfirmed.get(&id) == Some(&number) {
            self.unconfirmed.remove(&id);
            self.retries.stop(&id);
        }
    }

    /// Confirms a member's notice. Returns whether it is news.
    pub(super) fn hear(&mut self, id: NodeId, number: u64, out: &mut Outputs) -> bool {
        let is_news = self.heard.insert(id, number) != Some(number);
        let path = self.detours.path(!is_news);
        send_by(out, id, codec::encode(&Message::Noted(number)), path);
        is_news
    }

    /// `id` has gone, or begun another run.
    pub(super) fn forget(&mut self, id: &NodeId) {
        self.unconfirmed.remove(id);
        self.retries.stop(id);
        self.heard.remove(id);
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.retries.next_due()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outputs) {
        while let Some(id) = self.retries.pop_due(now) {
            let notice = codec::encode(&Message::Buried(self.unconfirmed[&id]));
            send_by(out, id, notice, self.detours.path(true));
        }
    }
}

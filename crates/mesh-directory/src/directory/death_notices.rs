//! Tells a node that it was taken for dead here.
//!
//! The membership protocol does not always do so: a node that refutes a suspicion too late never hears that
//! it was declared dead. Its adverts and DHT records were dropped all the same, so it has missed events,
//! and must write the records again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mesh_wire::{NodeId, codec};

use super::message::Message;
use super::outputs::{Outputs, send, send_by};
use super::retry::{PathPicker, Retries};

/// For how long after its notice a member is expected to get this node's adverts back.
const RETURN: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct DeathNotices {
    /// Numbers this node's notices, so that a repeat is known as one.
    count: u64,
    /// The notice that each member has yet to confirm.
    unconfirmed: BTreeMap<NodeId, u64>,
    retries: Retries,
    paths: PathPicker,
    /// The latest notice from each member.
    heard: BTreeMap<NodeId, u64>,
    /// For each member that is expected to get the adverts back, their count and the time of its notice.
    awaited: BTreeMap<NodeId, (u64, Instant)>,
}

impl DeathNotices {
    /// Sends a notice to `id`, which is back in the same run that was taken for dead.
    pub(super) fn tell(&mut self, now: Instant, id: NodeId, out: &mut Outputs) {
        self.count += 1;
        self.unconfirmed.insert(id, self.count);
        self.retries.start(now, id);
        send(out, id, codec::encode(&Message::DeclaredDead(self.count)));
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
        let path = self.paths.path(!is_news);
        send_by(out, id, codec::encode(&Message::DeathNoticeAck(number)), path);
        is_news
    }

    /// Expects `id`, whose notice has just come, to get back this node's adverts up to `count`.
    pub(super) fn await_return(&mut self, now: Instant, id: NodeId, count: u64) {
        self.awaited.insert(id, (count, now));
    }

    /// Whether `id` has got back the adverts that it had dropped, by going from the count `before` to `after`.
    pub(super) fn has_returned(
        &mut self,
        now: Instant,
        id: NodeId,
        before: u64,
        after: u64,
    ) -> bool {
        let has_returned = self.awaited.get(&id).is_some_and(|&(count, since)| {
            before < count && count <= after && now < since + RETURN
        });
        has_returned && self.awaited.remove(&id).is_some()
    }

    /// Forgets `id`, because it has gone or restarted.
    pub(super) fn forget(&mut self, id: &NodeId) {
        self.unconfirmed.remove(id);
        self.retries.stop(id);
        self.heard.remove(id);
        self.awaited.remove(id);
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.retries.next_due()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outputs) {
        while let Some(id) = self.retries.pop_due(now) {
            let notice = codec::encode(&Message::DeclaredDead(self.unconfirmed[&id]));
            send_by(out, id, notice, self.paths.path(true));
        }
    }
}

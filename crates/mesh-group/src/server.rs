//! Answers other nodes: their dispatchers' batches, and their exchanges of progress.

use std::sync::Arc;
use std::time::Duration;

use mesh_auth::Action;
use mesh_event::Event;
use mesh_event::delivery::LogKey;
use mesh_identity::Claims;
use mesh_link::Channel;
use mesh_realm::Context;
use mesh_realm::access::Access;
use mesh_wire::{NodeId, codec};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::batch::{BatchItem, MAX_BYTES, MAX_ITEMS};
use crate::key::{GroupKey, sample_topic};
use crate::local::LocalGroups;
use crate::progress::Snapshot;
use crate::progress_store::ProgressStore;
use crate::protocol::{
    BATCH_TIMEOUT, BatchHeader, ITEMS, MAX_SNAPSHOT, ProgressRequest, SNAPSHOT, TAKEN, Taken,
    decode_items,
};
use crate::table::GroupTable;

/// How long the other node's snapshot may take to arrive.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct GroupServer {
    context: Context,
    access: Arc<Access>,
    table: Arc<Mutex<GroupTable>>,
    local: Arc<LocalGroups>,
    progress: Arc<ProgressStore>,
}

impl GroupServer {
    pub(crate) fn new(
        context: &Context,
        table: Arc<Mutex<GroupTable>>,
        local: Arc<LocalGroups>,
        progress: Arc<ProgressStore>,
    ) -> Self {
        Self { context: context.clone(), access: context.access().clone(), table, local, progress }
    }

    /// Checks a batch, offers it to a member, and answers with what was taken. Returns `None` if the dispatcher
    /// broke off, or broke the protocol.
    pub(crate) async fn serve_batch(&self, channel: &mut Channel, header: &[u8]) -> Option<()> {
        let (header, dispatcher) = (BatchHeader::decode(header)?, channel.remote.claims());
        let origin = header.orphan_of.unwrap_or(dispatcher.id());
        // An event's weight leaves out its topic, so each item is allowed some bytes more.
        let limit = self.context.max_message_size() + MAX_BYTES + 512 * MAX_ITEMS;
        let (ITEMS, body) =
            timeout(BATCH_TIMEOUT, channel.receiver.recv(limit)).await.ok()?.ok()?
        else {
            return None;
        };
        let items = decode_items(body, self.context.realm(), origin)?;
        let fits = |event: &Event| {
            header.key.pattern.matches(event.wire())
                && event.origin().is_derived() == header.imported
        };
        if !items.iter().flatten().all(fits) || header.imported && !dispatcher.is_gateway() {
            return None;
        }
        // A node that has taken over from an origin must pass the same checks as a holder of that origin's log.
        let may_hold = |event: &Event| {
            event.offset.is_some()
                && self.access.peer_may(dispatcher, Action::Subscribe, event.wire())
        };
        let may_take_over = || {
            self.could_take(dispatcher, &header.key)
                && self.access.may_hold_log(dispatcher, &origin)
                && items.iter().flatten().all(may_hold)
        };
        // The answer is that nothing was taken. The dispatcher thus keeps the items, and may be allowed later.
        if self.access.is_over_quota(&dispatcher.id())
            || header.orphan_of.is_some() && !may_take_over()
        {
            return channel.sender.send(TAKEN, codec::encode(&Taken::default())).await.ok();
        }
        self.context
            .clock()
            .observe(items.iter().flatten().map(|event| event.timestamp).max().unwrap_or(0));
        // What the dispatcher may not publish counts as taken, so that it is not sent again for ever.
        let GroupKey { pattern, tenant, .. } = &header.key;
        let takes_gaps = self.access.may_report_loss(dispatcher, tenant.as_ref(), pattern);
        let allowed = |entry: &BatchItem| {
            let accepts =
                |event: &Event| self.access.accepts_stored(dispatcher, &origin, event.wire());
            entry.item.as_ref().map_or(takes_gaps, accepts)
        };
        let items = header.with_spans(items);
        let refused = items.iter().take_while(|entry| !allowed(entry)).count();
        // The quota may have been lowered since the check above.
        let refused = if self.access.is_over_quota(&dispatcher.id()) { 0 } else { refused };
        self.access.count_denials(refused as u64);
        for event in items[..refused].iter().flat_map(|entry| &entry.item) {
            self.access.record_peer_denial(dispatcher, Action::Publish, event.wire().as_str());
        }
        let items = items.into_iter().skip(refused).take_while(allowed).collect();
        let is_relevant = |log| header.imported || is_log_of(log, &origin);
        let mut taken = self.local.deliver(&header, is_relevant, items).await;
        taken.count += refused;
        channel.sender.send(TAKEN, codec::encode(&taken)).await.ok()
    }

    /// Answers a question about a group's progress, or records the progress that is sent. Returns `None` if the
    /// other node broke off, or is refused.
    pub(crate) async fn serve_progress(&self, channel: &mut Channel, request: &[u8]) -> Option<()> {
        let (ProgressRequest { key, asks }, claims) =
            (codec::decode(request).ok()?, channel.remote.claims());
        let is_stranger = key.tenant.is_some() && !key.is_open_to(claims);
        if self.access.is_federation_link() || is_stranger || !self.access.exchanges_with(claims) {
            return None;
        }
        let (SNAPSHOT, body) =
            timeout(SNAPSHOT_TIMEOUT, channel.receiver.recv(MAX_SNAPSHOT)).await.ok()?.ok()?
        else {
            return None;
        };
        let mut answer = Snapshot::default();
        if asks {
            self.local.settled(&key).await;
            answer = self.progress.snapshot_of(&key);
            // A tenant's node dispatches its own events to the realm's groups, so it is told only of its own logs.
            let shows = |log: &LogKey| key.is_open_to(claims) || is_log_of(*log, &claims.id());
            answer.taken.retain(|span| shows(&span.log));
            answer.start.iter_mut().for_each(|start| start.positions.retain(|log, _| shows(log)));
        } else if self.could_take(claims, &key) {
            let snapshot = codec::decode(&body).ok()?;
            self.progress.of(&key).update(|progress| progress.merge(snapshot));
        }
        channel.sender.send(SNAPSHOT, codec::encode(&answer)).await.ok()
    }

    /// Whether the node with `claims` could take the group's events, and so may say that they are taken.
    fn could_take(&self, claims: &Claims, key: &GroupKey) -> bool {
        let topic = self.access.confine(claims, &key.pattern).and_then(|own| sample_topic(&own));
        key.is_open_to(claims)
            && (topic.is_some_and(|topic| self.access.peer_may(claims, Action::Subscribe, &topic))
                || self.table.lock().has_members_at(key, &claims.id()))
    }
}

/// Whether `log` is one of the logs of `origin`.
fn is_log_of(log: LogKey, origin: &NodeId) -> bool {
    (LogKey::new(origin, 0)..=LogKey::new(origin, u64::MAX)).contains(&log)
}

//! Serves the subscriptions that other nodes make to this node's channels.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_link::Channel;
use mesh_wire::codec;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::authorizer::{Authorizer, ChannelGrant, denied_by_rules};
use crate::error::ChannelRefusal;
use crate::outbound::{Outbound, QueuedFrame, write_frames};
use crate::protocol::{ENDED, REFUSED, Subscribe};
use crate::roster::{ChannelState, ChannelTable};
use crate::slots::{SlotDirection, SlotTable, SubscriptionSlot};
use crate::window::MAX_MESSAGES;

/// How long a subscriber has to read what was queued before its subscription ended.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Keeps a subscription on its channel's roster, until it is dropped.
struct RosterEntry {
    state: Arc<ChannelState>,
    outbound: Arc<Outbound>,
    slot: SubscriptionSlot,
}

impl Drop for RosterEntry {
    fn drop(&mut self) {
        self.state.roster.lock().remove(&self.slot.id);
        self.outbound.close_window();
    }
}

pub(crate) struct ChannelServer {
    pub(crate) authorizer: Arc<Authorizer>,
    pub(crate) channels: Arc<ChannelTable>,
    pub(crate) slots: Arc<SlotTable>,
}

impl ChannelServer {
    /// Serves the stream that opened with `request`, until its subscription ends. Returns `None` if the stream
    /// broke, or the subscriber died or broke the protocol.
    pub(crate) async fn serve(&self, stream: &mut Channel, request: &[u8]) -> Option<()> {
        let (queue, queued) = mpsc::channel(MAX_MESSAGES + 1);
        let entry = match self.admit(stream, codec::decode(request).ok()?, queue) {
            Ok(entry) => entry,
            Err(refusal) => return stream.sender.send(REFUSED, refusal.encode()).await.ok(),
        };
        let (state, outbound, outstanding) =
            (entry.state.clone(), entry.outbound.clone(), Mutex::default());
        let token = &state.publisher.token_text;
        let mut writing = pin!(write_frames(&mut stream.sender, token, queued, &outstanding));
        let ended = || QueuedFrame::Last(ENDED, Bytes::new());
        let last = tokio::select! {
            _ = &mut writing => return None,
            () = entry.slot.peer_gone.cancelled() => return None,
            unsubscribed = outbound.read_frames(&mut stream.receiver, &outstanding) => unsubscribed.map(|()| ended())?,
            () = state.closed.cancelled() => ended(),
            error = outbound.grant.revoked() => QueuedFrame::Last(REFUSED, ChannelRefusal::from(error).encode()),
        };
        drop(entry);
        outbound.queue.try_send(last).ok()?;
        timeout(DRAIN_TIMEOUT, writing).await.ok()?
    }

    /// Checks a request, and puts its subscription on the roster.
    fn admit(
        &self,
        stream: &Channel,
        request: Subscribe,
        queue: mpsc::Sender<QueuedFrame>,
    ) -> Result<RosterEntry, ChannelRefusal> {
        let (claims, topic) = (stream.remote.claims(), request.name.topic());
        // The rules come first, so that a node cannot learn whether a channel that it may not read is open.
        if !self.authorizer.access().peer_may(claims, Action::Subscribe, topic) {
            return Err(ChannelRefusal::NotAuthorized(denied_by_rules(Action::Subscribe, topic)));
        }
        let state = self.channels.get(&request.name).ok_or(ChannelRefusal::UnknownChannel)?;
        let slot = self
            .slots
            .acquire(claims.id(), SlotDirection::Outbound)
            .ok_or(ChannelRefusal::TooManyChannels)?;
        let grant =
            ChannelGrant::new(&self.authorizer, &state.publisher, Some((claims, &request.token)));
        grant.check()?;
        let outbound = Arc::new(Outbound::new(claims.id(), grant, request.max_size, queue));
        state.roster.lock().insert(slot.id, outbound.clone());
        Ok(RosterEntry { state, outbound, slot })
    }
}

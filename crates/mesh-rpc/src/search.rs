//! Finds a provider for a call: offers it to one node after another, until one accepts and replies.

use std::time::Duration;

use bytes::Bytes;
use mesh_event::call::Reply;
use mesh_realm::{Context, Error};
use mesh_rt::Backoff;
use mesh_wire::{NodeId, codec};
use tokio::time::{Instant, sleep, timeout};

use crate::protocol::{ACCEPT, MAX_CONTROL_FRAME, OFFER, Offer, PAYLOAD, TOO_LARGE};
use crate::registry::ProviderRegistry;
use crate::reply_source::ReplySource;

/// How long a node has to answer an offer before the next is asked. It doubles with each round of all nodes.
const OFFER_TIMEOUT: Duration = Duration::from_millis(500);
/// The pause before each probe of a node that left an offer unanswered.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// One call's search for a provider. It goes on until it is dropped, so the caller enforces the deadline.
pub(crate) struct ProviderSearch<'a> {
    pub(crate) context: &'a Context,
    pub(crate) registry: &'a ProviderRegistry,
    /// If this is set, no other node is asked.
    pub(crate) only: Option<NodeId>,
    pub(crate) offer: Offer,
    pub(crate) payload: Bytes,
    pub(crate) deadline: Instant,
    pub(crate) idempotent: bool,
    /// Whether a provider may have received the call. This decides which error a timeout is.
    pub(crate) may_have_run: bool,
}

impl ProviderSearch<'_> {
    /// Returns the first reply, and the source of any further ones.
    pub(crate) async fn first_reply(&mut self) -> Result<(ReplySource, Reply), Error> {
        let Self { context, registry, .. } = *self;
        let mut appeared = registry.appearances();
        let mut offer_timeouts = Backoff::new(OFFER_TIMEOUT, 8 * OFFER_TIMEOUT);
        let mut pauses = Backoff::new(Duration::from_millis(5), OFFER_TIMEOUT);
        loop {
            let offer_timeout = offer_timeouts.next_delay();
            context.watch_topic(&self.offer.procedure).await?;
            let mut nodes = registry.candidates(&self.offer);
            nodes.retain(|node| self.only.is_none_or(|only| only == *node));
            for node in nodes {
                let ran_before = self.may_have_run;
                let Some(mut source) = self.deliver(node, offer_timeout).await? else { continue };
                match source.next(context.max_message_size()).await {
                    Reply::Undelivered => self.may_have_run = ran_before,
                    Reply::Lost if self.idempotent => {}
                    reply => return Ok((source, reply)),
                }
            }
            // A provider that was only busy does not appear anew, so the nodes are asked again after a pause.
            let _ = timeout(pauses.next_delay(), appeared.changed()).await;
        }
    }

    /// Offers the call to `node`, and sends it the payload. Returns `None` if the node refuses, or is silent for
    /// `offer_timeout`.
    async fn deliver(
        &mut self,
        node: NodeId,
        offer_timeout: Duration,
    ) -> Result<Option<ReplySource>, Error> {
        let Self { context, registry, .. } = *self;
        // The time is rounded up, so that the provider's node never gives up first.
        self.offer.millis =
            self.deadline.saturating_duration_since(Instant::now()).as_millis() as u32 + 1;
        if node == context.id() {
            let memory = registry.reserve(&self.offer);
            let replies = memory.map(|memory| {
                registry.enqueue(self.offer.clone(), self.payload.clone(), self.deadline, memory)
            });
            self.may_have_run |= replies.is_some();
            return Ok(replies.map(ReplySource::Local));
        }
        // An idempotent call saves a round trip by sending its payload with the offer. A large payload still
        // waits, since the node may refuse it.
        let at_once = self.idempotent && self.payload.len() <= 16 << 10;
        let offered = async {
            let mut exchange = context.exchange(node).await?;
            exchange.send(OFFER, codec::encode(&self.offer)).await?;
            if at_once {
                // This fails if the node has refused already. Its answer then says so.
                exchange.send(PAYLOAD, self.payload.clone()).await;
            }
            Some((exchange.recv(MAX_CONTROL_FRAME).await?, exchange))
        };
        match timeout(offer_timeout, offered).await.ok().flatten() {
            Some(((ACCEPT, _), mut exchange)) => {
                self.may_have_run = true;
                if !at_once {
                    // If this fails, so does the wait for a reply.
                    exchange.send(PAYLOAD, self.payload.clone()).await;
                }
                Ok(Some(ReplySource::Remote(Box::new(exchange))))
            }
            Some(((TOO_LARGE, limit), _)) => {
                Err(Error::too_large(self.payload.len(), codec::decode(&limit).unwrap_or(0)))
            }
            Some(_) => Ok(None),
            None => {
                self.may_have_run |= at_once;
                let probe =
                    || context.runtime().spawn(probe(context.clone(), node, self.offer.clone()));
                registry.mark_unresponsive(node, probe);
                Ok(None)
            }
        }
    }
}

/// Returns once `node` answers an offer in time, or is no longer a member. No payload follows the
/// offer, so nothing runs, and no real call has to wait to learn whether the node is back.
async fn probe(context: Context, node: NodeId, offer: Offer) {
    let offer = codec::encode(&Offer { size: 0, ..offer });
    let answers_in_time = async || {
        let began = Instant::now();
        let mut exchange = context.exchange(node).await?;
        exchange.send(OFFER, offer.clone()).await?;
        exchange.recv(MAX_CONTROL_FRAME).await.filter(|_| began.elapsed() < OFFER_TIMEOUT)
    };
    let probing = async {
        while context.is_live(&node) {
            sleep(PROBE_INTERVAL).await;
            if answers_in_time().await.is_some() {
                break;
            }
        }
    };
    context.until_closed(probing).await;
}

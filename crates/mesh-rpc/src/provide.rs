//! Providing a procedure, and taking other nodes' calls to it.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::call::{Reply, ReplyReceiver};
use mesh_link::Channel;
use mesh_telemetry::{Step, span};
use mesh_wire::{Pattern, codec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use crate::line::within;
use crate::protocol::{ACCEPT, CREDIT, Offer, PAYLOAD, TOO_LARGE, WINDOW, cost, frame_of};
use crate::rpc::Desk;
use crate::rpc::Rpc;
use mesh_event::{Confirmation, Request};
use mesh_realm::Advert;
use mesh_realm::AdvertGuard;
use mesh_realm::{Error, Handle};

/// The calls that wait for one provider.
const QUEUE: usize = 1024;
/// How long the payload of an accepted call may take, while room is held for it.
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// A call, and the room that it takes until a provider has it.
pub(crate) type Queued = (Request, OwnedSemaphorePermit);

/// The calls to a procedure, as a [`Stream`]. Dropping it withdraws the procedure, and the calls that
/// it has not yielded go to other providers. It ends when the node shuts down.
pub struct Provider {
    queue: mpsc::Receiver<Queued>,
    confirmation: Confirmation,
    registered: Registered,
}

struct Registered {
    rpc: Arc<Rpc>,
    /// Keeps the node in its realm.
    _handle: Handle,
    pattern: Pattern,
    desk: u64,
    _advertised: AdvertGuard,
}

impl Rpc {
    /// Provides the procedures whose names match `pattern`, for `handle`. It returns once the other nodes have
    /// confirmed, or after [`confirm_timeout`](mesh_realm::Config::confirm_timeout).
    pub async fn serve(
        self: &Arc<Self>,
        handle: &Handle,
        pattern: &str,
    ) -> Result<Provider, Error> {
        if let Some(other) = handle.target() {
            let detail = format!(
                "a procedure is served in its own realm, not in {other:?}; a gateway's policy can export it"
            );
            return Err(mesh_realm::CrossingError::new(
                mesh_realm::CrossingFault::Forbidden,
                detail,
            )
            .into());
        }
        self.serve_wire(handle, mesh_wire::scoped::plain(Pattern::new(pattern)?)?).await
    }

    /// Like [`serve`](Self::serve), for a gateway. The [wire pattern](mesh_wire::scoped) may be of another realm's
    /// procedures, or of queues.
    pub async fn serve_wire(
        self: &Arc<Self>,
        handle: &Handle,
        pattern: Pattern,
    ) -> Result<Provider, Error> {
        Provider::register(self.clone(), handle.clone(), pattern).await
    }
}

impl Provider {
    async fn register(rpc: Arc<Rpc>, realm: Handle, pattern: Pattern) -> Result<Self, Error> {
        realm.actor().check_pattern(Action::Register, &pattern)?;
        let advertised = rpc.context.advertise(Advert::new(
            super::protocol::PROCEDURE,
            pattern.clone(),
            Bytes::new(),
        ))?;
        let confirmed = advertised.confirmed();
        let (sender, queue) = mpsc::channel(QUEUE);
        let desk = {
            let registry = &mut *rpc.registry.lock();
            registry.counter += 1;
            registry.local.insert(&pattern, registry.counter);
            registry.desks.insert(
                registry.counter,
                Desk { actor: realm.actor().clone(), queue: sender, turn: 0, paused: false },
            );
            registry.counter
        };
        rpc.appeared.send_replace(());
        rpc.list_queue(rpc.id, &pattern, true);
        let registered = Registered { rpc, _handle: realm, pattern, desk, _advertised: advertised };
        Ok(Self { queue, confirmation: confirmed.await?, registered })
    }

    /// The next call, or `None` once the node has shut down. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Request> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// Takes no calls until [`resume`](Self::resume), without withdrawing the procedure. The calls that
    /// it has not yielded go to other providers, or wait for one.
    pub fn pause(&mut self) {
        self.set_paused(true);
        // A request that is dropped before it was yielded tells its caller to try elsewhere.
        while self.queue.try_recv().is_ok() {}
    }

    /// Takes calls again after [`pause`](Self::pause).
    pub fn resume(&mut self) {
        self.set_paused(false);
        self.registered.rpc.appeared.send_replace(());
    }

    fn set_paused(&self, paused: bool) {
        let Registered { rpc, desk, .. } = &self.registered;
        if let Some(desk) = rpc.registry.lock().desks.get_mut(desk) {
            desk.paused = paused;
        }
    }

    /// Whether the other nodes knew of it when [`Rpc::serve`] returned.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }
}

impl Stream for Provider {
    type Item = Request;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        while let Some((mut request, _room)) = ready!(self.queue.poll_recv(cx)) {
            if !request.is_cancelled() {
                request.set_delivered(true);
                return Poll::Ready(Some(request));
            }
        }
        Poll::Ready(None)
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        let mut registry = self.rpc.registry.lock();
        registry.local.remove(&self.pattern, &self.desk);
        registry.desks.remove(&self.desk);
        self.rpc.list_queue(self.rpc.id, &self.pattern, false);
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Provider")
            .field("pattern", &self.registered.pattern)
            .finish_non_exhaustive()
    }
}

impl Rpc {
    /// Room for the call, if there is that and a provider.
    pub(crate) fn make_room(&self, offer: &Offer) -> Option<OwnedSemaphorePermit> {
        self.registry.lock().desk_for(offer)?;
        let size = offer.size.saturating_add(offer.headers.encoded_len() as u32 + 1024);
        self.room.clone().try_acquire_many_owned(size).ok()
    }

    /// If no provider is left, the answer is that the call was not delivered.
    pub(crate) fn enqueue(
        &self,
        offer: Offer,
        payload: Bytes,
        deadline: Instant,
        room: OwnedSemaphorePermit,
    ) -> ReplyReceiver {
        let registry = &mut *self.registry.lock();
        let desk = registry.desk_for(&offer).and_then(|id| registry.desks.get_mut(&id));
        let (request, answer) = Request::new(
            offer.procedure,
            offer.headers,
            payload,
            deadline.into_std(),
            offer.streamed,
        );
        if let Some(desk) = desk {
            registry.counter += 1;
            desk.turn = registry.counter;
            let _ = desk.queue.try_send((request, room));
        }
        answer
    }
}

impl Rpc {
    /// Answers a channel that opened with `offer`. `None` if the caller broke off.
    pub(crate) async fn serve_call(&self, channel: &mut Channel, offer: &[u8]) -> Option<()> {
        let (offer, limit) = (codec::decode::<Offer>(offer).ok()?, self.context.max_message_size());
        let Channel { sender, receiver, remote, .. } = channel;
        let (action, resource, procedure, mut changes) =
            (offer.action(), offer.resource(), offer.procedure.clone(), self.access.changes());
        let allowed = || {
            action.is_some_and(|action| {
                self.access.peer_may_as(remote.claims(), action, resource, &procedure)
            })
        };
        if !allowed() {
            self.access.count_denials(1);
            if let Some(action) = action {
                self.access.record_peer_denial(remote.claims(), action, procedure.as_str());
            }
            let (kind, body) = frame_of(Reply::Undelivered);
            return sender.send(kind, body).await.ok();
        }
        if offer.size as usize > limit {
            return sender.send(TOO_LARGE, codec::encode(&limit)).await.ok();
        }
        let Some(room) = self.make_room(&offer) else {
            let (kind, body) = frame_of(Reply::Undelivered);
            return sender.send(kind, body).await.ok();
        };
        let deadline = Instant::now() + Duration::from_millis(offer.millis.into());
        sender.send(ACCEPT, Bytes::new()).await.ok()?;
        let (PAYLOAD, payload) =
            timeout(PAYLOAD_TIMEOUT, receiver.recv(offer.size as usize)).await.ok()?.ok()?
        else {
            return None;
        };
        let _span = span(Step::Serve, &offer.headers, self.context.realm(), &procedure);
        let mut answer = self.enqueue(offer, payload, deadline, room);

        let credit = Semaphore::new(WINDOW as usize);
        let sending = async {
            loop {
                let reply = within(answer.next().await, limit);
                let more = matches!(reply, Reply::Part(_));
                if let Reply::Part(part) = &reply {
                    credit.acquire_many(cost(part)).await.ok()?.forget();
                }
                let (kind, body) = frame_of(reply);
                sender.send(kind, body).await.ok()?;
                if !more {
                    return Some(());
                }
            }
        };
        let listening = async {
            loop {
                if let (CREDIT, body) = receiver.recv(64).await.ok()? {
                    let most = WINDOW as usize - credit.available_permits().min(WINDOW as usize);
                    credit.add_permits(most.min(codec::decode::<u32>(&body).ok()? as usize));
                }
            }
        };
        tokio::select! {
            sent = timeout_at(deadline, sending) => sent.ok()?,
            cancelled = listening => cancelled,
            () = async { while changes.changed().await.is_ok() && allowed() {} } => None,
        }
    }
}

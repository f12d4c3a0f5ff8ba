//! The stream of calls that a program serves.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::{Confirmation, Request};
use mesh_realm::{Advert, AdvertGuard, Error, Handle};
use mesh_wire::Pattern;
use tokio::sync::mpsc;

use crate::protocol::PROCEDURE;
use crate::registry::{ProviderRegistry, QueuedCall};

/// The most calls that may wait for one provider.
const INBOX_CAPACITY: usize = 1024;

/// The calls to a procedure, as a [`Stream`]. Dropping it withdraws the procedure, and the calls that
/// it has not yielded go to other providers. It ends when the node shuts down.
///
/// ```no_run
/// # async fn example(mut provider: mesh_rpc::Provider) {
/// while let Some(request) = provider.recv().await {
///     let echo = request.payload().clone();
///     request.reply(echo);
/// }
/// # }
/// ```
pub struct Provider {
    inbox: mpsc::Receiver<QueuedCall>,
    confirmation: Confirmation,
    registration: ProviderRegistration,
}

/// Keeps a provider in the registry, and its advert in the realm, until it is dropped.
struct ProviderRegistration {
    registry: Arc<ProviderRegistry>,
    /// Keeps the node in its realm.
    _handle: Handle,
    pattern: Pattern,
    id: u64,
    _advert: AdvertGuard,
}

impl Provider {
    /// Adds a provider of the wire `pattern`, and waits for the other nodes to confirm its advert.
    pub(crate) async fn register(
        registry: Arc<ProviderRegistry>,
        handle: Handle,
        pattern: Pattern,
    ) -> Result<Self, Error> {
        handle.actor().check_pattern(Action::Register, &pattern)?;
        let advert =
            handle.context().advertise(Advert::new(PROCEDURE, pattern.clone(), Bytes::new()))?;
        let confirmed = advert.confirmed();
        let (sender, inbox) = mpsc::channel(INBOX_CAPACITY);
        let id = registry.add_local(&pattern, handle.actor().clone(), sender);
        let registration =
            ProviderRegistration { registry, _handle: handle, pattern, id, _advert: advert };
        // A silent node can hold up the confirmation for seconds, and until then nobody reads the inbox.
        let provider = Self { inbox, confirmation: confirmed.await?, registration };
        provider.set_paused(false);
        Ok(provider)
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
        while self.inbox.try_recv().is_ok() {}
    }

    /// Takes calls again after [`pause`](Self::pause).
    pub fn resume(&mut self) {
        self.set_paused(false);
    }

    fn set_paused(&self, paused: bool) {
        self.registration.registry.set_paused(self.registration.id, paused);
    }

    /// Whether the other nodes knew of the provider when [`Rpc::serve`](crate::Rpc::serve) returned.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }
}

impl Stream for Provider {
    type Item = Request;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        while let Some((mut request, _memory)) = ready!(self.inbox.poll_recv(cx)) {
            if !request.is_cancelled() {
                request.set_delivered(true);
                return Poll::Ready(Some(request));
            }
        }
        Poll::Ready(None)
    }
}

impl Drop for ProviderRegistration {
    fn drop(&mut self) {
        self.registry.remove_local(&self.pattern, self.id);
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Provider")
            .field("pattern", &self.registration.pattern)
            .finish_non_exhaustive()
    }
}

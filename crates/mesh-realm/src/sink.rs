//! Hands the events and channels that links bring to the protocols that have registered for them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_identity::Claims;
use mesh_link::{Channel, DeliveryFuture, EventReceiver, IncomingEvents, LinkHandler, RemoteNode};
use tokio::time::timeout;

use crate::access::Access;
use crate::lifecycle::Lifecycle;
use crate::protocol::{MAX_OPENING_FRAME, REFUSED_FRAME, ServeError};
use crate::registry::Registry;

/// How long the frame that opens a channel may take to arrive.
const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Sink {
    pub(crate) access: Arc<Access>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) lifecycle: Arc<Lifecycle>,
}

impl LinkHandler for Sink {
    fn admit(&self, claims: &Claims) -> Result<(), String> {
        self.access.admit(claims).map_err(|quota| quota.to_string())
    }

    fn channel(&self, channel: Channel) {
        // A channel that comes while protocols are registering is dropped, and its opener tries again.
        if self.lifecycle.has_started() {
            self.lifecycle.spawn(serve(self.registry.clone(), channel));
        }
    }

    fn receiver(&self, from: &RemoteNode) -> Box<dyn EventReceiver> {
        receiver_of(&self.registry, from).unwrap_or_else(|| {
            Box::new(LateReceiver {
                registry: self.registry.clone(),
                from: from.clone(),
                inner: None,
            })
        })
    }
}

fn receiver_of(registry: &Registry, from: &RemoteNode) -> Option<Box<dyn EventReceiver>> {
    registry.find(|protocol| protocol.events)?.receiver(from)
}

/// The receiver of a link that opened before any protocol took live events.
struct LateReceiver {
    registry: Arc<Registry>,
    from: RemoteNode,
    inner: Option<Box<dyn EventReceiver>>,
}

impl EventReceiver for LateReceiver {
    fn deliver<'a>(&'a mut self, arrivals: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        if self.inner.is_none() {
            self.inner = receiver_of(&self.registry, &self.from);
        }
        match &mut self.inner {
            Some(inner) => inner.deliver(arrivals),
            // Nothing on this node can have subscribed to these events.
            None => Box::pin(async { while arrivals.take().is_some() {} }),
        }
    }
}

async fn serve(registry: Arc<Registry>, mut channel: Channel) {
    let served = async {
        let opening = timeout(OPENING_TIMEOUT, channel.receiver.recv(MAX_OPENING_FRAME)).await;
        let (frame, body) = opening
            .map_err(|_| ServeError::no_answer())?
            .map_err(|error| ServeError::Interrupted(error.to_string()))?;
        let handler = registry.find(|it| it.frames.contains(&frame)).ok_or(ServeError::Refused)?;
        handler.accept(frame, body, &mut channel).await
    };
    let (outcome, name) = (served.await, channel.remote.claims().name());
    match outcome {
        Ok(()) => {}
        Err(ServeError::Refused) => drop(channel.sender.send(REFUSED_FRAME, Bytes::new()).await),
        Err(ServeError::Failed(error)) => tracing::warn!("cannot serve {name}: {error}"),
        Err(error) => tracing::debug!("a channel from {name} ended: {error}"),
    }
}

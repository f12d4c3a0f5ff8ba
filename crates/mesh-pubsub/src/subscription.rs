//! Subscribing, and the stream of events that follows.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;
use mesh_wire::{NameError, NodeId, Pattern, Topic};

use crate::directory::Advert;
use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::table::Filter;
use crate::{Error, Event, Gap, PubSub};

/// Whether the other nodes had a subscription by the time that subscribing returned.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Confirmation {
    pub(crate) complete: bool,
    pub(crate) missing: Vec<NodeId>,
}

impl Confirmation {
    /// Whether every live node that could publish to it confirmed. Whatever such a node publishes
    /// afterwards reaches the subscription.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// The nodes that did not confirm in time. They are still told, until they do or die.
    pub fn missing(&self) -> &[NodeId] {
        &self.missing
    }
}

/// A subscription in the making. Await it, after setting any options.
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    realm: PubSub,
    pattern: Result<Pattern, NameError>,
    filter: Option<Filter>,
}

impl Subscribe {
    pub(crate) fn new(realm: PubSub, pattern: &str) -> Self {
        Self { realm, pattern: Pattern::new(pattern), filter: None }
    }

    /// Takes only the matching topics that `allows` accepts. Its answer for a topic is cached, so
    /// it must not change; and it must be quick and not call into the node.
    pub fn filter(mut self, allows: impl Fn(&Topic) -> bool + Send + Sync + 'static) -> Self {
        self.filter = Some(Arc::new(allows));
        self
    }
}

impl IntoFuture for Subscribe {
    type Output = Result<Subscription, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (shared, pattern) = (self.realm.shared(), self.pattern?);
            let reader = shared.open_mailbox();
            let listening = Listening::new(shared, &pattern, &reader.mailbox, self.filter);
            let advertised = Advertised::new(shared, &pattern)?;
            let confirmation = advertised.confirmed().await?;
            let _held = (listening, advertised, self.realm);
            Ok(Subscription { reader, pattern, confirmation, _held })
        })
    }
}

impl fmt::Debug for Subscribe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscribe").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

/// The events that match a pattern, as a [`Stream`]. Dropping it unsubscribes.
///
/// One origin's events on one topic come in the order in which they were published. Where some are
/// missing, the stream holds a [`Gap`] and goes on. It ends when the node shuts down.
pub struct Subscription {
    reader: Reader,
    pattern: Pattern,
    confirmation: Confirmation,
    _held: (Listening, Advertised, PubSub),
}

impl Subscription {
    /// The next event or gap, or `None` once the node has shut down. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Event, Gap>> {
        poll_fn(|cx| self.reader.poll_next(cx)).await
    }

    /// What was subscribed to.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// Whether the other nodes had it when subscribing returned.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }
}

impl Stream for Subscription {
    type Item = Result<Event, Gap>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().reader.poll_next(cx)
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

/// Keeps a mailbox in this node's routing table.
pub(crate) struct Listening {
    shared: Arc<Shared>,
    id: u64,
}

impl Listening {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        pattern: &Pattern,
        mailbox: &Arc<Mailbox>,
        filter: Option<Filter>,
    ) -> Self {
        let id = shared.local.table.write().listen(pattern.clone(), mailbox.clone(), filter);
        Self { shared: shared.clone(), id }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.shared.local.table.write().unlisten(self.id);
    }
}

/// Keeps a pattern in the other nodes' routing tables.
pub(crate) struct Advertised {
    shared: Arc<Shared>,
    advert: Advert,
}

impl Advertised {
    pub(crate) fn new(shared: &Arc<Shared>, pattern: &Pattern) -> Result<Self, Error> {
        let advert = Advert::subscription(pattern.clone());
        shared.control(|control, now| control.advertise(now, advert.clone()))?;
        Ok(Self { shared: shared.clone(), advert })
    }

    pub(crate) fn confirmed(&self) -> impl Future<Output = Result<Confirmation, Error>> + use<> {
        self.shared.confirm(&self.advert)
    }
}

impl Drop for Advertised {
    fn drop(&mut self) {
        self.shared.control(|control, now| control.withdraw(now, &self.advert));
    }
}

//! Subscribing, and the stream of events that follows.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;
use mesh_wire::{NameError, NodeId, Pattern, Topic};
use tokio_util::sync::CancellationToken;

use crate::directory::Advert;
use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::table::{Filter, Listener};
use crate::{Cursor, Error, Event, Gap, PubSub, Start};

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
    start: Start,
}

impl Subscribe {
    pub(crate) fn new(realm: PubSub, pattern: &str) -> Self {
        Self { realm, pattern: Pattern::new(pattern), filter: None, start: Start::Now }
    }

    /// Begins with stored events from an earlier point. They flow into the live ones with none
    /// missed and none twice.
    pub fn start(mut self, start: Start) -> Self {
        self.start = start;
        self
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
            let listening =
                Listening::new(shared, &pattern, &reader.mailbox, self.filter, self.start);
            let advertised = Advertised::new(shared, &pattern)?;
            let confirmation = advertised.confirmed(&listening)?.await?;
            let cursor = listening.listener.start.clone();
            let _held = (listening, advertised, self.realm);
            Ok(Subscription { reader, pattern, confirmation, cursor, _held })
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
    cursor: Cursor,
    _held: (Listening, Advertised, PubSub),
}

impl Subscription {
    /// The next event or gap, or `None` once the node has shut down. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Event, Gap>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The place after the last stored event that this has yielded. A subscription that
    /// [starts](Subscribe::start) there, at any node, gets all that this one has not.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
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
        let Self { reader, cursor, .. } = self.get_mut();
        let item = reader.poll_next(cx);
        if let Poll::Ready(Some(Ok(event))) = &item {
            cursor.advance(event);
        }
        item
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
    listener: Arc<Listener>,
}

impl Listening {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        pattern: &Pattern,
        mailbox: &Arc<Mailbox>,
        filter: Option<Filter>,
        start: Start,
    ) -> Self {
        let listener = shared.local.table.write().listen(Listener {
            id: 0,
            pattern: pattern.clone(),
            mailbox: mailbox.clone(),
            filter,
            replays: start != Start::Now,
            start: start.into_cursor(shared.local.clock.mark()),
            gone: CancellationToken::new(),
        });
        Self { shared: shared.clone(), listener }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.shared.local.table.write().unlisten(&self.listener);
    }
}

/// Keeps a pattern in the other nodes' routing tables.
pub(crate) struct Advertised {
    shared: Arc<Shared>,
    advert: Advert,
}

impl Advertised {
    pub(crate) fn new(shared: &Arc<Shared>, pattern: &Pattern) -> Result<Self, Error> {
        Self::of(shared, Advert::subscription(pattern.clone()))
    }

    fn of(shared: &Arc<Shared>, advert: Advert) -> Result<Self, Error> {
        shared.control(|control, now| control.advertise(now, advert.clone()))?;
        Ok(Self { shared: shared.clone(), advert })
    }

    /// Has the history of `listening` looked for. The result waits for the other nodes to have the
    /// pattern and the time of subscribing.
    pub(crate) fn confirmed(
        &self,
        listening: &Listening,
    ) -> Result<impl Future<Output = Result<Confirmation, Error>> + use<>, Error> {
        let (shared, listener) = (self.shared.clone(), listening.listener.clone());
        let time = (!listener.replays).then_some(listener.start.since);
        let clock = time
            .map(|time| Self::of(&shared, Advert::clock(listener.pattern.clone(), time)))
            .transpose()?;
        let confirmed = shared.confirm(&clock.as_ref().unwrap_or(self).advert);
        if listener.replays {
            shared.spawn(shared.clone().find_history(listener));
        }
        Ok(async move {
            let confirmation = confirmed.await;
            drop(clock);
            confirmation
        })
    }
}

impl Drop for Advertised {
    fn drop(&mut self) {
        self.shared.control(|control, now| control.withdraw(now, &self.advert));
    }
}

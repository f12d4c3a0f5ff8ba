//! Subscribing, and the stream of events that follows.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::delivery::Deduplicator;
use mesh_event::{Confirmation, Cursor, Event, Gap, Start};
use mesh_group::{MemberReader, Membership, RemoteMember};
use mesh_realm::{Advert, AdvertGuard, Error};
use mesh_router::{Listener, ListenerGuard, ListenerKind, MailboxReceiver};
use mesh_wire::{NameError, Pattern};

use crate::handle::PubSub;

impl PubSub {
    /// Subscribes to the topics that match `pattern`, from any node of the realm.
    ///
    /// Awaiting it returns once the other nodes have confirmed, or after
    /// [`confirm_timeout`](crate::Config::confirm_timeout).
    pub fn subscribe(&self, pattern: impl AsRef<str>) -> Subscribe {
        Subscribe::new(self.clone(), pattern.as_ref())
    }
}

/// A subscription that has not been made yet. Set any options, then await it.
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    realm: PubSub,
    pattern: Result<Pattern, NameError>,
    start: Start,
    group: Option<String>,
    realms: Option<String>,
}

impl Subscribe {
    pub(crate) fn new(realm: PubSub, pattern: &str) -> Self {
        Self {
            realms: realm.handle.target().map(Into::into),
            realm,
            pattern: Pattern::new(pattern),
            start: Start::Now,
            group: None,
        }
    }

    /// Begins with stored events from an earlier point. They flow into the live ones with none
    /// missed and none twice.
    pub fn start(mut self, start: Start) -> Self {
        self.start = start;
        self
    }

    /// Shares the events with all that subscribe to the same pattern under this name, on any node:
    /// each event goes to one of them.
    ///
    /// A stored event that was on its way to a node that fails goes to another member, and so may
    /// come twice. Only the [`start`](Self::start) of a group's first member counts: a group that
    /// has had members before goes on where it stopped.
    pub fn group(mut self, name: impl Into<String>) -> Self {
        self.group = Some(name.into());
        self
    }

    /// Takes the events that gateways bring from another realm under their own names, in place of this
    /// realm's. A pattern such as `com.acme.site.*` stands for every other realm that matches it.
    pub fn realm(mut self, realm: impl Into<String>) -> Self {
        self.realms = Some(realm.into());
        self
    }

    /// Joins the [group](Self::group) on behalf of a program at the other end of a connection, which has to
    /// confirm the events that it has had.
    pub async fn join_remotely(self) -> Result<RemoteMember, Error> {
        let ResolvedSubscribe { pubsub, wire, start, group, .. } = self.resolve().await?;
        let name = group.ok_or(Error::Invalid("name the group to join"))?;
        RemoteMember::join(pubsub.groups(), pubsub.handle.clone(), &wire, &name, start).await
    }

    /// Checks the request without subscribing. It is for a server that puts its clients' subscriptions in force itself,
    /// as `mesh-ingress` does.
    pub async fn resolve(self) -> Result<ResolvedSubscribe, Error> {
        let Self { realm: mut pubsub, pattern, start, group, realms: realm } = self;
        let pattern = pattern?;
        let wire = pubsub.handle.resolve_pattern(realm.as_deref(), &pattern).await?;
        if group.is_some() && realm.as_ref().is_some_and(|realm| realm.contains('*')) {
            return Err(Error::Invalid(
                "a group reads one realm, so its `realm` cannot be a pattern",
            ));
        }
        Ok(ResolvedSubscribe { pubsub, pattern, wire, start, group, realm })
    }

    async fn subscribe(self) -> Result<Subscription, Error> {
        let ResolvedSubscribe { pubsub, pattern: given, wire: pattern, start, group, .. } =
            self.resolve().await?;
        let (handle, store, groups) = (pubsub.handle(), pubsub.store(), pubsub.groups());
        let (source, cursor, confirmation) = if let Some(name) = &group {
            let (membership, confirmed) =
                groups.prepare_join(handle, &pattern, name, start).await.join()?;
            let cursor = membership.cursor();
            (
                Source::Group { reader: membership.reader(), _held: membership },
                cursor,
                confirmed.await?,
            )
        } else {
            let (reader, patterns) = (pubsub.router().open_mailbox(), vec![pattern.clone()]);
            let now = store.cursor_if_now(&start, &patterns).await;
            let kind = ListenerKind::Subscriber(handle.actor().clone());
            let guard =
                store.listen(Listener::new(patterns, reader.mailbox().clone(), kind), start, now);
            let advert = handle.context().advertise(Advert::subscription(pattern))?;
            let confirmed = advert.confirmed_since(guard.listener().begins_now())?;
            store.replay(&guard);
            let cursor = guard.listener().start.clone();
            (Source::Own { reader, _held: (guard, advert) }, cursor, confirmed.await?)
        };
        Ok(Subscription {
            source,
            pattern: given,
            confirmation,
            cursor,
            deduplicator: Deduplicator::default(),
            realm: pubsub,
        })
    }
}

/// A [`Subscribe`] that has been [checked](Subscribe::resolve): the subscriber may read some of its pattern.
#[derive(Debug)]
#[non_exhaustive]
pub struct ResolvedSubscribe {
    /// The subscriber's handle. If `realm` is a pattern, it takes only the events of the realms that match.
    pub pubsub: PubSub,
    /// The pattern as it was given.
    pub pattern: Pattern,
    /// The pattern's [wire name](mesh_wire::scoped), which includes the other realm.
    pub wire: Pattern,
    /// See [`Subscribe::start`].
    pub start: Start,
    /// See [`Subscribe::group`].
    pub group: Option<String>,
    /// See [`Subscribe::realm`].
    pub realm: Option<String>,
}

impl IntoFuture for Subscribe {
    type Output = Result<Subscription, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.subscribe())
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
    source: Source,
    pattern: Pattern,
    confirmation: Confirmation,
    cursor: Cursor,
    deduplicator: Deduplicator,
    realm: PubSub,
}

enum Source {
    Own { reader: MailboxReceiver, _held: (ListenerGuard, AdvertGuard) },
    Group { reader: MemberReader, _held: Membership },
}

impl Subscription {
    /// The next event or gap, or `None` once the node has shut down. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Event, Gap>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The place after the last stored event that this has yielded. A subscription that
    /// [starts](Subscribe::start) there, at any node, gets all that this one has not. In a
    /// group it stays where the member began.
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
        let Self { source, cursor, deduplicator, realm, .. } = self.get_mut();
        loop {
            let item = match source {
                Source::Own { reader, .. } => ready!(reader.poll_next(cx)),
                Source::Group { reader, .. } => ready!(reader.poll_next(cx)),
            };
            let Some(Ok(event)) = &item else { return Poll::Ready(item) };
            let shown = match source {
                Source::Own { .. } => {
                    cursor.advance(event);
                    true
                }
                Source::Group { .. } => realm.actor().allows(Action::Subscribe, event.wire()),
            };
            if shown && event.stamp().is_none_or(|stamp| !deduplicator.is_duplicate(&stamp)) {
                return Poll::Ready(item);
            }
        }
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

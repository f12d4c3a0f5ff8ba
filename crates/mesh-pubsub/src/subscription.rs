//! Subscribing, and the stream of events that follows.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::internal::Doubles;
use mesh_wire::{NameError, Pattern};
use tokio_util::sync::CancellationToken;

use crate::directory::Advert;
use crate::groups::{Membership, Seat};
use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::table::{Listener, Reading};
use crate::{Confirmation, Cursor, Error, Event, Gap, PubSub, Start};

/// A subscription in the making. Await it, after setting any options.
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    pub(crate) realm: PubSub,
    pattern: Result<Pattern, NameError>,
    pub(crate) start: Start,
    pub(crate) group: Option<String>,
    pub(crate) realms: Option<String>,
}

impl Subscribe {
    pub(crate) fn new(realm: PubSub, pattern: &str) -> Self {
        Self {
            realms: realm.other.clone(),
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

    /// The pattern as it was given and as it is on the wire, if some of it is open to the subscriber.
    pub(crate) async fn checked_patterns(&mut self) -> Result<(Pattern, Pattern), Error> {
        let given = self.pattern.clone()?;
        let wire =
            crate::crossing::readable(&mut self.realm, self.realms.as_deref(), &given).await?;
        if self.group.is_some() && self.realms.as_ref().is_some_and(|realms| realms.contains('*')) {
            return Err(Error::Invalid(
                "a group reads one realm, so its `realm` cannot be a pattern",
            ));
        }
        Ok((given, wire))
    }

    async fn subscribe(mut self) -> Result<Subscription, Error> {
        let (given, pattern) = self.checked_patterns().await?;
        let shared = self.realm.shared();
        let (source, cursor, confirmation) = if let Some(name) = &self.group {
            let now = Membership::prepare(&self.realm, &pattern, name, &self.start).await;
            let (membership, confirmed) =
                Membership::join(&self.realm, &pattern, name, (self.start, now))?;
            let cursor = Cursor::after(membership.since);
            (Source::Group { seat: membership.seat(), _held: membership }, cursor, confirmed.await?)
        } else {
            let (reader, reading) =
                (shared.open_mailbox(), Reading::As(self.realm.actor().clone()));
            let (patterns, start) = (vec![pattern.clone()], self.start);
            let now = shared.cursor_if_now(&start, &patterns).await;
            let listening =
                Listening::starting(shared, patterns, &reader.mailbox, reading, (start, now));
            let advertised = Advertised::new(shared, Advert::subscription(pattern.clone()))?;
            let confirmed = advertised.confirmed(&pattern, listening.begins_now())?;
            listening.find_history();
            let cursor = listening.listener.start.clone();
            (Source::Own { reader, _held: (listening, advertised) }, cursor, confirmed.await?)
        };
        Ok(Subscription {
            source,
            pattern: given,
            confirmation,
            cursor,
            doubles: Doubles::default(),
            realm: self.realm,
        })
    }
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
    doubles: Doubles,
    realm: PubSub,
}

enum Source {
    Own { reader: Reader, _held: (Listening, Advertised) },
    Group { seat: Seat, _held: Membership },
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
        let Self { source, cursor, doubles, realm, .. } = self.get_mut();
        loop {
            let item = match source {
                Source::Own { reader, .. } => ready!(reader.poll_next(cx)),
                Source::Group { seat, .. } => ready!(seat.poll_next(cx)),
            };
            let Some(Ok(event)) = &item else { return Poll::Ready(item) };
            let shown = match source {
                Source::Own { .. } => {
                    cursor.advance(event);
                    true
                }
                Source::Group { .. } => realm.actor().allows(Action::Subscribe, event.wire()),
            };
            if shown && event.stamp().is_none_or(|stamp| !doubles.repeats(&stamp)) {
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

/// Keeps a mailbox in this node's routing table.
pub(crate) struct Listening {
    shared: Arc<Shared>,
    pub(crate) listener: Arc<Listener>,
}

impl Listening {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        patterns: Vec<Pattern>,
        mailbox: &Arc<Mailbox>,
        reading: Reading,
        start: Start,
    ) -> Self {
        let seeks_oldest = match (&start, &reading) {
            (Start::Cursor(cursor), Reading::OwnEvents) => cursor.since == 0,
            _ => start == Start::Beginning,
        };
        let replays = start != Start::Now;
        let start =
            if replays { start.into_cursor(0) } else { shared.cursor_since(&Cursor::default()) };
        Self::listen(shared, patterns, mailbox, reading, (start, replays, seeks_oldest))
    }

    /// Like [`new`](Self::new). If `start` is now, it begins at `now`, from [`Shared::cursor_if_now`].
    pub(crate) fn starting(
        shared: &Arc<Shared>,
        patterns: Vec<Pattern>,
        mailbox: &Arc<Mailbox>,
        reading: Reading,
        (start, now): (Start, Option<Cursor>),
    ) -> Self {
        match now.filter(|_| start == Start::Now) {
            Some(now) => Self::listen(shared, patterns, mailbox, reading, (now, false, false)),
            None => Self::new(shared, patterns, mailbox, reading, start),
        }
    }

    fn listen(
        shared: &Arc<Shared>,
        patterns: Vec<Pattern>,
        mailbox: &Arc<Mailbox>,
        reading: Reading,
        (start, replays, seeks_oldest): (Cursor, bool, bool),
    ) -> Self {
        // Gateways and groups keep a place in each log, and have no use for one order across them.
        let merges = replays && matches!(reading, Reading::As(_));
        let listener = shared.local.table.write().listen(Listener {
            seeks_oldest,
            id: 0,
            patterns,
            mailbox: mailbox.clone(),
            reading,
            replays,
            start,
            created: tokio::time::Instant::now(),
            merged: tokio::sync::SetOnce::new_with((!merges).then(Default::default)),
            gone: CancellationToken::new(),
        });
        Self { shared: shared.clone(), listener }
    }

    /// The time of subscribing, if it begins there.
    pub(crate) fn begins_now(&self) -> Option<u64> {
        (!self.listener.replays).then_some(self.listener.start.since)
    }

    /// Has the stored events that it asked for looked for.
    pub(crate) fn find_history(&self) {
        if self.listener.replays {
            self.shared.spawn(self.shared.clone().find_history(self.listener.clone()));
        }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.shared.local.table.write().unlisten(&self.listener);
    }
}

/// Keeps an advert in the other nodes' routing tables.
pub(crate) struct Advertised {
    shared: Arc<Shared>,
    advert: Advert,
}

impl Advertised {
    pub(crate) fn new(shared: &Arc<Shared>, advert: Advert) -> Result<Self, Error> {
        shared.control(|control, now| control.advertise(now, advert.clone()))?;
        Ok(Self { shared: shared.clone(), advert })
    }

    /// The result waits for the other nodes to have the advert, whose pattern is `pattern`, and to
    /// have set their clocks past `time`.
    pub(crate) fn confirmed(
        &self,
        pattern: &Pattern,
        time: Option<u64>,
    ) -> Result<impl Future<Output = Result<Confirmation, Error>> + use<>, Error> {
        let clock = time.map(|time| self.shared.advertise_clock(pattern, time)).transpose()?;
        Ok(self.shared.confirm(clock.as_ref().unwrap_or(&self.advert)))
    }
}

impl Drop for Advertised {
    fn drop(&mut self) {
        self.shared.control(|control, now| control.withdraw(now, &self.advert));
    }
}

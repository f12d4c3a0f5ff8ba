//! Clients' subscriptions, and the one way in which their streams are followed and resumed.
//!
//! Every protocol reads an [`EventStream`]. Its subscription either ends with it, or belongs to a [`Session`] that
//! outlives the connection.

mod bookmark;
mod feed;
mod stream;
mod table;
mod tracker;

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mesh_event::{Confirmation, Gap, GapCause};
use mesh_pubsub::{PubSub, Subscribe};
use mesh_realm::Error;
use mesh_router::MailboxReceiver;
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval};

use self::bookmark::Bookmark;
pub use self::feed::SessionSubscription;
use self::feed::{Feed, Prepared};
pub use self::stream::EventStream;
use self::table::{State, Table};

/// The node keeps the table, so that all of its servers share the sessions, and a server can be restarted.
fn table_of(pubsub: &PubSub) -> Arc<Mutex<Table>> {
    pubsub.extension(|| {
        let table = Arc::default();
        let expiry = Expiry(Arc::downgrade(&table));
        pubsub.handle().context().spawn(expiry.run(pubsub.config().client_linger));
        table
    })
}

impl EventStream {
    /// Opens a stream of one subscription that ends with it, and waits for the other nodes to confirm. It takes no
    /// session. To resume, [start](Subscribe::start) at its [cursor](EventStream::cursor).
    pub async fn subscribe(request: Subscribe) -> Result<(EventStream, Confirmation), Error> {
        let prepared = Prepared::new(request).await?;
        let pubsub = prepared.pubsub().clone();
        let (mut feed, receiver) = Feed::open(pubsub.store(), &[]);
        let (entry, confirmed) = prepared.attach(std::slice::from_mut(&mut feed))?;
        let stream = EventStream::of_subscription(pubsub, feed, receiver, entry);
        Ok((stream, confirmed.await?))
    }
}

/// The task that ends idle sessions. The node drops it when it closes, and that ends all the others.
struct Expiry(Weak<Mutex<Table>>);

impl Expiry {
    async fn run(self, linger: Duration) {
        let mut ticks = interval((linger / 8).min(Duration::from_secs(1)));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let now = ticks.tick().await;
            let Some(table) = self.0.upgrade() else { return };
            if let Some(cutoff) = now.checked_sub(linger) {
                table.lock().expire(cutoff);
            }
        }
    }
}

impl Drop for Expiry {
    fn drop(&mut self) {
        if let Some(table) = self.0.upgrade() {
            table.lock().close();
        }
    }
}

/// The subscriptions that this node keeps for one client.
///
/// Events are queued from the moment of subscribing, whether or not a stream is open. The subscriptions end
/// [`client_linger`](mesh_pubsub::Config::client_linger) after the last stream has closed.
#[derive(Clone)]
pub struct Session {
    /// This lock is taken before any of the realm's.
    table: Arc<Mutex<Table>>,
    pubsub: PubSub,
    name: String,
    is_temporary: bool,
}

impl Session {
    /// The session of the client that `pubsub` [acts for](PubSub::as_client). Its limits are in the realm's
    /// [`Config`](mesh_pubsub::Config).
    pub fn of(pubsub: &PubSub) -> Self {
        let name = pubsub.handle().actor().name().to_owned();
        Self { table: table_of(pubsub), pubsub: pubsub.clone(), name, is_temporary: false }
    }

    /// A new session for that client, which ends with its first stream.
    pub fn temporary(pubsub: &PubSub) -> Self {
        let session = Self::of(pubsub);
        // No client's name has a space.
        Self {
            name: format!("{} {}", session.name, rand::random::<u64>()),
            is_temporary: true,
            ..session
        }
    }

    /// Adds a subscription, and waits for the other nodes to confirm.
    pub async fn subscribe(
        &self,
        request: Subscribe,
    ) -> Result<(SessionSubscription, Confirmation), Error> {
        let prepared = Prepared::new(request).await?;
        let (about, confirmed) = {
            let mut table = self.table.lock();
            let state = table.open(&self.pubsub, &self.name)?;
            let limit = self.pubsub.config().max_client_subscriptions;
            if state.entries.len() >= limit {
                return Err(Error::too_many("subscriptions of one client", limit));
            }
            let (entry, confirmed) = prepared.attach(&mut state.feeds)?;
            if let Some((_, since)) = &mut state.idle {
                *since = Instant::now();
            }
            let about = entry.about.clone();
            state.entries.push(entry);
            (about, confirmed)
        };
        Ok((about, confirmed.await?))
    }

    /// Ends a subscription. Returns whether this session had it.
    pub fn unsubscribe(&self, id: &str) -> bool {
        let mut table = self.table.lock();
        let Some(state) = table.sessions.get_mut(&self.name) else { return false };
        state.feeds.iter_mut().for_each(|feed| feed.remove(id));
        state.entries.extract_if(.., |entry| entry.about.id == id).count() > 0
    }

    /// Its subscriptions, oldest first.
    pub fn subscriptions(&self) -> Vec<SessionSubscription> {
        let table = self.table.lock();
        let entries = table.sessions.get(&self.name).into_iter().flat_map(|state| &state.entries);
        entries.map(|entry| entry.about.clone()).collect()
    }

    /// Opens a stream of all its subscriptions, present and future. Streams that are open together each get every
    /// event.
    ///
    /// It starts with what was queued while no stream was open. Stored events resume `after` a
    /// [bookmark](EventStream::bookmark) or a [cursor](EventStream::cursor) from any node. Where they cannot, the
    /// stream begins with a gap.
    pub fn stream(&self, after: Option<&str>) -> Result<EventStream, Error> {
        let (config, owner) = (self.pubsub.config(), self.pubsub.handle().actor().name());
        let bookmark = after.map(Bookmark::parse);
        let mut table = self.table.lock();
        let earlier = bookmark.as_ref().and_then(|it| table.journal(it.as_ref()?.stream, owner));
        let State { entries, feeds, idle } = table.open(&self.pubsub, &self.name)?;

        let (limit, was_idle) = (config.max_client_subscriptions, idle.is_some());
        let receiver = match idle.take() {
            Some((receiver, _)) => receiver,
            None if feeds.len() >= limit => {
                return Err(Error::too_many("streams of one client", limit));
            }
            None => {
                let (feed, receiver) = Feed::open(self.pubsub.store(), entries);
                feeds.push(feed);
                receiver
            }
        };
        let feed = feeds.last_mut().ok_or(Error::Closed)?;
        let mut gap = matches!(bookmark, Some(None)).then_some(GapCause::Resume);
        match bookmark.flatten() {
            // The client has had all that the last stream yielded, so the queue goes on from there.
            Some(bookmark) if was_idle && feed.tracker.lock().is_at(&bookmark) => {}
            Some(bookmark) => {
                let earlier = earlier.as_ref().map(|tracker| tracker.lock());
                let lost =
                    earlier.as_ref().is_some_and(|it| it.delivered_unstored_after(&bookmark));
                let exact = earlier.and_then(|tracker| tracker.rewind(&bookmark));
                let has_unclaimed =
                    feed.restart(entries, Some(exact.unwrap_or(bookmark.resumption)));
                gap = if has_unclaimed {
                    Some(GapCause::Resume)
                } else {
                    lost.then_some(GapCause::Link)
                };
            }
            None if was_idle => {}
            None => _ = feed.restart(entries, None),
        }

        let (session, tracker) = (self.clone(), feed.tracker.clone());
        let on_drop = Box::new(move |receiver| session.stream_ended(receiver));
        let stream = EventStream::of_session(
            self.pubsub.clone(),
            feed,
            receiver,
            gap.map(Gap::new),
            on_drop,
        );
        table.add_journal(owner, tracker, 2 * config.max_clients);
        Ok(stream)
    }

    /// If that was the session's last stream, its queue is kept for the next.
    fn stream_ended(&self, receiver: MailboxReceiver) {
        let mut table = self.table.lock();
        let Some(state) = table.sessions.get_mut(&self.name) else { return };
        if self.is_temporary {
            table.sessions.remove(&self.name);
        } else if state.feeds.len() == 1 {
            state.idle = Some((receiver, Instant::now()));
        } else {
            state.feeds.retain(|feed| !Arc::ptr_eq(&feed.mailbox, receiver.mailbox()));
        }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("client", &self.name).finish_non_exhaustive()
    }
}

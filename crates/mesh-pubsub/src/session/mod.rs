//! The subscriptions of remote clients, which outlive the connections that read them.

mod stream;
mod tracker;

use mesh_realm::{Context, Protocol, ProtocolHandler};
use mesh_store::Store;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use mesh_wire::Pattern;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::stream::GroupReaders;
pub use self::stream::SessionStream;
use self::tracker::{Bookmark, Resumption, Tracker};
use crate::{PubSub, Subscribe};
use mesh_event::{Confirmation, Cursor, Gap, GapCause, Start};
use mesh_group::Membership;
use mesh_realm::Advert;
use mesh_realm::AdvertGuard;
use mesh_realm::Error;
use mesh_router::ListenerGuard;
use mesh_router::ListenerKind;
use mesh_router::{Mailbox, MailboxReceiver};

/// One of a [`Session`]'s subscriptions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionSubscription {
    /// Names it among the session's own.
    pub id: String,
    /// What was subscribed to.
    pub pattern: Pattern,
    /// The other realm that it reads, or the pattern of several.
    pub realm: Option<String>,
    /// The group that it shares its events with.
    pub group: Option<String>,
}

struct Entry {
    about: SessionSubscription,
    /// Its pattern on the wire.
    wire: Pattern,
    kind: Kind,
}

enum Kind {
    Own { reading: ListenerKind, began: Cursor, _advertised: AdvertGuard },
    Group(Membership),
}

/// All that feeds one stream.
struct Tap {
    mailbox: Arc<Mailbox>,
    listening: HashMap<String, ListenerGuard>,
    tracker: Arc<Mutex<Tracker>>,
    group_readers: Arc<Mutex<GroupReaders>>,
    /// Where the stream was to resume, for subscriptions that are yet to be made.
    unused: Resumption,
}

impl Tap {
    fn new(reader: &MailboxReceiver) -> Self {
        let (listening, tracker, group_readers, unused) = Default::default();
        Self { mailbox: reader.mailbox().clone(), listening, tracker, group_readers, unused }
    }

    /// A listener that this replaces goes only afterwards, so that no event passes between them.
    fn listen(
        &mut self,
        shared: &Arc<Sessions>,
        (id, wire): (&str, &Pattern),
        reading: &ListenerKind,
        start: (Start, Option<Cursor>),
    ) {
        let listener =
            mesh_router::Listener::new(vec![wire.clone()], self.mailbox.clone(), reading.clone());
        let listening = shared.store.listen(listener, start.0, start.1);
        shared.store.replay(&listening);
        self.listening.insert(id.into(), listening);
    }

    fn remove(&mut self, id: &str) {
        if let Some(listening) = self.listening.remove(id) {
            self.tracker.lock().remove(listening.listener());
        }
        self.group_readers.lock().remove(id);
    }
}

/// There is a tap for each open stream, or else one that is parked and waits for a stream.
struct State {
    entries: Vec<Entry>,
    taps: Vec<Tap>,
    parked: Option<(MailboxReceiver, Instant)>,
}

/// What a stream has delivered, kept for a while in case its client did not get it all.
struct Journal {
    owner: String,
    tracker: Arc<Mutex<Tracker>>,
    last_open: Instant,
}

/// The sessions of all clients of one realm on this node.
pub(crate) struct Sessions {
    context: Context,
    store: Arc<Store>,
    linger: Duration,
    max_clients: usize,
    max_subscriptions: usize,
    /// It is taken before the realm's own locks.
    table: Mutex<Table>,
}

impl Sessions {
    pub(crate) fn start(store: &Arc<Store>, config: &crate::Config) -> Result<Arc<Self>, Error> {
        let context = store.router().context();
        let sessions = Arc::new(Self {
            context: context.clone(),
            store: store.clone(),
            linger: config.client_linger,
            max_clients: config.max_clients,
            max_subscriptions: config.max_client_subscriptions,
            table: Mutex::default(),
        });
        context.register(Protocol::new("sessions", Handler(sessions.clone())))?;
        context.spawn(sessions.clone().keep_expiring());
        Ok(sessions)
    }

    async fn keep_expiring(self: Arc<Self>) {
        let mut ticks = tokio::time::interval((self.linger / 8).min(Duration::from_secs(1)));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            if let Some(cutoff) = ticks.tick().await.checked_sub(self.linger) {
                self.table.lock().expire(cutoff);
            }
        }
    }
}

struct Handler(Arc<Sessions>);

impl ProtocolHandler for Handler {
    fn close(&self) {
        self.0.table.lock().close();
    }
}

#[derive(Default)]
struct Table {
    open: HashMap<String, State>,
    journals: HashMap<u64, Journal>,
}

impl Table {
    fn open(&mut self, shared: &Sessions, name: &str) -> Result<&mut State, Error> {
        let limit = shared.max_clients;
        if shared.context.is_closed() {
            return Err(Error::Closed);
        } else if self.open.len() >= limit && !self.open.contains_key(name) {
            return Err(Error::too_many("clients on one node", limit));
        }
        Ok(self.open.entry(name.into()).or_insert_with(|| {
            let reader = shared.store.router().open_mailbox();
            State {
                entries: Vec::new(),
                taps: vec![Tap::new(&reader)],
                parked: Some((reader, Instant::now())),
            }
        }))
    }

    /// Ends the sessions that have had no stream since `cutoff`.
    pub(crate) fn expire(&mut self, cutoff: Instant) {
        self.open.retain(|_, state| state.parked.as_ref().is_none_or(|(_, since)| *since > cutoff));
        let now = Instant::now();
        self.journals.retain(|_, journal| {
            if Arc::strong_count(&journal.tracker) > 1 {
                journal.last_open = now;
            }
            journal.last_open > cutoff
        });
    }

    pub(crate) fn close(&mut self) {
        self.open.drain().flat_map(|(_, state)| state.taps).for_each(|tap| tap.mailbox.close());
    }
}

/// The subscriptions that this node keeps for one client.
///
/// Events are queued from the moment of subscribing, whether or not a stream is open. The
/// subscriptions end [`client_linger`](crate::Config::client_linger) after the last stream closed.
#[derive(Debug, Clone)]
pub struct Session {
    realm: PubSub,
    name: String,
    brief: bool,
}

impl Session {
    pub(crate) fn kept(realm: PubSub) -> Self {
        Self { name: realm.actor().name().to_owned(), realm, brief: false }
    }

    pub(crate) fn brief(realm: PubSub) -> Self {
        // No client's name has a space.
        Self {
            name: format!("{} {}", realm.actor().name(), rand::random::<u64>()),
            realm,
            brief: true,
        }
    }

    /// Adds a subscription, and waits for the other nodes to confirm.
    pub async fn subscribe(
        &self,
        mut request: Subscribe,
    ) -> Result<(SessionSubscription, Confirmation), Error> {
        let (shared, (pattern, wire)) = (self.realm.sessions(), request.checked_patterns().await?);
        let about = SessionSubscription {
            id: format!("{:016x}", rand::random::<u64>()),
            pattern,
            realm: request.realms,
            group: request.group,
        };
        let (joining, now) = match &about.group {
            Some(group) => {
                let (groups, handle) = (request.realm.groups(), request.realm.handle());
                (Some(groups.prepare_join(handle, &wire, group, request.start.clone()).await), None)
            }
            None => (
                None,
                shared.store.cursor_if_now(&request.start, std::slice::from_ref(&wire)).await,
            ),
        };
        let confirmed = {
            let mut sessions = shared.table.lock();
            let state = sessions.open(shared, &self.name)?;
            let limit = shared.max_subscriptions;
            if state.entries.len() >= limit {
                return Err(Error::too_many("subscriptions of one client", limit));
            }
            let (kind, confirmed) = if let Some(joining) = joining {
                let (membership, confirmed) = joining.join()?;
                state
                    .taps
                    .iter()
                    .for_each(|tap| tap.group_readers.lock().add(&about.id, membership.reader()));
                (Kind::Group(membership), confirmed.left_future())
            } else {
                let advertised = shared.context.advertise(Advert::subscription(wire.clone()))?;
                let reading = ListenerKind::Subscriber(request.realm.actor().clone());
                let began = now.clone().unwrap_or_else(|| request.start.clone().into_cursor(0));
                for tap in &mut state.taps {
                    let resumed = tap.unused.take(&wire).map(Start::Cursor);
                    tap.listen(
                        shared,
                        (&about.id, &wire),
                        &reading,
                        (resumed.unwrap_or(request.start.clone()), now.clone()),
                    );
                    tap.tracker.lock().add(tap.listening[&about.id].listener());
                }
                let time = (request.start == Start::Now).then(|| shared.context.clock().mark());
                let confirmed = advertised.confirmed_since(time);
                let confirmed = confirmed
                    .inspect_err(|_| state.taps.iter_mut().for_each(|tap| tap.remove(&about.id)))?;
                (Kind::Own { reading, began, _advertised: advertised }, confirmed.right_future())
            };
            if let Some((_, since)) = &mut state.parked {
                *since = Instant::now();
            }
            state.entries.push(Entry { about: about.clone(), wire, kind });
            confirmed
        };
        Ok((about, confirmed.await?))
    }

    /// Ends a subscription. Returns whether this session had it.
    pub fn unsubscribe(&self, id: &str) -> bool {
        let mut sessions = self.realm.sessions().table.lock();
        let Some(state) = sessions.open.get_mut(&self.name) else { return false };
        state.taps.iter_mut().for_each(|tap| tap.remove(id));
        state.entries.extract_if(.., |entry| entry.about.id == id).count() > 0
    }

    /// Its subscriptions, oldest first.
    pub fn subscriptions(&self) -> Vec<SessionSubscription> {
        let sessions = self.realm.sessions().table.lock();
        let entries = sessions.open.get(&self.name).into_iter().flat_map(|state| &state.entries);
        entries.map(|entry| entry.about.clone()).collect()
    }

    /// Opens a stream of all its subscriptions, present and future, with each event once. Streams
    /// that are open together each get every event.
    ///
    /// It starts with what was queued while none was open. Stored events resume `after` a
    /// [bookmark](SessionStream::bookmark) from any node, or after a [`Cursor`]; where they cannot,
    /// the stream begins with a gap.
    pub fn stream(&self, after: Option<&str>) -> Result<SessionStream, Error> {
        let (shared, owner) = (self.realm.sessions(), self.realm.actor().name());
        let mut sessions = shared.table.lock();
        let bookmark = after.map(Bookmark::parse);
        let earlier = bookmark
            .as_ref()
            .and_then(|bookmark| sessions.journals.get(&bookmark.as_ref()?.stream));
        let earlier = earlier
            .filter(|journal| journal.owner == *owner)
            .map(|journal| journal.tracker.clone());
        let state = sessions.open(shared, &self.name)?;

        let (limit, was_parked) = (shared.max_subscriptions, state.parked.is_some());
        let reader = match state.parked.take() {
            Some((reader, _)) => reader,
            None if state.taps.len() >= limit => {
                return Err(Error::too_many("streams of one client", limit));
            }
            None => {
                let reader = shared.store.router().open_mailbox();
                let tap = Tap::new(&reader);
                for Entry { about, kind, .. } in &state.entries {
                    if let Kind::Group(membership) = kind {
                        tap.group_readers.lock().add(&about.id, membership.reader());
                    }
                }
                state.taps.push(tap);
                reader
            }
        };
        let State { entries, taps, .. } = state;
        let tap = taps.last_mut().ok_or(Error::Closed)?;
        let mut gap = matches!(bookmark, Some(None)).then_some(GapCause::Resume);
        match bookmark.flatten() {
            // Its client has had all that the parked tap gave.
            Some(bookmark) if was_parked && tap.tracker.lock().is_at(&bookmark) => {}
            Some(bookmark) => {
                let earlier = earlier.as_ref().map(|tracker| tracker.lock());
                let lost =
                    earlier.as_ref().is_some_and(|tracker| tracker.gave_unstored_after(&bookmark));
                let rewound = earlier.and_then(|tracker| tracker.rewind(&bookmark));
                let unused = restart(
                    shared,
                    tap,
                    entries,
                    Some(rewound.unwrap_or(bookmark.into_resumption())),
                );
                gap = if unused { Some(GapCause::Resume) } else { lost.then_some(GapCause::Link) };
            }
            None if was_parked => {}
            None => _ = restart(shared, tap, entries, None),
        }

        let (tracker, group_readers) = (tap.tracker.clone(), tap.group_readers.clone());
        if sessions.journals.len() < 2 * shared.max_clients {
            let journal = Journal {
                owner: owner.to_owned(),
                tracker: tracker.clone(),
                last_open: Instant::now(),
            };
            sessions.journals.insert(tracker.lock().stream, journal);
        }
        Ok(SessionStream::new(self.clone(), reader, tracker, group_readers, gap.map(Gap::new)))
    }

    /// Parks the tap of a stream that has ended, if it was the last.
    fn stream_ended(&self, reader: MailboxReceiver) {
        let mut sessions = self.realm.sessions().table.lock();
        let Some(state) = sessions.open.get_mut(&self.name) else { return };
        if self.brief {
            sessions.open.remove(&self.name);
        } else if state.taps.len() == 1 {
            state.parked = Some((reader, Instant::now()));
        } else {
            state.taps.retain(|tap| !Arc::ptr_eq(&tap.mailbox, reader.mailbox()));
        }
    }
}

/// Has `tap` read stored events anew: from `resumption`, or else from now. Returns whether some of
/// the resumption is for subscriptions that are not here.
fn restart(
    shared: &Arc<Sessions>,
    tap: &mut Tap,
    entries: &[Entry],
    mut resumption: Option<Resumption>,
) -> bool {
    let mut tracker = Tracker::default();
    for Entry { about, wire, kind } in entries {
        let Kind::Own { reading, began, .. } = kind else { continue };
        let resumed =
            resumption.as_mut().map(|resumption| resumption.take(wire).unwrap_or(began.clone()));
        let now = resumed.is_none().then(|| shared.store.cursor_since(began));
        tap.listen(
            shared,
            (&about.id, wire),
            reading,
            (resumed.map_or(Start::Now, Start::Cursor), now),
        );
        tracker.add(tap.listening[&about.id].listener());
        if let Some(time) = tap.listening[&about.id].listener().begins_now() {
            // At the limit of adverts, clocks that agree still lose nothing.
            let _ = shared.context.advertise_clock(wire, time);
        }
    }
    tap.tracker = Arc::new(Mutex::new(tracker));
    tap.unused = resumption.unwrap_or_default().rest(entries.is_empty());
    !tap.unused.is_empty()
}

//! The subscriptions of remote clients, which outlive the connections that read them.

mod stream;
mod tracker;

use std::sync::Arc;

use foldhash::HashMap;
use futures_util::FutureExt;
use mesh_wire::Pattern;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::stream::Seats;
pub use self::stream::SessionStream;
use self::tracker::{Bookmark, Resumption, Tracker};
use crate::directory::Advert;
use crate::groups::Membership;
use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::subscription::{Advertised, Listening};
use crate::table::Reading;
use crate::{Confirmation, Cursor, Error, Gap, GapCause, PubSub, Start, Subscribe};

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
    Own { reading: Reading, began: Cursor, _advertised: Advertised },
    Group(Membership),
}

/// All that feeds one stream.
struct Tap {
    mailbox: Arc<Mailbox>,
    listening: HashMap<String, Listening>,
    tracker: Arc<Mutex<Tracker>>,
    seats: Arc<Mutex<Seats>>,
    /// Where the stream was to resume, for subscriptions that are yet to be made.
    unused: Resumption,
}

impl Tap {
    fn new(reader: &Reader) -> Self {
        let (listening, tracker, seats, unused) = Default::default();
        Self { mailbox: reader.mailbox.clone(), listening, tracker, seats, unused }
    }

    /// A listener that this replaces goes only afterwards, so that no event passes between them.
    fn listen(
        &mut self,
        shared: &Arc<Shared>,
        (id, wire): (&str, &Pattern),
        reading: &Reading,
        start: (Start, Option<Cursor>),
    ) {
        let listening =
            Listening::starting(shared, vec![wire.clone()], &self.mailbox, reading.clone(), start);
        listening.find_history();
        self.listening.insert(id.into(), listening);
    }

    fn remove(&mut self, id: &str) {
        if let Some(listening) = self.listening.remove(id) {
            self.tracker.lock().remove(&listening.listener);
        }
        self.seats.lock().remove(id);
    }
}

/// There is a tap for each open stream, or else one that is parked and waits for a stream.
struct State {
    entries: Vec<Entry>,
    taps: Vec<Tap>,
    parked: Option<(Reader, Instant)>,
}

/// What a stream has delivered, kept for a while in case its client did not get it all.
struct Journal {
    owner: String,
    tracker: Arc<Mutex<Tracker>>,
    last_open: Instant,
}

#[derive(Default)]
pub(crate) struct Sessions {
    open: HashMap<String, State>,
    journals: HashMap<u64, Journal>,
}

impl Sessions {
    fn open(&mut self, shared: &Shared, name: &str) -> Result<&mut State, Error> {
        let limit = shared.config.max_clients;
        if shared.closing.is_cancelled() {
            return Err(Error::Closed);
        } else if self.open.len() >= limit && !self.open.contains_key(name) {
            return Err(Error::TooMany { what: "clients on one node", limit });
        }
        Ok(self.open.entry(name.into()).or_insert_with(|| {
            let reader = shared.open_mailbox();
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
        Self { name: realm.actor().name.clone(), realm, brief: false }
    }

    pub(crate) fn brief(realm: PubSub) -> Self {
        // No client's name has a space.
        Self {
            name: format!("{} {}", realm.actor().name, rand::random::<u64>()),
            realm,
            brief: true,
        }
    }

    /// Adds a subscription, and waits for the other nodes to confirm.
    pub async fn subscribe(
        &self,
        mut request: Subscribe,
    ) -> Result<(SessionSubscription, Confirmation), Error> {
        let (shared, (pattern, wire)) = (self.realm.shared(), request.checked_patterns().await?);
        let about = SessionSubscription {
            id: format!("{:016x}", rand::random::<u64>()),
            pattern,
            realm: request.realms,
            group: request.group,
        };
        let now = match &about.group {
            Some(group) => Membership::prepare(&request.realm, &wire, group, &request.start).await,
            None => shared.cursor_if_now(&request.start, std::slice::from_ref(&wire)).await,
        };
        let confirmed = {
            let mut sessions = shared.sessions.lock();
            let state = sessions.open(shared, &self.name)?;
            let limit = shared.config.max_client_subscriptions;
            if state.entries.len() >= limit {
                return Err(Error::TooMany { what: "subscriptions of one client", limit });
            }
            let (kind, confirmed) = if let Some(group) = &about.group {
                let (membership, confirmed) =
                    Membership::join(&request.realm, &wire, group, (request.start, now))?;
                state
                    .taps
                    .iter()
                    .for_each(|tap| tap.seats.lock().add(&about.id, membership.seat()));
                (Kind::Group(membership), confirmed.left_future())
            } else {
                let advertised = Advertised::new(shared, Advert::subscription(wire.clone()))?;
                let reading = Reading::As(request.realm.actor().clone());
                let began = now.clone().unwrap_or_else(|| request.start.clone().into_cursor(0));
                for tap in &mut state.taps {
                    let resumed = tap.unused.take(&wire).map(Start::Cursor);
                    tap.listen(
                        shared,
                        (&about.id, &wire),
                        &reading,
                        (resumed.unwrap_or(request.start.clone()), now.clone()),
                    );
                    tap.tracker.lock().add(&tap.listening[&about.id].listener);
                }
                let time = (request.start == Start::Now).then(|| shared.local.clock.mark());
                let confirmed = advertised.confirmed(&wire, time);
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
        let mut sessions = self.realm.shared().sessions.lock();
        let Some(state) = sessions.open.get_mut(&self.name) else { return false };
        state.taps.iter_mut().for_each(|tap| tap.remove(id));
        state.entries.extract_if(.., |entry| entry.about.id == id).count() > 0
    }

    /// Its subscriptions, oldest first.
    pub fn subscriptions(&self) -> Vec<SessionSubscription> {
        let sessions = self.realm.shared().sessions.lock();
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
        let (shared, owner) = (self.realm.shared(), &self.realm.actor().name);
        let mut sessions = shared.sessions.lock();
        let bookmark = after.map(Bookmark::parse);
        let earlier = bookmark
            .as_ref()
            .and_then(|bookmark| sessions.journals.get(&bookmark.as_ref()?.stream));
        let earlier = earlier
            .filter(|journal| journal.owner == *owner)
            .map(|journal| journal.tracker.clone());
        let state = sessions.open(shared, &self.name)?;

        let (limit, was_parked) = (shared.config.max_client_subscriptions, state.parked.is_some());
        let reader = match state.parked.take() {
            Some((reader, _)) => reader,
            None if state.taps.len() >= limit => {
                return Err(Error::TooMany { what: "streams of one client", limit });
            }
            None => {
                let reader = shared.open_mailbox();
                let tap = Tap::new(&reader);
                for Entry { about, kind, .. } in &state.entries {
                    if let Kind::Group(membership) = kind {
                        tap.seats.lock().add(&about.id, membership.seat());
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

        let (tracker, seats) = (tap.tracker.clone(), tap.seats.clone());
        if sessions.journals.len() < 2 * shared.config.max_clients {
            let journal = Journal {
                owner: owner.clone(),
                tracker: tracker.clone(),
                last_open: Instant::now(),
            };
            sessions.journals.insert(tracker.lock().stream, journal);
        }
        Ok(SessionStream::new(self.clone(), reader, tracker, seats, gap.map(Gap::new)))
    }

    /// Parks the tap of a stream that has ended, if it was the last.
    fn stream_ended(&self, reader: Reader) {
        let mut sessions = self.realm.shared().sessions.lock();
        let Some(state) = sessions.open.get_mut(&self.name) else { return };
        if self.brief {
            sessions.open.remove(&self.name);
        } else if state.taps.len() == 1 {
            state.parked = Some((reader, Instant::now()));
        } else {
            state.taps.retain(|tap| !Arc::ptr_eq(&tap.mailbox, &reader.mailbox));
        }
    }
}

/// Has `tap` read stored events anew: from `resumption`, or else from now. Returns whether some of
/// the resumption is for subscriptions that are not here.
fn restart(
    shared: &Arc<Shared>,
    tap: &mut Tap,
    entries: &[Entry],
    mut resumption: Option<Resumption>,
) -> bool {
    let mut tracker = Tracker::default();
    for Entry { about, wire, kind } in entries {
        let Kind::Own { reading, began, .. } = kind else { continue };
        let resumed =
            resumption.as_mut().map(|resumption| resumption.take(wire).unwrap_or(began.clone()));
        let now = resumed.is_none().then(|| shared.cursor_since(began));
        tap.listen(
            shared,
            (&about.id, wire),
            reading,
            (resumed.map_or(Start::Now, Start::Cursor), now),
        );
        tracker.add(&tap.listening[&about.id].listener);
        if let Some(time) = tap.listening[&about.id].begins_now() {
            // At the limit of adverts, clocks that agree still lose nothing.
            let _ = shared.advertise_clock(wire, time);
        }
    }
    tap.tracker = Arc::new(Mutex::new(tracker));
    tap.unused = resumption.unwrap_or_default().rest(entries.is_empty());
    !tap.unused.is_empty()
}

//! What feeds a client's streams: its subscriptions, and for each stream a mailbox with their listeners.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use mesh_event::delivery::Item;
use mesh_event::{Confirmation, Cursor, Start};
use mesh_group::{MemberReader, Membership, PreparedJoin};
use mesh_pubsub::{ResolvedSubscribe, Subscribe};
use mesh_realm::{Advert, AdvertGuard, Error};
use mesh_router::{Listener, ListenerGuard, ListenerKind, Mailbox, MailboxReceiver};
use mesh_rt::HashMap;
use mesh_store::Store;
use mesh_wire::Pattern;
use parking_lot::Mutex;

use super::bookmark::Resumption;
use super::tracker::Tracker;

/// One of a [`Session`](crate::Session)'s subscriptions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionSubscription {
    /// Identifies it among the session's subscriptions.
    pub id: String,
    /// What was subscribed to.
    pub pattern: Pattern,
    /// The other realm that it reads, or the pattern of several.
    pub realm: Option<String>,
    /// The group that it shares its events with.
    pub group: Option<String>,
}

/// A subscription that is in force.
pub(super) struct Entry {
    pub(super) about: SessionSubscription,
    /// Its pattern on the wire.
    wire: Pattern,
    source: Source,
}

enum Source {
    Listener { kind: ListenerKind, began: Cursor, _advert: AdvertGuard },
    Group(Membership),
}

impl Entry {
    /// Where it began, if it is in a group.
    pub(super) fn group_cursor(&self) -> Option<Cursor> {
        if let Source::Group(membership) = &self.source { Some(membership.cursor()) } else { None }
    }
}

/// A subscription that has been checked, and has done all the waiting that comes before it is put in force.
pub(super) struct Prepared {
    request: ResolvedSubscribe,
    member: Option<PreparedJoin>,
    /// The present position, if it begins now and is not in a group.
    now: Option<Cursor>,
}

impl Prepared {
    pub(super) async fn new(request: Subscribe) -> Result<Self, Error> {
        let request = request.resolve().await?;
        let ResolvedSubscribe { pubsub, wire, start, group, .. } = &request;
        let (mut member, mut now) = (None, None);
        match group {
            Some(name) => {
                member = Some(
                    pubsub.groups().prepare_join(pubsub.handle(), wire, name, start.clone()).await,
                );
            }
            None => now = pubsub.store().cursor_if_now(start, std::slice::from_ref(wire)).await,
        }
        Ok(Self { request, member, now })
    }

    pub(super) fn pubsub(&self) -> &mesh_pubsub::PubSub {
        &self.request.pubsub
    }

    /// Puts the subscription in force on each of `feeds`. The future waits for the other nodes to confirm.
    pub(super) fn attach(
        self,
        feeds: &mut [Feed],
    ) -> Result<(Entry, impl Future<Output = Result<Confirmation, Error>> + use<>), Error> {
        let Self { request, member, now } = self;
        let ResolvedSubscribe { pubsub, pattern, wire, start, group, realm, .. } = request;
        let about = SessionSubscription {
            id: format!("{:016x}", rand::random::<u64>()),
            pattern,
            realm,
            group,
        };
        if let Some(member) = member {
            let (membership, confirmed) = member.join()?;
            feeds.iter().for_each(|feed| feed.groups.lock().add(&about.id, membership.reader()));
            return Ok((
                Entry { about, wire, source: Source::Group(membership) },
                confirmed.left_future(),
            ));
        }
        let context = pubsub.handle().context();
        let advert = context.advertise(Advert::subscription(wire.clone()))?;
        let kind = ListenerKind::Subscriber(pubsub.handle().actor().clone());
        for feed in feeds.iter_mut() {
            let start = feed.unclaimed.take(&wire).map_or_else(|| start.clone(), Start::Cursor);
            let listener = feed.listen(&about.id, &wire, &kind, start, now.clone());
            feed.tracker.lock().add(&listener);
        }
        let confirmed = advert
            .confirmed_since((start == Start::Now).then(|| context.clock().mark()))
            .inspect_err(|_| feeds.iter_mut().for_each(|feed| feed.remove(&about.id)))?;
        let began = now.unwrap_or_else(|| start.into_cursor(0));
        let source = Source::Listener { kind, began, _advert: advert };
        Ok((Entry { about, wire, source }, confirmed.right_future()))
    }
}

/// The sending side of one stream.
pub(super) struct Feed {
    store: Arc<Store>,
    pub(super) mailbox: Arc<Mailbox>,
    /// By the id of their subscription.
    listeners: HashMap<String, ListenerGuard>,
    pub(super) tracker: Arc<Mutex<Tracker>>,
    pub(super) groups: Arc<Mutex<GroupReaders>>,
    /// Where the stream was asked to resume subscriptions that the client has not made yet.
    unclaimed: Resumption,
}

impl Feed {
    /// Makes a feed that reads the groups among `entries`. Call [`restart`](Self::restart) for the others.
    pub(super) fn open(store: &Arc<Store>, entries: &[Entry]) -> (Self, MailboxReceiver) {
        let (receiver, mut groups) = (store.router().open_mailbox(), GroupReaders::default());
        for entry in entries {
            if let Source::Group(membership) = &entry.source {
                groups.add(&entry.about.id, membership.reader());
            }
        }
        let feed = Self {
            store: store.clone(),
            mailbox: receiver.mailbox().clone(),
            listeners: HashMap::default(),
            tracker: Arc::default(),
            groups: Arc::new(Mutex::new(groups)),
            unclaimed: Resumption::default(),
        };
        (feed, receiver)
    }

    /// An earlier listener of the subscription `id` is removed only after the new one is in place, so that no
    /// event falls between the two.
    fn listen(
        &mut self,
        id: &str,
        wire: &Pattern,
        kind: &ListenerKind,
        start: Start,
        now: Option<Cursor>,
    ) -> Arc<Listener> {
        let listener = Listener::new(vec![wire.clone()], self.mailbox.clone(), kind.clone());
        let guard = self.store.listen(listener, start, now);
        self.store.replay(&guard);
        let listener = guard.listener().clone();
        self.listeners.insert(id.into(), guard);
        listener
    }

    pub(super) fn remove(&mut self, id: &str) {
        if let Some(guard) = self.listeners.remove(id) {
            self.tracker.lock().remove(guard.listener());
        }
        self.groups.lock().remove(id);
    }

    /// Reads the stored events of `entries` again from `resumption`, or else from now. Returns whether part of
    /// the resumption is for subscriptions that are not among them.
    pub(super) fn restart(
        &mut self,
        entries: &[Entry],
        mut resumption: Option<Resumption>,
    ) -> bool {
        let mut tracker = Tracker::default();
        for Entry { about, wire, source } in entries {
            let Source::Listener { kind, began, .. } = source else { continue };
            let resumed =
                resumption.as_mut().map(|it| it.take(wire).unwrap_or_else(|| began.clone()));
            let now = resumed.is_none().then(|| self.store.cursor_since(began));
            let listener =
                self.listen(&about.id, wire, kind, resumed.map_or(Start::Now, Start::Cursor), now);
            tracker.add(&listener);
            if let Some(time) = listener.begins_now() {
                // This fails only at the limit of adverts, and nodes whose clocks agree still lose nothing.
                let _ = self.store.router().context().advertise_clock(wire, time);
            }
        }
        self.tracker = Arc::new(Mutex::new(tracker));
        self.unclaimed = resumption.unwrap_or_default().remainder(entries.is_empty());
        !self.unclaimed.is_empty()
    }
}

/// A stream's readers of groups, each with the id of its subscription.
#[derive(Default)]
pub(super) struct GroupReaders {
    readers: Vec<(String, MemberReader)>,
    /// Wakes the stream when a reader is added.
    waker: Option<Waker>,
}

impl GroupReaders {
    fn add(&mut self, id: &str, reader: MemberReader) {
        self.readers.push((id.into(), reader));
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn remove(&mut self, id: &str) {
        self.readers.retain(|(other, _)| other != id);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }

    /// Polls the readers in turn. Returns `None` once the node has closed.
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let mut is_closed = false;
        for at in 0..self.readers.len() {
            match self.readers[at].1.poll_next(cx) {
                Poll::Ready(Some(item)) => {
                    self.readers.rotate_left(at + 1);
                    return Poll::Ready(Some(item));
                }
                Poll::Ready(None) => is_closed = true,
                Poll::Pending => {}
            }
        }
        self.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        if is_closed { Poll::Ready(None) } else { Poll::Pending }
    }

    /// Gives back to their groups the events that the readers hold.
    pub(super) fn release(&mut self) {
        self.readers.iter_mut().for_each(|(_, reader)| reader.release());
    }
}

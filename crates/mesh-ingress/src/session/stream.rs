//! The stream of events that a client reads, whatever its protocol.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::Stream;
use mesh_auth::Action;
use mesh_event::delivery::Item;
use mesh_event::{Cursor, Event, Gap};
use mesh_pubsub::PubSub;
use mesh_router::MailboxReceiver;
use mesh_store::Store;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::feed::{Entry, Feed, GroupReaders};
use super::tracker::Tracker;

/// A time up to which all stored events have reached the mailbox, and the tracker's count of added
/// subscriptions when that time was found.
type Watermark = Arc<Mutex<Option<(u64, u64)>>>;

/// Is given the stream's mailbox when the stream is dropped.
pub(super) type OnDrop = Box<dyn FnOnce(MailboxReceiver) + Send + Sync>;

/// The events of a client's subscriptions, each once. It ends when the node shuts down.
///
/// It follows its position among the stored events, so that the client can resume at any node. A protocol whose
/// streams have one subscription sends the [`cursor`](Self::cursor), and any other the [`bookmark`](Self::bookmark).
pub struct EventStream {
    pubsub: PubSub,
    /// It is taken only on drop.
    receiver: Option<MailboxReceiver>,
    tracker: Arc<Mutex<Tracker>>,
    /// `None` if the stream has no group and can never get one.
    groups: Option<Arc<Mutex<GroupReaders>>>,
    /// A gap to yield before anything else.
    first: Option<Gap>,
    /// It alternates, so that neither the groups nor the mailbox starve the other.
    groups_first: bool,
    /// The task that finds watermarks, once bookmarks need them.
    watermarks: Option<(Watermark, AbortOnDropHandle<()>)>,
    owner: Owner,
}

enum Owner {
    /// A session has the subscriptions. Another credential of the client may have made them, with other rights.
    Session(Option<OnDrop>),
    /// The stream has one subscription of its own.
    Stream(Box<(Feed, Entry)>),
}

impl EventStream {
    /// A stream of a session's subscriptions.
    pub(super) fn of_session(
        pubsub: PubSub,
        feed: &Feed,
        receiver: MailboxReceiver,
        first: Option<Gap>,
        on_drop: OnDrop,
    ) -> Self {
        Self {
            pubsub,
            receiver: Some(receiver),
            tracker: feed.tracker.clone(),
            groups: Some(feed.groups.clone()),
            first,
            groups_first: false,
            watermarks: None,
            owner: Owner::Session(Some(on_drop)),
        }
    }

    /// A stream that keeps its only subscription in force.
    pub(super) fn of_subscription(
        pubsub: PubSub,
        feed: Feed,
        receiver: MailboxReceiver,
        entry: Entry,
    ) -> Self {
        feed.tracker.lock().disable_bookmarks();
        Self {
            pubsub,
            receiver: Some(receiver),
            tracker: feed.tracker.clone(),
            groups: entry.about.group.is_some().then(|| feed.groups.clone()),
            first: None,
            groups_first: false,
            watermarks: None,
            owner: Owner::Stream(Box::new((feed, entry))),
        }
    }

    /// The position of a [session's](crate::Session::stream) stream after the last item that it has yielded. It
    /// has under 1,000 characters, which are safe in a URL or a header.
    ///
    /// A stream that starts there misses no stored event. It repeats none either, unless the session has over 32
    /// subscriptions and origins between them and the node does not know this stream.
    pub fn bookmark(&self) -> String {
        self.tracker.lock().bookmark()
    }

    /// The position of a stream with [one subscription](Self::subscribe) after the last item that it has
    /// yielded. A subscription that starts there, at any node, gets every stored event that this one has not. In a
    /// group it stays where the member began.
    pub fn cursor(&self) -> Cursor {
        let of_group = match &self.owner {
            Owner::Stream(own) => own.1.group_cursor(),
            Owner::Session(_) => None,
        };
        of_group.or_else(|| self.tracker.lock().first_cursor().cloned()).unwrap_or_default()
    }

    /// Whether any of its subscriptions is in a group.
    pub fn has_groups(&self) -> bool {
        self.groups.as_ref().is_some_and(|groups| !groups.lock().is_empty())
    }

    fn may_show(&self, item: &Item) -> bool {
        item.as_ref().map_or(true, |event| {
            self.pubsub.handle().actor().allows(Action::Subscribe, event.wire())
        })
    }

    fn next_of_groups(&mut self, cx: &mut Context<'_>) -> Option<Item> {
        loop {
            let Poll::Ready(item) = self.groups.as_ref()?.lock().poll_next(cx) else { return None };
            match item {
                Some(Ok(event)) if !self.tracker.lock().is_first_copy(&event) => {}
                Some(item) if !self.may_show(&item) => {}
                Some(item) => return Some(item),
                None => {
                    // The stream then ends once the mailbox is empty.
                    self.receiver.as_ref()?.mailbox().close();
                    return None;
                }
            }
        }
    }

    #[inline]
    fn poll_mailbox(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let Some(receiver) = &mut self.receiver else { return Poll::Ready(None) };
        loop {
            // The watermark is read first, so that an empty mailbox proves that all events up to it have been read.
            let watermark = self.watermarks.as_ref().and_then(|(watermark, _)| *watermark.lock());
            let item = receiver.poll_next(cx);
            let mut tracker = self.tracker.lock();
            if self.watermarks.is_none() && tracker.needs_watermark() {
                self.watermarks = Some(spawn_watermarks(&self.pubsub, &self.tracker));
            }
            match (&item, watermark) {
                (Poll::Ready(Some(Ok(event))), _) if !tracker.read(event) => continue,
                (Poll::Pending, Some((time, additions))) if receiver.is_empty() => {
                    tracker.raise_watermark(time, additions);
                }
                _ => {}
            }
            return item;
        }
    }

    #[inline]
    fn poll_listeners(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        loop {
            match ready!(self.poll_mailbox(cx)) {
                Some(item) if matches!(self.owner, Owner::Session(_)) && !self.may_show(&item) => {}
                item => return Poll::Ready(item),
            }
        }
    }
}

#[cold]
fn spawn_watermarks(
    pubsub: &PubSub,
    tracker: &Arc<Mutex<Tracker>>,
) -> (Watermark, AbortOnDropHandle<()>) {
    let (watermark, linger) = (Watermark::default(), pubsub.config().client_linger);
    let task = find_watermarks(pubsub.store().clone(), linger, tracker.clone(), watermark.clone());
    (watermark, AbortOnDropHandle::new(pubsub.handle().context().runtime().spawn(task)))
}

/// Each round sets the nodes' clocks past a time, and the next shows that all events up to it have been queued.
async fn find_watermarks(
    store: Arc<Store>,
    linger: Duration,
    tracker: Arc<Mutex<Tracker>>,
    watermark: Watermark,
) {
    let mut announced = None;
    loop {
        let scope = tracker.lock().scope();
        let round = store.await_queued(&scope.listeners, scope.watermark);
        let queued = timeout(linger.max(Duration::from_secs(60)), round).await.ok().flatten();
        if let Some(time) = std::mem::replace(&mut announced, queued).filter(|_| queued.is_some()) {
            *watermark.lock() = Some((time, scope.additions));
        }
        sleep(linger / 6).await;
    }
}

impl Stream for EventStream {
    type Item = Result<Event, Gap>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Some(gap) = this.first.take() {
            return Poll::Ready(Some(Err(gap)));
        } else if this.groups.is_none() {
            return this.poll_listeners(cx);
        }
        this.groups_first = !this.groups_first;
        if let Some(item) = this.groups_first.then(|| this.next_of_groups(cx)).flatten() {
            return Poll::Ready(Some(item));
        }
        match this.poll_listeners(cx) {
            Poll::Pending if !this.groups_first => {
                this.next_of_groups(cx).map_or(Poll::Pending, |item| Poll::Ready(Some(item)))
            }
            other => other,
        }
    }
}

impl Drop for EventStream {
    fn drop(&mut self) {
        self.groups.iter().for_each(|groups| groups.lock().release());
        if let Owner::Session(on_drop) = &mut self.owner
            && let Some((on_drop, receiver)) = on_drop.take().zip(self.receiver.take())
        {
            on_drop(receiver);
        }
    }
}

impl fmt::Debug for EventStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStream")
            .field("actor", self.pubsub.handle().actor())
            .finish_non_exhaustive()
    }
}

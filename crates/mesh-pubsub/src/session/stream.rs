//! One open stream of a session.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use mesh_auth::Action;
use mesh_event::delivery::Item;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::tracker::Tracker;
use super::{Session, Sessions};
use mesh_event::{Event, Gap};
use mesh_group::MemberReader;
use mesh_router::MailboxReceiver;

/// A stream's readers of groups, by the id of their subscription.
#[derive(Default)]
pub(super) struct GroupReaders {
    list: Vec<(String, MemberReader)>,
    /// The stream, to tell it of a new reader.
    waker: Option<Waker>,
}

impl GroupReaders {
    pub(super) fn add(&mut self, id: &str, reader: MemberReader) {
        self.list.push((id.into(), reader));
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn remove(&mut self, id: &str) {
        self.list.retain(|(other, _)| other != id);
    }

    /// The readers take turns.
    fn next(&mut self, cx: &mut Context<'_>) -> Option<Item> {
        for at in 0..self.list.len() {
            if let Poll::Ready(Some(item)) = self.list[at].1.poll_next(cx) {
                self.list.rotate_left(at + 1);
                return Some(item);
            }
        }
        self.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        None
    }
}

/// A time up to which all is in the mailbox, and the lanes that this holds for.
type Candidate = Arc<Mutex<Option<(u64, u64)>>>;

/// The events of all of a [`Session`]'s subscriptions. It ends when the node shuts down.
pub struct SessionStream {
    session: Session,
    /// Taken only on drop.
    reader: Option<MailboxReceiver>,
    tracker: Arc<Mutex<Tracker>>,
    group_readers: Arc<Mutex<GroupReaders>>,
    first: Option<Gap>,
    /// Alternates, so that neither groups nor the mailbox starve the other.
    groups_first: bool,
    /// Runs once bookmarks need a watermark.
    watermarks: Option<(Candidate, AbortOnDropHandle<()>)>,
}

impl SessionStream {
    pub(super) fn new(
        session: Session,
        reader: MailboxReceiver,
        tracker: Arc<Mutex<Tracker>>,
        group_readers: Arc<Mutex<GroupReaders>>,
        first: Option<Gap>,
    ) -> Self {
        Self {
            session,
            reader: Some(reader),
            tracker,
            group_readers,
            first,
            groups_first: false,
            watermarks: None,
        }
    }

    /// The place after the last item that this has yielded, in under 1,000 characters that are safe
    /// in a URL or a header.
    ///
    /// A stream that starts there misses no stored event. It repeats none either, unless the session
    /// has over 32 subscriptions and origins between them and this node no longer knows the stream.
    pub fn bookmark(&self) -> String {
        self.tracker.lock().bookmark()
    }

    /// Whether any of its subscriptions is in a group.
    pub fn has_groups(&self) -> bool {
        !self.group_readers.lock().list.is_empty()
    }

    fn next_of_groups(&mut self, cx: &mut Context<'_>) -> Option<Item> {
        loop {
            match self.group_readers.lock().next(cx)? {
                Ok(event) if !self.tracker.lock().is_first_copy(&event) => {}
                item => return Some(item),
            }
        }
    }

    fn poll_mailbox(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let Some(reader) = &mut self.reader else { return Poll::Ready(None) };
        loop {
            // Before looking, so that an empty mailbox shows all up to it to have been read.
            let candidate = self.watermarks.as_ref().and_then(|(candidate, _)| *candidate.lock());
            let item = reader.poll_next(cx);
            let mut tracker = self.tracker.lock();
            if self.watermarks.is_none() && tracker.is_too_long() {
                let (shared, candidate) = (self.session.realm.sessions(), Candidate::default());
                let task = find_watermarks(shared.clone(), self.tracker.clone(), candidate.clone());
                self.watermarks =
                    Some((candidate, AbortOnDropHandle::new(shared.context.runtime().spawn(task))));
            }
            match (&item, candidate) {
                (Poll::Ready(Some(Ok(event))), _) if !tracker.read(event) => continue,
                (Poll::Pending, Some((time, additions))) if reader.is_empty() => {
                    tracker.raise_watermark(time, additions);
                }
                _ => {}
            }
            return item;
        }
    }
}

async fn find_watermarks(
    shared: Arc<Sessions>,
    tracker: Arc<Mutex<Tracker>>,
    candidate: Candidate,
) {
    let (linger, mut announced) = (shared.linger, None);
    loop {
        let scope = tracker.lock().scope();
        let queued = timeout(
            linger.max(std::time::Duration::from_secs(60)),
            shared.store.await_queued(&scope.listeners, scope.watermark),
        )
        .await;
        let queued = queued.ok().flatten();
        if let Some(time) = std::mem::replace(&mut announced, queued).filter(|_| queued.is_some()) {
            *candidate.lock() = Some((time, scope.additions));
        }
        sleep(linger / 6).await;
    }
}

impl Stream for SessionStream {
    type Item = Result<Event, Gap>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Some(gap) = this.first.take() {
            return Poll::Ready(Some(Err(gap)));
        }
        loop {
            this.groups_first = !this.groups_first;
            let early = this.groups_first.then(|| this.next_of_groups(cx)).flatten();
            let item =
                match early.map_or_else(|| this.poll_mailbox(cx), |item| Poll::Ready(Some(item))) {
                    Poll::Pending if !this.groups_first => this
                        .next_of_groups(cx)
                        .map_or(Poll::Pending, |item| Poll::Ready(Some(item))),
                    other => other,
                };
            // Another token of this client, with other rights, may have made the subscriptions.
            match &item {
                Poll::Ready(Some(Ok(event)))
                    if !this.session.realm.actor().allows(Action::Subscribe, event.wire()) => {}
                _ => return item,
            }
        }
    }
}

impl Drop for SessionStream {
    fn drop(&mut self) {
        self.group_readers.lock().list.iter_mut().for_each(|(_, reader)| reader.release());
        self.reader.take().into_iter().for_each(|reader| self.session.stream_ended(reader));
    }
}

impl fmt::Debug for SessionStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionStream").field("client", &self.session.name).finish_non_exhaustive()
    }
}

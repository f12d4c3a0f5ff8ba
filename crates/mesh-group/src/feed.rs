//! Reads a dispatcher's input from this node's router and store, as a subscriber would.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::task::Poll;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_event::{Cursor, Start};
use mesh_log::Source;
use mesh_router::{Listener, ListenerGuard, ListenerKind, MailboxReceiver};
use mesh_store::Store;
use mesh_wire::Pattern;

use crate::batch::BatchItem;
use crate::key::GroupKey;
use crate::progress::Progress;
use crate::progress_store::SharedProgress;
use crate::revisit::{Revisitor, Shared};

/// A dispatcher's listener in the routing table.
pub(crate) struct EventFeed {
    reader: MailboxReceiver,
    listening: ListenerGuard,
    /// Stands in for the group's start, if that is not known.
    pub(crate) since: u64,
}

impl EventFeed {
    /// Starts to listen at the place that `known` gives. The mailbox follows `buffer_limit`.
    pub(crate) fn open(
        store: &Arc<Store>,
        buffer_limit: Arc<AtomicUsize>,
        key: &GroupKey,
        kind: ListenerKind,
        since: u64,
        known: &Progress,
    ) -> Self {
        let reader = store.router().open_limited_mailbox(buffer_limit);
        let start = start_of(store, &kind, known, since);
        let pattern = store.read_pattern(&key.pattern, key.tenant.as_ref());
        let listening = listen(store, vec![pattern], &reader, kind, start);
        Self { reader, listening, since }
    }

    /// Yields the items that the group has not taken, according to `known`. If that gives another place to
    /// start than at [`open`](Self::open), the listener is replaced. Sequences that turn out to have no event
    /// for the group are added to `progress`.
    pub(crate) fn into_stream(
        mut self,
        store: &Arc<Store>,
        known: Progress,
        progress: Arc<SharedProgress>,
    ) -> BoxStream<'static, BatchItem> {
        let Listener { patterns, kind, start, .. } = &*self.listening.listener().clone();
        let wanted = start_of(store, kind, &known, self.since);
        if wanted != *start {
            self.listening = listen(store, patterns.clone(), &self.reader, kind.clone(), wanted);
        }
        let shared = Arc::<Shared>::default();
        let mut revisited = Revisitor {
            store: store.clone(),
            pattern: patterns[0].clone(),
            start: self.listening.listener().start.clone(),
            known: known.clone(),
            progress,
            shared: shared.clone(),
        }
        .into_stream();
        Box::pin(stream::poll_fn(move |cx| {
            while let Poll::Ready(item) = self.reader.poll_next(cx) {
                let Some(item) = item else { return Poll::Ready(None) };
                if item.as_ref().is_err_and(|gap| shared.state.lock().note_gap(gap)) {
                    shared.gap_came.notify_one();
                }
                let Some(event) = item.as_ref().ok().filter(|event| event.offset.is_some()) else {
                    return Poll::Ready(Some(BatchItem { item, span: None }));
                };
                // A stored event with another id was queued for the listener that was replaced above.
                if event.subscription_id != self.listening.listener().id
                    || known.covers(event.log(), event.sequence, event.sequence)
                {
                    continue;
                }
                let source = Source { origin: event.origin(), epoch: event.id().epoch };
                if let span @ Some(_) = shared.state.lock().advance(source, event.sequence) {
                    return Poll::Ready(Some(BatchItem { item, span }));
                }
            }
            revisited.poll_next_unpin(cx)
        }))
    }
}

/// Where a listener begins. `since` stands in for the group's start, if that is not known.
fn start_of(store: &Store, kind: &ListenerKind, known: &Progress, since: u64) -> Cursor {
    let cursor = known.cursor(since);
    if !matches!(kind, ListenerKind::OwnEvents) {
        return cursor;
    }
    let mut own = Cursor::after(cursor.since).with_origin(Some(store.router().context().id()));
    if let Some(log) = store.own_log().filter(|log| known.has_place_in(*log)) {
        own.raise(log, cursor.position(log).min(store.own_tail()));
        // The position replaces the time. The time is 1 and not 0, since with 0 no gap would be reported for
        // what retention has removed.
        own.since = 1;
    }
    own
}

/// Adds a listener, and starts reading the stored events after `start` for it.
fn listen(
    store: &Arc<Store>,
    patterns: Vec<Pattern>,
    reader: &MailboxReceiver,
    kind: ListenerKind,
    start: Cursor,
) -> ListenerGuard {
    let is_own = start.origin.is_some();
    let listening = store.listen(
        Listener::new(patterns, reader.mailbox().clone(), kind),
        Start::Cursor(start),
        None,
    );
    match is_own {
        true => store.read_own_log(),
        false => store.replay(&listening),
    }
    listening
}

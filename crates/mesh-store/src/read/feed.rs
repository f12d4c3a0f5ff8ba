//! The state of a *feed*, which follows one source for all the listeners on this node, so that each event
//! comes here once.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use mesh_event::delivery::EventSubject;
use mesh_log::Source;
use mesh_router::Listener;
use mesh_rt::HashMap;
use mesh_wire::Topic;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::base::node::Base;
use crate::tracking::Holders;
use crate::tracking::{Mode, Tracks};

/// The most catch-up requests that may be under way at once for one source.
const MAX_FETCHES: usize = 8;

/// What the tasks that read one source share.
pub(crate) struct Feed {
    pub(crate) source: Source,
    /// The holders of the source. It is also marked as changed to wake the feed's task for any other reason.
    pub(crate) holders: watch::Sender<Holders>,
    /// Lock this before the routing table.
    pub(crate) state: Mutex<FeedState>,
    pub(crate) fetches: Semaphore,
    /// Cancelling this ends the feed's task and its catch-up tasks.
    pub(crate) closed: CancellationToken,
    /// How often the holders have been updated. `planned` is how many of those updates the task has acted
    /// on.
    pub(crate) updates: AtomicU64,
    pub(crate) planned: AtomicU64,
}

/// Where a feed that was closed goes on.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Resume {
    /// The listeners up to this id have had all up to `through`.
    pub(crate) listeners: u64,
    pub(crate) through: u64,
}

/// A topic's subject, and its listeners with the timestamp after which each takes events.
type Route = (Arc<EventSubject>, Vec<(Arc<Listener>, u64)>);

/// Where the listeners stand in the source, and which of them take each topic.
#[derive(Default)]
pub(crate) struct FeedState {
    pub(crate) tracks: Tracks,
    /// How far the present pull has come.
    pub(crate) pulled: u64,
    /// The version of the table that `tracks` and `routes` agree with.
    pub(crate) version: u64,
    pub(crate) routes: HashMap<Topic, Route>,
    pub(crate) resume: Resume,
}

impl Feed {
    pub(crate) fn new(source: Source, holders: Holders, resume: Resume) -> Arc<Self> {
        Arc::new(Self {
            source,
            holders: watch::Sender::new(holders),
            state: Mutex::new(FeedState { resume, ..FeedState::default() }),
            fetches: Semaphore::new(MAX_FETCHES),
            closed: CancellationToken::new(),
            updates: AtomicU64::new(1),
            planned: AtomicU64::new(0),
        })
    }

    /// Changes what is known of the holders, and wakes the feed's task.
    pub(crate) fn update_holders(&self, change: impl FnOnce(&mut Holders)) {
        self.holders.send_modify(|holders| {
            self.updates.fetch_add(1, SeqCst);
            change(holders);
        });
    }

    /// How far the source is known to go.
    pub(crate) fn end(&self) -> u64 {
        let through = self.holders.borrow().through();
        through.max(self.state.lock().tracks.head())
    }

    /// Closes the feed if no pull is open and every listener has had all events that are known to exist.
    /// Returns where the feed would resume.
    pub(crate) fn close_if_idle(&self, base: &Base) -> Option<Resume> {
        let (through, holders) = (self.end(), self.holders.borrow().clone());
        let is_served = holders.origin_serves(|node| base.storage_nodes.is_live(node));
        let (state, table) = (self.state.lock(), base.router.table());
        let is_done = |listener: &Arc<Listener>| {
            let track = state.tracks.of(listener.id);
            match track.mode {
                Mode::Live | Mode::Waiting => track.at >= through,
                // A listener that is catching up with a live origin may be given more at any moment.
                _ => {
                    track.at == u64::MAX
                        || !is_served && state.tracks.has_queued(listener.id, through)
                }
            }
        };
        let mut admitted =
            table.all_listeners().take_while(|it| it.id <= state.tracks.last_admitted());
        let is_idle = self.updates.load(SeqCst) == self.planned.load(SeqCst)
            && !state.tracks.is_pulling()
            && admitted.all(is_done);
        is_idle.then(|| {
            self.closed.cancel();
            Resume { listeners: state.tracks.last_admitted(), through }
        })
    }
}

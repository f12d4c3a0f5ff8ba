//! Putting a listener in the routing table with its place among stored events.

use std::sync::Arc;

use mesh_event::{Cursor, Start};
use mesh_router::{Listener, ListenerGuard, ListenerKind};

use crate::store::Store;

impl Store {
    /// Puts `listener` in the routing table, to get stored events from `start` as well as live ones.
    ///
    /// If `start` is [`Start::Now`], it begins at `now`, which comes from [`cursor_if_now`](Self::cursor_if_now).
    /// Without that it begins at this node's own time. Otherwise, call [`replay`](Self::replay) next.
    pub fn listen(
        &self,
        mut listener: Listener,
        start: Start,
        now: Option<Cursor>,
    ) -> ListenerGuard {
        listener.seeks_oldest = match (&start, &listener.kind) {
            (Start::Cursor(cursor), ListenerKind::OwnEvents) => cursor.since == 0,
            _ => start == Start::Beginning,
        };
        listener.replays = start != Start::Now;
        listener.start = match listener.replays {
            true => start.into_cursor(0),
            false => now.unwrap_or_else(|| self.cursor_since(&Cursor::default())),
        };
        // Gateways and groups keep a place in each log, and have no use for one order across the logs.
        if !(listener.replays && matches!(listener.kind, ListenerKind::Subscriber(_))) {
            let _ = listener.merged.set(Default::default());
        }
        self.router.listen(listener)
    }

    /// Starts to find and deliver the history that a listener has asked for, if it has asked for any.
    pub fn replay(self: &Arc<Self>, guard: &ListenerGuard) {
        if guard.listener().replays {
            self.context.spawn(self.clone().find_history(guard.listener().clone()));
        }
    }
}

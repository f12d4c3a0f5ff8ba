//! Gives a listener its place among the stored events.

use mesh_event::{Cursor, Start};
use mesh_router::{Listener, ListenerGuard, ListenerKind};

use crate::base::start::cursor_by_time;
use crate::read::feeds::Feeds;
use crate::wire::protocol::key_of;

/// Puts `listener` in the routing table, to get stored events from `start` as well as live ones.
/// See [`Store::listen`](crate::Store::listen).
pub(crate) fn listen(
    feeds: &Feeds,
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
        false => now.unwrap_or_else(|| cursor_since(feeds, &Cursor::default())),
    };
    // Gateways and groups keep a place in each log, and have no use for one order across the logs.
    if !(listener.replays && matches!(listener.kind, ListenerKind::Subscriber(_))) {
        let _ = listener.merged.set(Default::default());
    }
    feeds.base.router.listen(listener)
}

/// The place that a subscription which began at `began`, and is still being fed, has come to.
pub(crate) fn cursor_since(feeds: &Feeds, began: &Cursor) -> Cursor {
    let mut cursor = cursor_by_time(&feeds.base);
    if let Some(own) = feeds.base.storage.as_ref().map(|storage| &storage.own)
        && own.last_timestamp() > cursor.since
    {
        cursor.pin(key_of(own.source()), feeds.base.own_tail());
    }
    let listed = began.is_pinned().then(|| feeds.ends());
    for (source, through) in listed.into_iter().flatten() {
        if began.position(key_of(source)) > 0 {
            cursor.pin(key_of(source), through.max(began.position(key_of(source))));
        }
    }
    cursor
}

//! Translates the time at which a reader starts into the time of each log's own clock.

use std::time::Duration;

use mesh_event::Cursor;
use mesh_log::Source;
use mesh_router::Listener;

use crate::base::eligibility::read_pattern;
use crate::base::node::Base;
use crate::wire::protocol::{Want, key_of};

/// Returns a cursor at the present moment, with no position in any log.
pub(crate) fn cursor_by_time(base: &Base) -> Cursor {
    let clock = &base.clock;
    let since = clock.skews().common_time(clock.physical());
    clock.observe(since);
    Cursor::at_moment(since)
}

/// The timestamp after which a reader at `cursor` wants the events of `source`.
pub(crate) fn since_in(base: &Base, cursor: &Cursor, source: &Source) -> u64 {
    since_at_age(base, cursor, Duration::ZERO, source)
}

/// The timestamp after which `listener` wants the events of `source`.
pub(crate) fn since_of(base: &Base, listener: &Listener, source: &Source) -> u64 {
    since_at_age(base, &listener.start, listener.created.elapsed(), source)
}

fn since_at_age(base: &Base, cursor: &Cursor, age: Duration, source: &Source) -> u64 {
    let clock = &base.clock;
    match cursor.position(key_of(*source)) {
        0 if cursor.is_moment() => {
            clock.skews().translate(source, cursor.since, age, clock.physical())
        }
        0 => cursor.since,
        _ => 0,
    }
}

/// What `listener` wants of `source` after `position`.
pub(crate) fn wants_of(
    base: &Base,
    listener: &Listener,
    source: &Source,
    position: u64,
) -> impl Iterator<Item = Want> + use<> {
    let since = since_of(base, listener, source);
    let patterns = listener.patterns.iter().map(|it| read_pattern(base, it, listener.tenant()));
    let patterns: Vec<_> = patterns.collect();
    patterns.into_iter().map(move |pattern| Want { pattern, after: position, since })
}

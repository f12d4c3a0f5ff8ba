//! A deleted key stays deleted, through whichever nodes it was set and deleted.

use std::collections::BTreeMap;

use super::{Excuse, Facts, Findings};
use crate::history::{FaultKind, KEEP_TOMBSTONES};

/// Whether compaction may remove an event, because it is a deletion or its key was written again.
pub(super) fn may_be_compacted(facts: &Facts, number: usize) -> bool {
    let event = &facts.publishes[number];
    let (Some(_), Some((_, receipt))) = (&event.key, event.acknowledged()) else { return false };
    let replaces = |(other_number, other): (usize, &crate::history::Publish)| {
        let is_later = |later: &mesh_node::Receipt| {
            later.timestamp >= receipt.timestamp
                || later.id.origin == receipt.id.origin && later.id > receipt.id
        };
        other_number != number
            && other.key == event.key
            && other.acknowledged().is_none_or(|(_, it)| other.retried || is_later(it))
    };
    event.is_deletion || facts.events().any(replaces)
}

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for reader in facts.readers.iter().filter(|reader| reader.is_final()) {
        // The newest event of each key that the reader got, as its timestamp and its number.
        let mut newest = BTreeMap::new();
        for (.., delivery) in reader.events() {
            if let Some((number, event)) = facts.published(delivery)
                && let Some(key) = &event.key
            {
                let held = newest.entry(key).or_insert((0, number));
                *held = (delivery.timestamp, number).max(*held);
            }
        }
        for (number, deletion) in facts.events().filter(|(_, event)| event.is_deletion) {
            let held = deletion.key.as_ref().and_then(|key| newest.get(key));
            let (Some(&(timestamp, value)), Some((deleted, receipt))) =
                (held, deletion.acknowledged())
            else {
                continue;
            };
            // A wrong clock can stamp a later value lower. It stays if it follows the tombstone in one log, or
            // comes when the tombstone can have gone.
            let event = &facts.publishes[value];
            let came_later = event.began > deleted && facts.origin(event) == facts.origin(deletion)
                || event.began > deletion.began + KEEP_TOMBSTONES;
            // A subscription shows only the first copy of a value that the SDK has sent again.
            let timestamp =
                event.acknowledged().map_or(timestamp, |(_, it)| it.timestamp.max(timestamp));
            if timestamp < receipt.timestamp && !facts.publishes[value].is_deletion && !came_later {
                let restored = facts.had(|fault| {
                    fault.kind == FaultKind::RestoredBackup && fault.from >= deletion.began
                });
                let excuse = (restored.then_some(Excuse::KeyFromBackup))
                    .or(facts.may_be_lost(number).then_some(Excuse::AllCopiesDestroyed));
                findings.fail_unless(excuse, "a deleted key stays deleted", || {
                    let [value, deletion] =
                        [value, number].map(|number| facts.describe_event(number));
                    format!(
                        "{} has {value}, which {deletion} deleted",
                        facts.describe_reader(reader)
                    )
                });
            }
        }
    }
}

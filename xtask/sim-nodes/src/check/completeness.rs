//! Nothing that was acknowledged is lost while a copy survives, and each loss shows as a gap.

use std::collections::BTreeSet;

use mesh_node::{Gap, GapCause};

use super::{Excuse, Facts, Findings, keys};
use crate::history::{
    DiskImage, Expect, Fault, FaultKind, Item, Moment, Publish, Reader, Reading, Time,
};

pub(super) const KEPT: &str = "nothing acknowledged is lost while a copy survives";
pub(super) const SHOWN: &str = "each loss shows as a gap";

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for (number, event) in facts.events() {
        if facts.is_settled(event.began)
            && matches!(event.expect, Expect::Kept | Expect::Evictable)
            && event.acknowledged().is_none()
        {
            findings.fail(
                "all works once healed",
                format!("{} ended with {:?}", facts.describe_event(number), event.outcome),
            );
        }
    }
    for reader in facts.readers.iter().filter(|reader| !facts.is_gone(reader.host)) {
        match reader.reading {
            Reading::Member(_) => {}
            Reading::FromNow => {
                let subscribed =
                    reader.items.iter().find(|(_, item)| matches!(item, Item::Subscribed { .. }));
                check_reader(facts, reader, subscribed.map_or(Time::ZERO, |(at, _)| *at), findings);
            }
            _ => check_reader(facts, reader, Time::ZERO, findings),
        }
    }
}

/// The stored events from `since` on that `reader` should get, unless a later one replaced them.
pub(super) fn wanted<'a>(
    facts: &'a Facts,
    reader: &'a Reader,
    since: Time,
) -> impl Iterator<Item = (usize, &'a Publish)> {
    facts.events().filter(move |(number, event)| {
        event.is_stored()
            && event.acknowledged().is_some()
            && event.began >= since
            && (reader.view.sees)(event).is_some()
            && !keys::may_be_compacted(facts, *number)
    })
}

/// Whether `gap`, which came at `at`, can stand for the stored `event`. Once all is healed, only retention may
/// keep an event from a reader.
pub(super) fn covers(facts: &Facts, at: Time, gap: &Gap, event: &Publish) -> bool {
    // An origin behind a gateway has another id, which a client cannot trace back.
    let origin = gap.origin.and_then(|origin| facts.host_of(origin));
    origin.is_none_or(|origin| facts.origin(event) == Some(origin))
        && at >= event.began
        && match gap.cause {
            GapCause::Retention => event.expect == Expect::Evictable,
            GapCause::Damage | GapCause::Unavailable | GapCause::Resume => {
                !facts.is_settled(event.began)
            }
            _ => false,
        }
}

/// Why no gap shows that `event` is missing.
pub(super) fn unnoticed(facts: &Facts, number: usize) -> Option<Excuse> {
    let event = &facts.publishes[number];
    let is_lost = !facts.readable.contains(&number) && facts.may_be_lost(number);
    (is_lost && !facts.was_known(event)).then_some(Excuse::LossUnknownToOthers)
}

/// The same for an event that was lost while `reader` went past it, and that a restored backup has brought back.
fn unnoticed_until_restored(facts: &Facts, reader: &Reader, number: usize) -> Option<Excuse> {
    let event = &facts.publishes[number];
    let brought_back = |fault: &Fault| {
        let has_it = |disk: &DiskImage| {
            (Some(disk.host), disk.moment) == (fault.host, Moment::End)
                && disk.marks.contains_key(&number)
        };
        let lost_since = |backup| {
            facts.had(|loss| {
                loss.host == facts.origin(event)
                    && loss.kind.destroys_data()
                    && (backup..fault.from).contains(&loss.from)
            })
        };
        fault.backup_from.is_some_and(|backup| backup >= event.began && lost_since(backup))
            && facts.disks.iter().any(has_it)
            && reader.items.first().is_some_and(|(at, _)| *at < fault.until)
    };
    (facts.had(brought_back) && facts.may_be_lost(number) && !facts.was_known(event))
        .then_some(Excuse::LossUnknownToOthers)
}

fn check_reader(facts: &Facts, reader: &Reader, since: Time, findings: &mut Findings) {
    let got: BTreeSet<_> = reader.events().filter_map(|(.., event)| event.number).collect();
    for (number, event) in wanted(facts, reader, since).filter(|(number, _)| !got.contains(number))
    {
        let lacks =
            || format!("{} lacks {}", facts.describe_reader(reader), facts.describe_event(number));
        // A reader that asks for the oldest event that is kept has not missed what was removed before.
        let is_reading =
            |(at, item): &(Time, Item)| matches!(item, Item::Event(_)) && *at < event.began;
        if event.expect == Expect::Evictable
            && (reader.is_final() || !reader.items.iter().any(is_reading))
        {
            continue;
        }
        if reader.is_final() {
            let copy = facts
                .intact_copy(number)
                .or(facts.readable.contains(&number).then(|| "another replay".into()));
            let excuse =
                (copy.is_none() && facts.may_be_lost(number)).then_some(Excuse::AllCopiesDestroyed);
            findings.fail_unless(excuse, KEPT, || format!("{}, which is in {copy:?}", lacks()));
        }
        let limit = latest_place_of_gap(facts, reader, event);
        if !reader.gaps().any(|(index, at, gap)| index < limit && covers(facts, at, gap, event)) {
            let excuse = unnoticed(facts, number)
                .or_else(|| unnoticed_until_restored(facts, reader, number));
            findings.fail_unless(excuse, SHOWN, lacks);
        }
    }
}

/// A subscriber is told of a gap before it gets a later event of the same log. Only a log that went back
/// in time can be found to lack events afterwards.
fn latest_place_of_gap(facts: &Facts, reader: &Reader, event: &Publish) -> usize {
    let went_back = facts.had(|fault| {
        matches!(fault.kind, FaultKind::RestoredBackup | FaultKind::FlippedBit)
            && fault.host == facts.origin(event)
    });
    let missing = event.acknowledged().map(|(_, receipt)| receipt.id).filter(|_| !went_back);
    let mut later = reader.events().filter(|(.., other)| {
        missing.is_some_and(|id| {
            (other.id.origin, other.id.epoch) == (id.origin, id.epoch)
                && other.id.sequence > id.sequence
        })
    });
    later.next().map_or(usize::MAX, |(index, ..)| index)
}

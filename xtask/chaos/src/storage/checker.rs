//! Holds what a reader got against what the publishers were told.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Display};
use std::hash::Hash;
use std::ops::Range;

use anyhow::{Result, ensure};

/// There is one publisher for each node.
pub(super) const PUBLISHERS: usize = 4;
const PAYLOAD_SIZE: usize = 64;

/// A number for each publisher.
pub(super) type Marks = [usize; PUBLISHERS];

/// Names an event by its publisher, counted from 0, and its place among that publisher's events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) publisher: usize,
    pub(super) number: usize,
}

impl Key {
    pub(super) fn payload(self) -> String {
        format!("{:.<PAYLOAD_SIZE$}", self.to_string())
    }

    fn parse(payload: &str) -> Option<Self> {
        let (node, number) = payload.trim_end_matches('.').strip_prefix('n')?.split_once('-')?;
        let publisher = node.parse::<usize>().ok()?.checked_sub(1).filter(|it| *it < PUBLISHERS)?;
        let number = number.parse::<u32>().ok()? as usize;
        (payload.len() == PAYLOAD_SIZE).then_some(Self { publisher, number })
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n{}-{}", self.publisher + 1, self.number)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Outcome<Id> {
    /// It is under way or has failed, so it may or may not be stored.
    InDoubt,
    /// A queue's messages have no id.
    Acknowledged(Option<Id>),
}

/// What became of each publisher's events, by their numbers.
pub(super) type Sent<Id> = [Vec<Outcome<Id>>; PUBLISHERS];

/// What one reader got, or all the members of a group together.
pub(super) struct Received<Id> {
    pub(super) events: Vec<(Key, Option<Id>)>,
    pub(super) gaps: Vec<String>,
    unreadable: Vec<String>,
}

impl<Id> Default for Received<Id> {
    fn default() -> Self {
        Self { events: Vec::new(), gaps: Vec::new(), unreadable: Vec::new() }
    }
}

impl<Id> Received<Id> {
    pub(super) fn push(&mut self, payload: &str, id: Option<Id>) {
        match Key::parse(payload) {
            Some(key) => self.events.push((key, id)),
            None => self.unreadable.push(payload.into()),
        }
    }
}

/// What a reader was promised.
#[derive(Clone)]
pub(super) struct Promise {
    /// It must have the acknowledged events with these numbers.
    pub(super) due: [Range<usize>; PUBLISHERS],
    /// Events below these numbers were acknowledged before it subscribed from now, and must not come.
    pub(super) not_before: Marks,
    /// Events that had no replica and were rolled back. They may be missing, with a gap.
    pub(super) destroyed: Option<(usize, Range<usize>)>,
    pub(super) once: bool,
    pub(super) in_order: bool,
    /// It began after all had healed, so no gap can be true.
    pub(super) gapless: bool,
}

impl Promise {
    /// That of a subscriber that was there from the start.
    pub(super) fn everything() -> Self {
        Self {
            due: std::array::from_fn(|_| 0..usize::MAX),
            not_before: Marks::default(),
            destroyed: None,
            once: true,
            in_order: true,
            gapless: false,
        }
    }

    /// That of a group's members, or a queue's consumers, under faults.
    pub(super) fn at_least_once() -> Self {
        Self { once: false, in_order: false, ..Self::everything() }
    }

    fn covers(&self, Key { publisher, number }: Key) -> bool {
        let is_destroyed =
            |(of, range): &(usize, Range<usize>)| *of == publisher && range.contains(&number);
        self.due[publisher].contains(&number) && !self.destroyed.as_ref().is_some_and(is_destroyed)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Lost,
    Invented,
    Repeated,
    Reordered,
    TooOld,
    /// One id stands for two events.
    ReusedId,
    /// An event came under another id than its receipt had.
    WrongId,
    FalseGap,
}

/// For each kind of fault, how often it was found and the first case.
#[derive(Default)]
pub(super) struct Findings(BTreeMap<Fault, (usize, String)>);

impl Findings {
    fn note(&mut self, fault: Fault, count: usize, case: impl FnOnce() -> String) {
        self.0.entry(fault).or_insert_with(|| (0, case())).0 += count;
    }

    pub(super) fn into_result(self, reader: &str) -> Result<()> {
        let line = |(fault, (count, case)): (&Fault, &(usize, String))| {
            format!("  {reader}: {fault:?}, {count} times; {case}")
        };
        ensure!(self.0.is_empty(), "{}", self.0.iter().map(line).collect::<Vec<_>>().join("\n"));
        Ok(())
    }
}

/// The runs of acknowledged events that the reader is owed and does not have, as a publisher and numbers.
pub(super) fn missing<Id>(
    sent: &Sent<Id>,
    received: &Received<Id>,
    promise: &Promise,
) -> Vec<(usize, Range<usize>)> {
    let mut seen = sent.each_ref().map(|events| vec![false; events.len()]);
    for (key, _) in &received.events {
        if let Some(seen) = seen[key.publisher].get_mut(key.number) {
            *seen = true;
        }
    }
    let mut runs = Vec::<(usize, Range<usize>)>::new();
    for (publisher, outcomes) in sent.iter().enumerate() {
        for (number, outcome) in outcomes.iter().enumerate() {
            let is_owed = !seen[publisher][number]
                && matches!(outcome, Outcome::Acknowledged(_))
                && promise.covers(Key { publisher, number });
            match runs.last_mut() {
                _ if !is_owed => {}
                Some((of, run)) if *of == publisher && run.end == number => run.end += 1,
                _ => runs.push((publisher, number..number + 1)),
            }
        }
    }
    runs
}

pub(super) fn check<Id: Copy + Eq + Hash + Display>(
    sent: &Sent<Id>,
    received: &Received<Id>,
    promise: &Promise,
) -> Findings {
    let mut findings = Findings::default();
    let lost = missing(sent, received, promise);
    if !lost.is_empty() {
        let show = |(publisher, run): &(usize, Range<usize>)| format!("n{} {run:?}", publisher + 1);
        let first_runs = lost.iter().take(8).map(show).collect::<Vec<_>>().join(", ");
        findings.note(Fault::Lost, lost.iter().map(|(_, run)| run.len()).sum(), || first_runs);
    }
    for payload in &received.unreadable {
        findings.note(Fault::Invented, 1, || format!("{payload:.80?}"));
    }
    if promise.gapless && promise.destroyed.is_none() {
        received.gaps.iter().for_each(|gap| findings.note(Fault::FalseGap, 1, || gap.clone()));
    }

    let mut owners = HashMap::new();
    let mut claim = |findings: &mut Findings, id: Id, key: Key| {
        let owner = *owners.entry(id).or_insert(key);
        if owner != key {
            findings.note(Fault::ReusedId, 1, || format!("{id} is both {owner} and {key}"));
        }
    };
    for (publisher, outcomes) in sent.iter().enumerate() {
        for (number, outcome) in outcomes.iter().enumerate() {
            if let Outcome::Acknowledged(Some(id)) = outcome {
                claim(&mut findings, *id, Key { publisher, number });
            }
        }
    }

    let mut seen = sent.each_ref().map(|events| vec![false; events.len()]);
    let mut latest = [None; PUBLISHERS];
    for &(key @ Key { publisher, number }, id) in &received.events {
        let Some(outcome) = sent[publisher].get(number) else {
            findings.note(Fault::Invented, 1, || key.to_string());
            continue;
        };
        if std::mem::replace(&mut seen[publisher][number], true) {
            if promise.once {
                findings.note(Fault::Repeated, 1, || key.to_string());
            }
            continue;
        }
        match (outcome, id) {
            (Outcome::Acknowledged(Some(told)), Some(id)) if *told == id => {}
            (Outcome::Acknowledged(Some(told)), Some(id)) => {
                findings.note(Fault::WrongId, 1, || format!("{key} was {told}, and came as {id}"));
            }
            (_, Some(id)) => claim(&mut findings, id, key),
            (_, None) => {}
        }
        // A batch that failed may still be stored later, so it has no place in the order.
        if *outcome == Outcome::InDoubt {
            continue;
        }
        if number < promise.not_before[publisher] {
            findings.note(Fault::TooOld, 1, || key.to_string());
        }
        let before = latest[publisher].replace(number);
        if promise.in_order
            && let Some(before) = before.filter(|before| *before > number)
        {
            findings.note(Fault::Reordered, 1, || format!("{key} came after number {before}"));
        }
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Events 0 to 2 of the first publisher are acknowledged with the ids 10 to 12, and 3 is in doubt.
    fn sent() -> Sent<u64> {
        let mut sent = Sent::default();
        sent[0].extend([10, 11, 12].map(|id| Outcome::Acknowledged(Some(id))));
        sent[0].push(Outcome::InDoubt);
        sent
    }

    fn received(events: &[(usize, u64)]) -> Received<u64> {
        let mut received = Received::default();
        for &(number, id) in events {
            received.push(&Key { publisher: 0, number }.payload(), Some(id));
        }
        received
    }

    fn faults(received: &Received<u64>, promise: &Promise) -> Vec<Fault> {
        check(&sent(), received, promise).0.into_keys().collect()
    }

    const SOUND: [(usize, u64); 3] = [(0, 10), (1, 11), (2, 12)];

    #[test]
    fn each_fault_is_caught_and_a_sound_history_passes() {
        type Case = (&'static [(usize, u64)], &'static [Fault]);
        let cases: [Case; 8] = [
            (&SOUND, &[]),
            (&[(0, 10), (3, 13), (1, 11), (2, 12)], &[]),
            (&[(0, 10), (2, 12)], &[Fault::Lost]),
            (&[(0, 10), (1, 11), (2, 12), (4, 14)], &[Fault::Invented]),
            (&[(0, 10), (1, 11), (2, 12), (2, 12)], &[Fault::Repeated]),
            (&[(1, 11), (0, 10), (2, 12)], &[Fault::Reordered]),
            (&[(0, 10), (1, 11), (2, 12), (3, 12)], &[Fault::ReusedId]),
            (&[(0, 10), (1, 11), (2, 13)], &[Fault::WrongId]),
        ];
        for (events, expected) in cases {
            assert_eq!(faults(&received(events), &Promise::everything()), expected, "{events:?}");
        }
        let mut garbled = received(&SOUND);
        garbled.push("n1-1", None);
        assert_eq!(faults(&garbled, &Promise::everything()), [Fault::Invented]);
    }

    #[test]
    fn two_receipts_with_one_id_are_caught_though_no_reader_got_the_second() {
        let mut sent = sent();
        sent[0][3] = Outcome::Acknowledged(Some(12));
        let findings = check(&sent, &received(&SOUND), &Promise::everything());
        assert_eq!(Vec::from_iter(findings.0.into_keys()), [Fault::Lost, Fault::ReusedId]);
    }

    #[test]
    fn a_gap_is_no_excuse_for_a_loss_and_is_false_once_all_has_healed() {
        let healed = Promise { gapless: true, ..Promise::everything() };
        let (mut whole, mut holed) = (received(&SOUND), received(&[(0, 10), (2, 12)]));
        [&mut whole, &mut holed].into_iter().for_each(|it| it.gaps.push("unavailable".into()));
        assert_eq!(faults(&whole, &Promise::everything()), []);
        assert_eq!(faults(&whole, &healed), [Fault::FalseGap]);
        assert_eq!(faults(&holed, &Promise::at_least_once()), [Fault::Lost]);
        assert_eq!(faults(&holed, &Promise { destroyed: Some((0, 1..2)), ..healed.clone() }), []);
        assert_eq!(
            faults(&holed, &Promise { destroyed: Some((0, 0..1)), ..healed }),
            [Fault::Lost]
        );
    }

    #[test]
    fn a_late_subscriber_is_owed_only_what_followed_and_must_not_get_what_preceded() {
        let mut late = Promise { not_before: [1, 0, 0, 0], ..Promise::everything() };
        late.due[0] = 2..4;
        assert_eq!(faults(&received(&SOUND[2..]), &late), []);
        assert_eq!(faults(&received(&SOUND[1..2]), &late), [Fault::Lost]);
        assert_eq!(faults(&received(&SOUND), &late), [Fault::TooOld]);
    }
}

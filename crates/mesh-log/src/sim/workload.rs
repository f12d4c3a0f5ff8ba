//! A seeded workload that records what the log acknowledged, and a check that the log kept it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use mesh_wire::NodeId;

use super::{Disk, Rng, manual, open, pattern, read_all, topic};
use crate::offline::summarise;
use crate::recover::Mode;
use crate::{Config, Log, Mark, NewRecord, Record, Rule, Source};

const PEER: Source = Source { origin: NodeId::from_bytes([2; 32]), epoch: 5 };
const TOPICS: [&str; 6] = ["plain.a", "plain.b", "brief.a", "capped.a", "table.a", "table.a"];
const NEVER: usize = usize::MAX;

macro_rules! ensure {
    ($holds:expr, $($message:tt)*) => {
        if !$holds {
            return Err(format!($($message)*).into());
        }
    };
}

pub(super) type Verdict<T = ()> = Result<T, Box<dyn std::error::Error>>;

pub(super) fn config() -> Config {
    let rules = vec![
        Rule::new(pattern("brief.*")).max_age(Duration::from_micros(150)),
        Rule::new(pattern("capped.*")).max_bytes(400),
        Rule::new(pattern("table.*")).compact(Duration::from_micros(100)),
    ];
    Config { rules, max_bytes: 10 << 10, ..manual() }
}

/// A record, and the disk's step count at each point of its life.
struct Fate {
    /// An own record has its numbers only if it was acknowledged.
    record: Record,
    acknowledged: usize,
    /// The step at which the retention that removed it began.
    removable: usize,
}

#[derive(Default)]
pub(super) struct Promises {
    /// The fate of each record, indexed by the id in its attributes.
    fates: Vec<Fate>,
    /// Each acknowledged mark, with the step at which it was acknowledged.
    marks: Vec<(u64, usize)>,
    pub(super) failures: usize,
}

fn id_of(record: &Record) -> Option<usize> {
    record.attributes.as_deref()?.try_into().ok().map(usize::from_le_bytes)
}

struct Run<'a> {
    disk: &'a Disk,
    rng: Rng,
    clock: u64,
    promises: Promises,
    /// The peer's records that have been made, and the ids of those held back to come late.
    peer_sequence: u64,
    late: Vec<usize>,
}

/// Runs appends, copies, backfills, marks, retention and restarts, and continues after any failure.
pub(super) fn run(disk: &Disk, seed: u64, rounds: usize) -> Promises {
    let promises = Promises::default();
    let mut run =
        Run { disk, rng: Rng(seed), clock: 1000, promises, peer_sequence: 0, late: vec![] };
    let mut log = None;
    for round in 1..=rounds {
        log = log.or_else(|| open(disk, &config()).ok());
        let Some(open) = &log else { continue };
        match run.rng.below(12) {
            _ if round % 8 == 0 => run.retain(open),
            0 => log = None,
            1..=3 => run.copy(open),
            _ => run.append(open),
        }
    }
    run.promises
}

impl Run<'_> {
    fn steps(&self) -> usize {
        self.disk.state().steps
    }

    /// Makes up a record, and returns its id.
    fn invent(&mut self, source: Source, sequence: u64) -> usize {
        let id = self.promises.fates.len();
        self.clock += 10;
        let (name, offset) = (TOPICS[self.rng.below(TOPICS.len())], sequence - 1);
        let payload = vec![id as u8; 1 + self.rng.below(200)];
        let mut record = Record::new(source, sequence, topic(name), offset, self.clock, payload);
        record.attributes = Some(id.to_le_bytes().to_vec().into());
        record.idempotency = Some((id as u128).to_le_bytes());
        if name == "table.a" {
            record.key = Some(vec![self.rng.below(3) as u8].into());
            if self.rng.below(3) == 0 {
                record.payload = Bytes::new();
            }
        }
        self.promises.fates.push(Fate { record, acknowledged: NEVER, removable: NEVER });
        id
    }

    fn append(&mut self, log: &Log) {
        let ids: Vec<_> = (0..=self.rng.below(4)).map(|_| self.invent(log.source(), 1)).collect();
        let batch = ids.iter().map(|&id| unnumbered(&self.promises.fates[id].record)).collect();
        let Ok(receipts) = log.append_batch(batch).unwrap().wait() else {
            self.promises.failures += 1;
            return;
        };
        let now = self.steps();
        for (id, receipt) in ids.into_iter().zip(receipts) {
            let Fate { record, acknowledged, .. } = &mut self.promises.fates[id];
            (record.sequence, record.offset) = (receipt.sequence, receipt.offset);
            (record.timestamp, *acknowledged) = (receipt.timestamp, now);
        }
    }

    fn copy(&mut self, log: &Log) {
        let mut ids = std::mem::take(&mut self.late);
        for _ in 0..3 {
            self.peer_sequence += 1;
            let id = self.invent(PEER, self.peer_sequence);
            let plain = self.promises.fates[id].record.key.is_none();
            if plain && self.rng.below(4) == 0 { self.late.push(id) } else { ids.push(id) }
        }
        let record = |id: &usize| self.promises.fates[*id].record.clone();
        let through = self.late.first().map_or(self.peer_sequence, |id| record(id).sequence - 1);
        let mark = Mark::new(PEER, "all", through);
        if log.append_copies(ids.iter().map(record).collect(), Some(mark)).unwrap().wait().is_err()
        {
            self.promises.failures += 1;
            self.late.splice(..0, ids);
            return;
        }
        let now = self.steps();
        ids.iter().for_each(|&id| self.promises.fates[id].acknowledged = now);
        self.promises.marks.push((through, now));
        // A late copy is refused if retention has passed it, and only then.
        let (held, gaps) = read_all(log, PEER).unwrap();
        for id in ids {
            let Fate { record, removable, .. } = &mut self.promises.fates[id];
            if !held.contains(record) {
                assert!(!gaps.is_empty() && held.iter().any(|r| r.sequence > record.sequence));
                *removable = 0;
            }
        }
    }

    fn retain(&mut self, log: &Log) {
        let held = || -> BTreeSet<usize> {
            let records = [log.source(), PEER].map(|source| read_all(log, source).unwrap().0);
            records.iter().flatten().filter_map(id_of).collect()
        };
        let (before, began) = (held(), self.steps());
        let failed = log.retain(self.clock).is_err();
        self.promises.failures += usize::from(failed);
        // A compaction that failed at its last sync may still be what a restart finds.
        let fates = &self.promises.fates;
        let compactable = |id: &usize| {
            let old = &fates[*id].record;
            let replaces = |new: &Record| {
                (new.source, &new.key) == (old.source, &old.key) && new.sequence > old.sequence
            };
            old.is_tombstone()
                || (old.key.is_some() && before.iter().any(|id| replaces(&fates[*id].record)))
        };
        let after = held();
        let gone = before.iter().filter(|id| !after.contains(id) || (failed && compactable(id)));
        for id in gone.copied().collect::<Vec<_>>() {
            let fate = &mut self.promises.fates[id];
            fate.removable = fate.removable.min(began);
        }
    }
}

fn unnumbered(record: &Record) -> NewRecord {
    NewRecord {
        key: record.key.clone(),
        attributes: record.attributes.clone(),
        idempotency: record.idempotency,
        ..NewRecord::new(record.topic.clone(), record.payload.clone(), record.timestamp)
    }
}

impl Promises {
    pub(super) fn removed(&self, name: &str) -> usize {
        self.fates.iter().filter(|f| f.removable != NEVER && f.record.topic == *name).count()
    }

    /// Opens what was on a disk at `step`, and checks all that had been promised by then.
    pub(super) fn check(&self, disk: &Disk, step: usize) -> Verdict {
        let log = open(disk, &config())?;
        let promised = || self.fates.iter().filter(|fate| fate.acknowledged <= step);
        let own = log.source();
        ensure!(promised().all(|f| [own, PEER].contains(&f.record.source)), "the epoch changed");
        let mark = log.mark(PEER).map_or(0, |mark| mark.through);
        let mut marks = self.marks.iter().filter(|(_, when)| *when <= step);
        ensure!(marks.all(|(through, _)| *through <= mark), "the mark went back to {mark}");

        for source in [own, PEER] {
            let (records, gaps) = read_all(&log, source)?;
            let mut held = BTreeMap::new();
            for record in &records {
                let fate = id_of(record).and_then(|id| self.fates.get(id));
                let fate = fate.ok_or_else(|| format!("invented {record:?}"))?;
                let mut expected = fate.record.clone();
                if source == own && fate.acknowledged == NEVER {
                    (expected.sequence, expected.offset) = (record.sequence, record.offset);
                }
                ensure!(*record == expected, "{expected:?} became {record:?}");
                ensure!(held.insert(id_of(record), record).is_none(), "doubled {record:?}");
            }
            for fate in self.fates.iter().filter(|fate| fate.record.source == source) {
                let Fate { record, acknowledged, removable } = fate;
                let owed = *acknowledged <= step || (source == PEER && record.sequence <= mark);
                if !owed || held.contains_key(&id_of(record)) {
                    continue;
                }
                ensure!(*removable <= step, "lost {record:?}");
                let told = gaps.iter().any(|gap| (gap.first..=gap.last).contains(&record.sequence));
                ensure!(told || record.key.is_some() || *removable == 0, "no gap for {record:?}");
                let same_key = records.iter().filter(|r| r.key.is_some() && r.key == record.key);
                let latest = same_key.map(|other| other.sequence).max();
                ensure!(latest.is_none_or(|l| l > record.sequence), "{record:?} was undone");
            }
        }

        let own_records = || promised().map(|fate| &fate.record).filter(|r| r.source == own);
        let last = own_records().next_back();
        let fresh = TOPICS.map(|name| NewRecord::new(topic(name), "after", 0));
        let batch = fresh.into_iter().chain(last.map(unnumbered)).collect();
        let receipts = log.append_batch(batch)?.wait()?;
        for (name, receipt) in TOPICS.iter().zip(&receipts) {
            for old in own_records() {
                let later = receipt.sequence > old.sequence && receipt.timestamp > old.timestamp;
                let later = later && (old.topic != **name || receipt.offset > old.offset);
                ensure!(later, "{receipt:?} reuses a number of {old:?}");
            }
        }
        if let (Some(last), Some(repeat)) = (last, receipts.last()) {
            ensure!(repeat.duplicate && repeat.sequence == last.sequence, "stored {last:?} twice");
        }
        log.close()?;
        let damage = summarise(&super::disk::folder(disk), Mode::Verify(&mut |_| {}))?.damage;
        ensure!(damage.is_empty(), "{damage:?}");
        Ok(())
    }
}

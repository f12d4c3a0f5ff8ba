//! Decides what to remove.
//!
//! Age and size raise a topic's [`Floor`], which hides its oldest records at once. Space comes back
//! when a segment is dropped or rewritten. All of it works on sealed segments, beside the writer.

mod compact;
mod rewrite;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mesh_wire::Topic;

use crate::error::{Error, Result};
use crate::format::Name;
use crate::index::{Entry, Part};
use crate::queue::Request;
use crate::segment::{Index, Segment};
use crate::shared::Shared;
use crate::state::Floor;
use crate::{Pending, Rule, micros};

/// Between passes this far apart, the background skips work that would free little.
const THOROUGH_INTERVAL: Duration = Duration::from_secs(3600);
/// How many topics are looked at under one hold of the lock that the writer needs.
const STRIDE: usize = 4096;

/// What retention remembers between passes.
pub(crate) struct Keeper {
    usage: HashMap<Name, Usage>,
    /// Segments that have left the log, and whose files have yet to go.
    garbage: Vec<Name>,
    /// Bytes of keyed records that compaction has not seen.
    uncompacted: u64,
    last_thorough: Instant,
}

impl Keeper {
    pub(crate) fn new() -> Self {
        let (usage, garbage) = Default::default();
        Self { usage, garbage, uncompacted: 0, last_thorough: Instant::now() }
    }
}

/// A segment's totals, which spare later passes from reading its index.
#[derive(Default)]
struct Usage {
    /// For each rule, the bytes and the oldest timestamp of the live records under it.
    rules: Vec<(u64, u64)>,
    live: Amount,
    /// The live records that compaction looks at.
    keyed: Amount,
    dead_bytes: u64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Amount {
    records: u64,
    bytes: u64,
}

impl Amount {
    fn add(&mut self, entry: &Entry) {
        self.records += 1;
        self.bytes += u64::from(entry.len);
    }
}

/// A [`Part`], with what applies to each of its topics.
struct Sheet {
    part: Part,
    floors: Vec<u64>,
    /// A bit for each rule that matches.
    rules: Vec<u64>,
}

impl Sheet {
    fn is_live(&self, entry: &Entry) -> bool {
        entry.sequence > self.floors[entry.topic as usize]
    }

    fn rules(&self, entry: &Entry) -> impl Iterator<Item = usize> + use<> {
        let mut bits = self.rules[entry.topic as usize];
        std::iter::from_fn(move || {
            let rule = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(rule)
        })
    }

    /// For how long tombstones stay, if the record is subject to compaction.
    fn compacts(&self, entry: &Entry, rules: &[Rule]) -> Option<Duration> {
        let keep = self.rules(entry).filter_map(|rule| rules[rule].keep_tombstones).min();
        keep.filter(|_| entry.keyed && self.is_live(entry))
    }
}

/// One run of retention.
struct Pass<'a> {
    shared: &'a Shared,
    keeper: &'a mut Keeper,
    rules: &'a [Rule],
    now: u64,
    /// Frees all that it can, however little.
    thorough: bool,
}

/// Keeps the outcome of upkeep for [`Stats`](crate::Stats). The next run tries again.
pub(crate) fn note(shared: &Shared, outcome: Result<()>) {
    let error = outcome.err().filter(|error| !matches!(error, Error::Closed));
    if let Some(error) = &error {
        tracing::warn!(%error, "the log's upkeep failed");
    }
    *shared.upkeep_failure.lock() = error;
}

/// Writes indexes and checkpoints, holds the total size, and applies the rules if they are due.
pub(crate) fn background(shared: &Shared, rules_due: bool) {
    let tidied = shared.tidy();
    let keeper = &mut *shared.keeper.lock();
    let thorough = keeper.last_thorough.elapsed() >= THOROUGH_INTERVAL;
    let mut pass =
        Pass { shared, keeper, rules: &shared.config.rules, now: crate::now(), thorough };
    let retained = if rules_due { pass.run() } else { pass.limit_total() };
    note(shared, tidied.and(retained));
}

pub(crate) fn retain(shared: &Shared, now: u64) -> Result<()> {
    let keeper = &mut *shared.keeper.lock();
    Pass { shared, keeper, rules: &shared.config.rules, now, thorough: true }.run()
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        self.check_open()?;
        let topics = self.shared.view.read().state.topic_count;
        let crowded = topics * 10 >= self.shared.config.max_topics * 9;
        if self.thorough {
            self.keeper.last_thorough = Instant::now();
        }
        // On a full disk much of this fails, and what frees space must still run.
        let rolled = self.roll();
        let ruled = self.apply_rules();
        self.limit_total()?;
        rolled.and(ruled)?;
        if crowded && self.shared.view.read().state.has_empty_topics() {
            self.forget_topics()?;
        }
        self.shared.tidy()
    }

    /// Topics can be forgotten once their floors no longer hide anything.
    fn forget_topics(&mut self) -> Result<()> {
        self.keeper.usage.clear();
        self.measure_all()?;
        self.thorough = true;
        self.reclaim(&compact::Superseded::default())?;
        self.measure_all()?;
        if self.keeper.usage.values().all(|usage| usage.dead_bytes == 0) {
            let mut view = self.shared.view.write();
            if view.state.forget_empty_topics() > 0 {
                view.revision += 1;
            }
        }
        Ok(())
    }

    fn check_open(&self) -> Result<()> {
        if self.shared.queue.is_closed() { Err(Error::Closed) } else { Ok(()) }
    }

    /// Seals the newest segment if there is something to do in it.
    fn roll(&self) -> Result<()> {
        let segments = self.shared.segments();
        let Some(newest) = segments.last() else { return Ok(()) };
        let topics: Vec<Topic> = match &*newest.index.read() {
            Index::Memory(index) if !self.rules.is_empty() => {
                index.parts().flat_map(|part| &part.topics).cloned().collect()
            }
            _ => Vec::new(),
        };
        let ruled = topics.iter().any(|topic| self.matching(topic) != 0);
        if ruled || self.damage_in(newest) == Some(rewrite::Damaged::Cleared) {
            let (reply, rolled) = Pending::new();
            self.shared.queue.push(Request::Roll(reply), 0)?;
            rolled.wait()?;
        }
        Ok(())
    }

    fn matching(&self, topic: &Topic) -> u64 {
        let matches = self.rules.iter().enumerate().filter(|(_, rule)| rule.pattern.matches(topic));
        matches.fold(0, |bits, (rule, _)| bits | 1 << rule)
    }

    fn apply_rules(&mut self) -> Result<()> {
        self.collect_garbage()?;
        if self.rules.is_empty() {
            return self.reclaim(&compact::Superseded::default());
        }
        if self.thorough {
            // Where copies came out of order, a floor can hide records in other segments.
            self.keeper.usage.clear();
        }
        self.measure_all()?;
        // Compaction goes first, so that a size limit counts only what is worth keeping. The second
        // round takes the tombstones whose older values the first one removed.
        for _ in 0..2 {
            let superseded = self.compact()?;
            if superseded.is_empty() {
                break;
            }
            self.reclaim(&superseded)?;
            self.measure_all()?;
            self.keeper.uncompacted = 0;
            if !self.thorough {
                break;
            }
        }
        self.expire()?;
        self.reclaim(&compact::Superseded::default())
    }

    fn sheets(&self, segment: &Segment) -> Result<Vec<Sheet>> {
        self.check_open()?;
        let sheet = |part: Part| {
            let mut floors = Vec::with_capacity(part.topics.len());
            for topics in part.topics.chunks(STRIDE) {
                let view = self.shared.view.read();
                let known = view.state.sources.get(&part.source);
                floors.extend(topics.iter().map(|t| known.map_or(0, |known| known.floor(t))));
            }
            let rules = part.topics.iter().map(|topic| self.matching(topic)).collect();
            Sheet { part, floors, rules }
        };
        Ok(self.shared.parts(segment)?.into_iter().map(sheet).collect())
    }

    fn measure(&self, sheets: &[Sheet]) -> Usage {
        let mut usage = Usage { rules: vec![(0, u64::MAX); self.rules.len()], ..Usage::default() };
        for sheet in sheets {
            for entry in &sheet.part.entries {
                if !sheet.is_live(entry) {
                    usage.dead_bytes += u64::from(entry.len);
                    continue;
                }
                usage.live.add(entry);
                if sheet.compacts(entry, self.rules).is_some() {
                    usage.keyed.add(entry);
                }
                for rule in sheet.rules(entry) {
                    let (bytes, oldest) = &mut usage.rules[rule];
                    *bytes += u64::from(entry.len);
                    *oldest = entry.timestamp.min(*oldest);
                }
            }
        }
        usage
    }

    fn measure_all(&mut self) -> Result<()> {
        for segment in self.shared.sealed() {
            if !self.keeper.usage.contains_key(&segment.name) {
                let usage = self.measure(&self.sheets(&segment)?);
                if segment.name.generation == 0 {
                    self.keeper.uncompacted += usage.keyed.bytes;
                }
                self.keeper.usage.insert(segment.name, usage);
            }
        }
        Ok(())
    }

    /// Applies the rules' ages and sizes, oldest records first.
    fn expire(&mut self) -> Result<()> {
        let cutoff =
            |rule: &Rule| rule.max_age.map_or(0, |age| self.now.saturating_sub(micros(age)));
        let cutoffs: Vec<u64> = self.rules.iter().map(cutoff).collect();
        let excess = self.rules.iter().enumerate().map(|(at, rule)| {
            let total: u64 = self.keeper.usage.values().map(|usage| usage.rules[at].0).sum();
            total.saturating_sub(rule.max_bytes.unwrap_or(u64::MAX))
        });
        let mut excess: Vec<u64> = excess.collect();

        for segment in self.shared.sealed() {
            let Some(usage) = self.keeper.usage.get(&segment.name) else { continue };
            let mut totals = usage.rules.iter().enumerate();
            if !totals
                .any(|(at, &(bytes, oldest))| oldest < cutoffs[at] || bytes.min(excess[at]) > 0)
            {
                continue;
            }
            let mut sheets = self.sheets(&segment)?;
            self.raise_floors(&mut sheets, |sheet, entry| {
                let goes =
                    sheet.rules(entry).any(|at| entry.timestamp < cutoffs[at] || excess[at] > 0);
                for at in sheet.rules(entry).filter(|_| goes) {
                    excess[at] = excess[at].saturating_sub(entry.len.into());
                }
                goes
            });
            self.keeper.usage.insert(segment.name, self.measure(&sheets));
        }
        Ok(())
    }

    /// Offers each live record to `goes`, in the order of storing, and hides those that it picks.
    fn raise_floors(&self, sheets: &mut [Sheet], mut goes: impl FnMut(&Sheet, &Entry) -> bool) {
        let mut floors: Vec<_> =
            sheets.iter().map(|sheet| vec![Floor::default(); sheet.floors.len()]).collect();
        for (at, entry) in live_entries(sheets) {
            if goes(&sheets[at], &entry) {
                floors[at][entry.topic as usize].raise(Floor::of(&entry));
            }
        }
        for (sheet, floors) in sheets.iter_mut().zip(floors) {
            let raised = floors.into_iter().enumerate().filter(|(_, floor)| floor.sequence > 0);
            for raised in raised.collect::<Vec<_>>().chunks(STRIDE) {
                let mut view = self.shared.view.write();
                view.revision += 1;
                for &(topic, floor) in raised {
                    view.state.raise_floor(&sheet.part.source, &sheet.part.topics[topic], floor);
                    sheet.floors[topic] = floor.sequence;
                }
            }
        }
    }

    /// Drops the oldest segments while the log is too large.
    fn limit_total(&mut self) -> Result<()> {
        let mut total: u64 = self.shared.segments().iter().map(|segment| segment.bytes()).sum();
        for segment in self.shared.sealed() {
            if total <= self.shared.config.max_bytes {
                break;
            }
            self.raise_floors(&mut self.sheets(&segment)?, |_, _| true);
            let mut view = self.shared.view.write();
            for (source, span) in segment.spans() {
                let known = view.state.sources.entry(source).or_default();
                known.evicted = known.evicted.max(span.last);
            }
            drop(view);
            total = total.saturating_sub(segment.bytes());
            self.swap(&[segment], None);
        }
        self.collect_garbage()
    }

    /// Takes segments out of the log, and puts `new` in their place.
    fn swap(&mut self, old: &[Arc<Segment>], new: Option<Arc<Segment>>) {
        let mut view = self.shared.view.write();
        let kept = view.segments.iter().filter(|s| old.iter().all(|old| old.name != s.name));
        let mut segments: Vec<_> = kept.cloned().chain(new).collect();
        segments.sort_by_key(|segment| segment.name);
        let files: Vec<_> = old.iter().map(|segment| segment.name.data()).collect();
        view.state.findings.list.retain(|found| !(found.cleared && files.contains(&found.file)));
        view.segments = segments.into();
        view.revision += 1;
        drop(view);
        for segment in old {
            segment.retire();
            self.keeper.usage.remove(&segment.name);
            self.keeper.garbage.push(segment.name);
        }
    }

    fn collect_garbage(&mut self) -> Result<()> {
        if self.keeper.garbage.is_empty() {
            return Ok(());
        }
        // From here on only the checkpoint remembers their offsets and marks.
        self.shared.checkpoint()?;
        for name in &self.keeper.garbage {
            self.shared.folder.remove(&name.data())?;
            self.shared.folder.remove(&name.index())?;
        }
        self.shared.folder.sync()?;
        self.keeper.garbage.clear();
        Ok(())
    }
}

/// A segment's live entries in the order of storing, each with its sheet's place.
fn live_entries(sheets: &[Sheet]) -> Vec<(usize, Entry)> {
    let mut entries = Vec::new();
    for (at, sheet) in sheets.iter().enumerate() {
        let live = sheet.part.entries.iter().filter(|entry| sheet.is_live(entry));
        entries.extend(live.map(|entry| (at, *entry)));
    }
    entries.sort_by_key(|(_, entry)| entry.position);
    entries
}

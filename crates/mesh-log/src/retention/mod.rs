//! Decides what to remove.
//!
//! Age and size raise a topic's [`Floor`], which hides its oldest records at once. Space comes back
//! when a segment is dropped or rewritten. All of it works on sealed segments, beside the writer.

mod compact;
mod evict;
mod remove;
mod rewrite;
mod tally;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mesh_wire::Topic;

pub(crate) use self::tally::Tallies;
use crate::error::{Error, Result};
use crate::format::Name;
use crate::index::{Entry, Part};
use crate::queue::Request;
use crate::segment::{Index, Segment};
use crate::shared::Shared;
use crate::state::Floor;
use crate::{Pending, Rule, Source, micros};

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
    /// Compaction has left tombstones or replaced records, or has missed some records.
    unswept: bool,
    /// More tombstones have expired than are listed.
    more_expired: bool,
    /// There is room on the list for those now.
    sweep_soon: bool,
    /// When the last thorough pass began, and how long it took.
    last_thorough: (Instant, Duration),
}

impl Keeper {
    pub(crate) fn new() -> Self {
        let (usage, garbage) = Default::default();
        // What an earlier run left is not known.
        let (unswept, more_expired, sweep_soon) = (true, false, false);
        let last_thorough = (Instant::now(), Duration::ZERO);
        Self { usage, garbage, uncompacted: 0, unswept, more_expired, sweep_soon, last_thorough }
    }

    /// Thorough passes come sooner where tombstones are kept for less than their usual interval, but
    /// then take at most a twentieth of the time.
    fn is_thorough_due(&self, rules: &[Rule]) -> bool {
        let keep = rules.iter().filter_map(|rule| rule.keep_tombstones).min();
        let wanted = match keep {
            _ if self.sweep_soon => Duration::ZERO,
            Some(keep) if self.unswept || self.uncompacted > 0 => keep,
            _ => THOROUGH_INTERVAL,
        };
        let (began, took) = self.last_thorough;
        began.elapsed() >= wanted.max(took * 20).min(THOROUGH_INTERVAL)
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
    /// One for each source in `segment`.
    fn read(shared: &Shared, segment: &Segment, rules: &[Rule]) -> Result<Vec<Self>> {
        let sheet = |part: Part| {
            let mut floors = Vec::with_capacity(part.topics.len());
            for topics in part.topics.chunks(STRIDE) {
                let view = shared.view.read();
                let known = view.state.sources.get(&part.source);
                floors.extend(topics.iter().map(|t| known.map_or(0, |known| known.floor(t))));
            }
            let rules = part.topics.iter().map(|topic| matching(rules, topic)).collect();
            Self { part, floors, rules }
        };
        Ok(shared.parts(segment)?.into_iter().map(sheet).collect())
    }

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

/// A bit for each of `rules` that matches `topic`.
fn matching(rules: &[Rule], topic: &Topic) -> u64 {
    let matches = rules.iter().enumerate().filter(|(_, rule)| rule.pattern.matches(topic));
    matches.fold(0, |bits, (rule, _)| bits | 1 << rule)
}

/// Why records are hidden.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Rule,
    /// The log is full.
    Room,
}

/// One run of retention.
struct Pass<'a> {
    shared: &'a Shared,
    keeper: &'a mut Keeper,
    rules: &'a [Rule],
    now: u64,
    /// Frees all that it can, however little.
    thorough: bool,
    /// It is bringing the log down to its `max_bytes`.
    is_full: bool,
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
    // Copies were stamped by other machines, and so are evidence of the time.
    let own = shared.identity.source;
    let copied = shared.view.read().state.last_timestamp(|source| *source != own);
    shared.clock.witness(copied);
    let (rules, now) = (&shared.config.rules, shared.clock.now());
    let thorough = rules_due && keeper.is_thorough_due(rules);
    let mut pass = Pass { shared, keeper, rules, now, thorough, is_full: false };
    let retained = if rules_due { pass.run() } else { pass.make_room() };
    note(shared, tidied.and(retained));
}

pub(crate) fn retain(shared: &Shared, now: u64) -> Result<()> {
    let keeper = &mut *shared.keeper.lock();
    Pass { shared, keeper, rules: &shared.config.rules, now, thorough: true, is_full: false }.run()
}

pub(crate) fn remove(shared: &Shared, records: &BTreeSet<(Source, u64)>) -> Result<bool> {
    let keeper = &mut *shared.keeper.lock();
    Pass { shared, keeper, rules: &shared.config.rules, now: 0, thorough: false, is_full: false }
        .remove(records)
}

pub(crate) fn tenant_bytes(shared: &Shared) -> Result<BTreeMap<Topic, u64>> {
    shared.check_open()?;
    let (census, mut bytes) = (shared.tallies.lock().census(shared)?, BTreeMap::new());
    for (owner, held) in census.holdings() {
        if let Some(prefix) = owner.tenant {
            *bytes.entry(prefix).or_default() += held;
        }
    }
    Ok(bytes)
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        self.check_open()?;
        let topics = self.shared.view.read().state.topic_count;
        let crowded = topics * 10 >= self.shared.config.max_topics * 9;
        let began = Instant::now();
        // On a full disk much of this fails, and what frees space must still run.
        let rolled = self.roll();
        let ruled = self.apply_rules();
        if self.thorough {
            (self.keeper.last_thorough, self.keeper.sweep_soon) = ((began, began.elapsed()), false);
        }
        self.make_room()?;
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
        let ruled = topics.iter().any(|topic| matching(self.rules, topic) != 0);
        if ruled || self.damage_in(newest) == Some(rewrite::Damaged::Cleared) {
            self.seal()?;
        }
        Ok(())
    }

    /// Seals the newest segment, so that its records come within reach.
    fn seal(&self) -> Result<()> {
        let (reply, rolled) = Pending::new();
        self.shared.queue.push(Request::Roll(reply), 0)?;
        rolled.wait()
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
        Sheet::read(self.shared, segment, self.rules)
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
                self.remember(&segment, &self.sheets(&segment)?);
            }
        }
        Ok(())
    }

    /// Measures a segment, for the first time or again.
    fn remember(&mut self, segment: &Segment, sheets: &[Sheet]) {
        let usage = self.measure(sheets);
        let keyed = usage.keyed.bytes;
        if self.keeper.usage.insert(segment.name, usage).is_none() && segment.name.generation == 0 {
            self.keeper.uncompacted += keyed;
        }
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
            self.raise_floors(&segment, &mut sheets, Cause::Rule, |sheet, entry| {
                let goes =
                    sheet.rules(entry).any(|at| entry.timestamp < cutoffs[at] || excess[at] > 0);
                for at in sheet.rules(entry).filter(|_| goes) {
                    excess[at] = excess[at].saturating_sub(entry.len.into());
                }
                goes
            });
            self.remember(&segment, &sheets);
        }
        Ok(())
    }

    /// Offers each live record to `goes`, in the order of storing, and hides those that it picks.
    fn raise_floors(
        &self,
        segment: &Segment,
        sheets: &mut [Sheet],
        cause: Cause,
        mut goes: impl FnMut(&Sheet, &Entry) -> bool,
    ) {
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
                    if cause == Cause::Room {
                        view.state.note_evicted(&sheet.part.source, floor.sequence);
                    }
                    sheet.floors[topic] = floor.sequence;
                }
            }
        }
        self.shared.tallies.lock().forget(segment.name);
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

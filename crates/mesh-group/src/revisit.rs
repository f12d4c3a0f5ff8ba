//! Reads again what a dispatcher's feed has gone past with a gap.
//!
//! A subscriber goes on after a gap, and can replay later. A group has no such way back, so its dispatcher
//! leaves those sequences untaken and keeps trying to read them. It gets their events once their origin
//! is back, or a damaged or restored log has been refilled.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_event::delivery::LogKey;
use mesh_event::{Cursor, Event, Gap, GapCause};
use mesh_log::Source;
use mesh_rt::Backoff;
use mesh_store::{Hole, Loss, Store};
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::batch::{BatchItem, MAX_ITEMS};
use crate::progress::{Progress, Span};
use crate::progress_store::SharedProgress;

/// The pauses between attempts.
const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// The most ranges that are read again. Further ones stay untaken, for the group's next dispatcher.
const MAX_RANGES: usize = 1024;
/// The most jumps that are remembered. The oldest is forgotten first.
const MAX_JUMPS: usize = 64;
/// Two events that are this far apart may have a restart between them, and so a history that was lost.
const JUMP: u64 = 1 << 20;

/// The sequences of a log above `after`, up to and including `through`. No event in it has been yielded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Range {
    source: Source,
    after: u64,
    through: u64,
}

fn key_of(source: Source) -> LogKey {
    LogKey::new(&source.origin, source.epoch)
}

/// How far a feed has read each log, and what it has gone past.
#[derive(Debug, Default)]
pub(crate) struct ReadState {
    /// For each log, the last sequence that was read, and the number of the latest gap at that time.
    logs: BTreeMap<LogKey, (u64, u64)>,
    /// The number of the latest gap, and of the latest that named each origin, or none.
    gaps: u64,
    latest_gap: BTreeMap<Option<NodeId>, u64>,
    /// The number of the latest gap when the logs' ends were last looked up.
    ends_known: u64,
    ranges: Vec<Range>,
    jumps: VecDeque<Range>,
}

impl ReadState {
    /// Notes a gap, and returns whether its events may yet turn up.
    pub(crate) fn note_gap(&mut self, gap: &Gap) -> bool {
        if !matches!(gap.cause, GapCause::Damage | GapCause::Unavailable) {
            return false;
        }
        self.gaps += 1;
        self.latest_gap.insert(gap.origin, self.gaps);
        // The gap may be for a lost history that has only now been found.
        let (named, others) = (self.jumps.iter())
            .partition(|jump| gap.origin.is_none_or(|origin| origin == jump.source.origin));
        self.jumps = others;
        named.into_iter().for_each(|jump: Range| self.add_range(jump));
        true
    }

    /// Whether a gap that may concern `origin` has come since the gap with the number `since`.
    fn has_gap(&self, origin: NodeId, since: u64) -> bool {
        self.gaps > since
            && [None, Some(origin)].iter().any(|named| self.latest_gap.get(named) > Some(&since))
    }

    /// Moves on to the event `sequence`, and returns the span that is taken with it. That includes the
    /// sequences since the previous event, which the group does not want, unless a gap lay among them. It
    /// returns `None` for an event that has been read before.
    pub(crate) fn advance(&mut self, source: Source, sequence: u64) -> Option<Span> {
        let log = key_of(source);
        let (last, gaps) = self.logs.entry(log).or_default();
        if sequence <= *last {
            return None;
        }
        let between =
            Range { source, after: std::mem::replace(last, sequence), through: sequence - 1 };
        let since = std::mem::replace(gaps, self.gaps);
        if self.has_gap(source.origin, since) {
            self.add_range(between);
            return Some(Span { log, after: between.through, through: sequence });
        }
        self.remember_if_jump(between);
        Some(Span { log, after: between.after, through: sequence })
    }

    /// Takes over from the feed the end of a log that has had no event since its last gap.
    fn add_end(&mut self, source: Source, through: u64) {
        let (after, gaps) = self.logs.get(&key_of(source)).copied().unwrap_or_default();
        if through > after && self.ranges.len() < MAX_RANGES && self.has_gap(source.origin, gaps) {
            self.logs.insert(key_of(source), (through, gaps));
            self.add_range(Range { source, after, through });
        }
    }

    fn add_range(&mut self, range: Range) {
        if range.through > range.after && self.ranges.len() < MAX_RANGES {
            self.ranges.push(range);
        }
    }

    #[inline]
    fn remember_if_jump(&mut self, range: Range) {
        if range.through.saturating_sub(range.after) >= JUMP {
            if self.jumps.len() == MAX_JUMPS {
                self.jumps.pop_front();
            }
            self.jumps.push_back(range);
        }
    }
}

/// What a feed shares with its [`Revisitor`].
#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) state: Mutex<ReadState>,
    /// Signals a new gap.
    pub(crate) gap_came: Notify,
}

/// Yields the events that turn up in the ranges that a feed has gone past.
pub(crate) struct Revisitor {
    pub(crate) store: Arc<Store>,
    pub(crate) pattern: Pattern,
    /// Where the feed began.
    pub(crate) start: Cursor,
    /// What the group had taken by then.
    pub(crate) known: Progress,
    pub(crate) progress: Arc<SharedProgress>,
    pub(crate) shared: Arc<Shared>,
}

impl Revisitor {
    /// The stream never ends.
    pub(crate) fn into_stream(self) -> BoxStream<'static, BatchItem> {
        let pages =
            stream::unfold((self, RETRY, Vec::new()), async |(this, mut retry, mut due)| {
                while due.is_empty() {
                    this.wait(&mut retry).await;
                    this.find_ends().await;
                    due = std::mem::take(&mut this.shared.state.lock().ranges);
                    due.reverse();
                }
                let range = due.pop()?;
                let (items, rest) = this.read_page(range).await;
                due.extend(rest);
                Some((stream::iter(items), (this, retry, due)))
            });
        pages.flatten().boxed()
    }

    /// Waits until the next attempt is due.
    async fn wait(&self, retry: &mut Backoff) {
        let is_idle = {
            let state = self.shared.state.lock();
            state.ranges.is_empty() && state.ends_known == state.gaps
        };
        let gap_came = self.shared.gap_came.notified();
        if timeout(if is_idle { Duration::MAX } else { retry.next_delay() }, gap_came).await.is_ok()
        {
            retry.reset();
            tokio::time::sleep(retry.next_delay()).await;
        }
    }

    /// Adds the ranges of the gaps that no event has followed.
    async fn find_ends(&self) {
        let (gaps, ends_known) = {
            let state = self.shared.state.lock();
            (state.gaps, state.ends_known)
        };
        if gaps > ends_known {
            let ends = self.store.find_sources(std::slice::from_ref(&self.pattern), 0).await;
            // A dispatcher reads either this node's own log, or the logs of other realms.
            let is_read = |source: &Source| match self.start.origin {
                Some(_) => self.store.own_log() == Some(key_of(*source)),
                None => source.origin.is_derived(),
            };
            let mut state = self.shared.state.lock();
            ends.into_iter()
                .filter(|(source, _)| is_read(source))
                .for_each(|(source, through)| state.add_end(source, through));
            state.ends_known = gaps;
        }
    }

    /// Reads the first page of `range`. Returns its events, and the rest of the range if there is more to read
    /// now. What is still missing is kept for the next attempt.
    async fn read_page(&self, range: Range) -> (Vec<BatchItem>, Option<Range>) {
        let (source, log) = (range.source, key_of(range.source));
        let range = Range { after: range.after.max(self.start.position(log)), ..range };
        if range.after >= range.through {
            return (Vec::new(), None);
        }
        let sequences = (range.after, range.through);
        let read = self
            .store
            .read_range(source, &self.pattern, &self.start, sequences, MAX_ITEMS as u32)
            .await;
        let Some((events, holes, through)) = read.filter(|(.., through)| *through > range.after)
        else {
            self.shared.state.lock().add_range(range);
            return (Vec::new(), None);
        };
        let through = through.min(range.through);
        let (missing, empty) = split(Range { through, ..range }, &events, &holes);
        let mut state = self.shared.state.lock();
        missing.into_iter().for_each(|part| state.add_range(part));
        empty.iter().for_each(|part| state.remember_if_jump(*part));
        drop(state);
        let spans =
            empty.into_iter().map(|Range { after, through, .. }| Span { log, after, through });
        self.progress.update(|progress| progress.add_all(spans));

        let untaken = events
            .into_iter()
            .filter(|event| !self.known.covers(log, event.sequence, event.sequence));
        let item = |event: Event| {
            let span = Some(Span { log, after: event.sequence - 1, through: event.sequence });
            BatchItem { item: Ok(event), span }
        };
        (
            untaken.map(item).collect(),
            (through < range.through).then_some(Range { after: through, ..range }),
        )
    }
}

/// Cuts `range` at `events`. Returns the parts in which events may still be missing, and the others.
fn split(range: Range, events: &[Event], holes: &[Hole]) -> (Vec<Range>, Vec<Range>) {
    let sequences = events.iter().map(|event| event.sequence);
    let starts = [range.after].into_iter().chain(sequences.clone());
    let ends = sequences.map(|sequence| sequence - 1).chain([range.through]);
    let parts = starts.zip(ends).map(|(after, through)| Range { after, through, ..range });
    parts.filter(|part| part.through > part.after).partition(|part| {
        holes.iter().any(|hole| {
            hole.loss != Loss::Retention && hole.first <= part.through && hole.last > part.after
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(origin: u8) -> Source {
        Source { origin: NodeId::from_bytes([origin; 32]), epoch: 1 }
    }

    fn gap(cause: GapCause, origin: u8) -> Gap {
        Gap::from_parts(cause, Some(source(origin).origin), None)
    }

    fn bounds(state: &ReadState) -> Vec<(u64, u64)> {
        state.ranges.iter().map(|range| (range.after, range.through)).collect()
    }

    #[test]
    fn only_a_gap_whose_events_may_return_is_left_out_of_the_next_span() {
        let mut state = ReadState::default();
        let mut starts = Vec::new();
        let gaps = [
            gap(GapCause::Retention, 1),
            gap(GapCause::Damage, 2),
            gap(GapCause::Unavailable, 1),
            gap(GapCause::Link, 1),
        ];
        for (sequence, gap) in (10..).step_by(10).zip(gaps) {
            state.note_gap(&gap);
            starts.extend(state.advance(source(1), sequence).map(|span| span.after));
        }
        assert_eq!((starts, bounds(&state)), (vec![0, 10, 29, 30], vec![(20, 29)]));
    }

    #[test]
    fn a_gap_reopens_the_jumps_that_were_passed_and_the_end_of_its_log() {
        let mut state = ReadState::default();
        state.advance(source(1), 5);
        state.advance(source(1), 2 * JUMP);
        state.add_end(source(1), 2 * JUMP + 9);
        assert_eq!(bounds(&state), []);

        state.note_gap(&gap(GapCause::Unavailable, 1));
        state.add_end(source(1), 2 * JUMP + 9);
        assert_eq!(bounds(&state), [(5, 2 * JUMP - 1), (2 * JUMP, 2 * JUMP + 9)]);
        assert_eq!(state.advance(source(1), 2 * JUMP + 3), None);
    }
}

//! The list of what was found damaged, and of what may be lost with it.

use std::fmt;
use std::sync::Arc;

use mesh_wire::Topic;

use crate::Source;
use crate::filter::Filter;
use crate::format::{Name, Ranges, widen};
use crate::scan::Spot;
use crate::segment::Segment;
use crate::state::State;

/// Further damage is added to the last of this many entries.
const MAX_ENTRIES: usize = 1024;
/// An entry that touches more topics than this counts as touching all.
const MAX_TOPICS: usize = 16;

/// Bytes that fail their checks. They are left where they are, and never served.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// Names it for [`Log::clear_damage`](crate::Log::clear_damage). An entry that grows gets a new
    /// id, so that what was added is not cleared unseen.
    pub id: u64,
    /// What was hit.
    pub kind: DamageKind,
    /// The file's name within the log's folder, or the source of a [reported](DamageKind::Reported) loss.
    pub file: String,
    /// Where the bad bytes start.
    pub position: u64,
    /// How many there are, as far as is known.
    pub len: u64,
    /// Every record lost is within these, but not every record within them need be lost. Empty if
    /// none was.
    pub losses: Vec<Loss>,
}

/// What a [`Damage`] hit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DamageKind {
    /// A segment's contents fail their checksums, or are cut short.
    Segment,
    /// A whole segment is gone.
    Missing,
    /// A segment's header or a state file. Other files hold the same facts.
    Metadata,
    /// An index. Only [`verify`](crate::verify) reports this: an open log just rebuilds it.
    Index,
    /// No file is damaged, but records are missing that the log should have. See
    /// [`Log::report_loss`](crate::Log::report_loss).
    Reported,
}

/// Sequences of one source that may be missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// Whose.
    pub source: Source,
    /// The first.
    pub first: u64,
    /// The last.
    pub last: u64,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, position, len, .. } = self;
        match self.kind {
            DamageKind::Missing => write!(f, "{file} is missing")?,
            DamageKind::Reported => f.write_str("the log lacks records that were once stored")?,
            _ => write!(f, "{file} is damaged at byte {position}, for {len} bytes")?,
        }
        if self.losses.is_empty() {
            return f.write_str("; no record is lost");
        }
        self.losses.iter().try_for_each(|Loss { source, first, last }| {
            write!(f, "; sequences {first} to {last} of {source} may be lost")
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Finding {
    pub(crate) id: u64,
    pub(crate) kind: DamageKind,
    pub(crate) file: String,
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) losses: Ranges,
    /// The topics of the lost records; empty if they could be any.
    pub(crate) topics: Vec<Topic>,
    /// It stays on the list while its file exists, so that it is not found anew.
    pub(crate) cleared: bool,
}

impl Finding {
    pub(crate) fn new(kind: DamageKind, file: String, start: u64, end: u64) -> Self {
        let (losses, topics) = (Ranges::new(), Vec::new());
        Self { id: 0, kind, file, start, end, losses, topics, cleared: false }
    }

    pub(crate) fn touches(&self, filter: &Filter) -> bool {
        self.topics.is_empty() || self.topics.iter().any(|topic| filter.matches(topic))
    }

    pub(crate) fn holds(&self, file: &str, start: u64, end: u64) -> bool {
        self.file == file && self.start <= start && end <= self.end
    }

    pub(crate) fn report(&self) -> Damage {
        let loss = |(&source, &(first, last)): (&Source, &(u64, u64))| Loss { source, first, last };
        Damage {
            id: self.id,
            kind: self.kind,
            file: self.file.clone(),
            position: self.start,
            len: self.end.saturating_sub(self.start),
            losses: self.losses.iter().map(loss).collect(),
        }
    }

    fn absorb(&mut self, other: Finding) {
        if self.file == other.file {
            (self.start, self.end) = (self.start.min(other.start), self.end.max(other.end));
        }
        for (source, (first, last)) in other.losses {
            widen(&mut self.losses, source, first, last);
        }
        let any = self.topics.is_empty() || other.topics.is_empty();
        self.topics.extend(other.topics);
        self.topics.sort_unstable();
        self.topics.dedup();
        if any || self.topics.len() > MAX_TOPICS {
            self.topics.clear();
        }
        (self.id, self.cleared) = (other.id, false);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub(crate) list: Vec<Finding>,
    pub(crate) last_id: u64,
}

impl Findings {
    pub(crate) fn open(&self) -> impl Iterator<Item = &Finding> {
        self.list.iter().filter(|finding| !finding.cleared)
    }

    /// Returns whether it was news.
    pub(crate) fn add(&mut self, mut new: Finding) -> bool {
        let known = |old: &Finding| {
            // One record found by a read, inside an entry that has only grown over its position.
            let unlisted = !new.topics.is_empty()
                && (new.topics.iter().any(|t| !old.topics.is_empty() && !old.topics.contains(t))
                    || new.losses.iter().any(|(source, (first, last))| {
                        old.losses.get(source).is_none_or(|old| *first < old.0 || old.1 < *last)
                    }));
            old.holds(&new.file, new.start, new.end) && !unlisted
        };
        if self.list.iter().any(known) {
            return false;
        }
        self.last_id = self.last_id.wrapping_add(1);
        new.id = self.last_id;
        let adjoins = |old: &Finding| {
            let same = !old.cleared && old.kind == new.kind && old.file == new.file;
            same && old.start <= new.end && new.start <= old.end
        };
        let full = (self.list.len() >= MAX_ENTRIES).then(|| self.list.len() - 1);
        match self.list.iter().position(adjoins).or(full) {
            Some(at) => self.list[at].absorb(new),
            None => {
                tracing::error!(damage = %new.report(), "the log is damaged");
                self.list.push(new);
            }
        }
        true
    }
}

/// Works out what may have been in a spot of the segment `name`, whose records cannot be read.
pub(crate) fn losses(spot: &Spot, name: Name, segments: &[Arc<Segment>], state: &State) -> Ranges {
    let mut ranges = spot.bounds.clone().unwrap_or_else(|| {
        let known = state.sources.iter().map(|(source, known)| {
            let marked = known.mark.as_ref().map_or(0, |mark| mark.through);
            (*source, (1, known.sequence.max(marked)))
        });
        known.collect()
    });
    // Where each source's records were stored in order, the lost lie between their neighbours.
    if state.backfilled < name.first {
        for (source, (first, last)) in &mut ranges {
            let (mut before, mut after) = *spot.neighbours.get(source).unwrap_or(&(0, u64::MAX));
            for segment in segments {
                match segment.span(source) {
                    Some(span) if segment.name.last < name.first => before = before.max(span.last),
                    Some(span) if segment.name.first > name.last => after = after.min(span.first),
                    _ => {}
                }
            }
            *first = before.saturating_add(1).max(*first);
            *last = after.saturating_sub(1).min(*last);
        }
    }
    ranges.retain(|_, (first, last)| first <= last);
    ranges
}

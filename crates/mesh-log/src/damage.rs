//! The list of what was found damaged, and of what may be lost with it.

use std::fmt;

use mesh_wire::Topic;

use crate::Source;
use crate::filter::Filter;
use crate::format::{Ranges, widen};

/// Further damage is added to the last of this many entries.
const MAX_ENTRIES: usize = 1024;
/// An entry that touches more topics than this counts as touching all.
const MAX_TOPICS: usize = 16;

/// Bytes that fail their checks. They are left where they are, and never served.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The id to pass to [`Log::clear_damage`](crate::Log::clear_damage). An entry that grows gets a
    /// new id, so that the added damage cannot be cleared by someone who has not seen it.
    pub id: u64,
    /// What kind of file or record is damaged.
    pub kind: DamageKind,
    /// The file's name within the log's folder, or the source of a [reported](DamageKind::Reported) loss.
    pub file: String,
    /// Where the bad bytes start.
    pub position: u64,
    /// How many bad bytes there are, as far as is known.
    pub len: u64,
    /// Ranges that contain every lost record, and perhaps intact ones too. Empty if no record was lost.
    pub losses: Vec<Loss>,
}

/// What a [`Damage`] affects.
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
    /// The source that the sequences belong to.
    pub source: Source,
    /// The first sequence that may be missing.
    pub first: u64,
    /// The last sequence that may be missing.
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

/// The log's own record of one [`Damage`].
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
    /// A cleared finding stays on the list while its file exists, so that it is not reported again.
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

    /// Adds a finding, and returns whether the list did not cover it yet.
    pub(crate) fn add(&mut self, mut new: Finding) -> bool {
        let known = |old: &Finding| {
            // A read reports single records, with their topics. An entry may have grown over such a
            // record's position without listing its topic or sequence, and the record is then still
            // new.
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

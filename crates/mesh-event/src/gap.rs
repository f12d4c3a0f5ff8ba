//! The marker that takes the place of missing events in a stream.

use std::fmt;

use mesh_wire::NodeId;

/// Why a subscriber missed events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GapCause {
    /// The subscriber did not read them in time.
    SlowSubscriber,
    /// A link or a connection on their way stalled or broke.
    Link,
    /// This node and their origin were out of touch for so long that one took the other for dead, or the
    /// way to their federated realm failed or changed.
    Partition,
    /// They were stored, and retention has removed them.
    Retention,
    /// They were stored, and the disk has damaged them.
    Damage,
    /// They were stored, but no node that can be reached has them.
    Unavailable,
    /// A stream could not be resumed where its client left it.
    Resume,
}

impl GapCause {
    /// A stable name in snake case.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::SlowSubscriber => "slow_subscriber",
            Self::Link => "link",
            Self::Partition => "partition",
            Self::Retention => "retention",
            Self::Damage => "damage",
            Self::Unavailable => "unavailable",
            Self::Resume => "resume",
        }
    }

    /// The reverse of [`as_str`](Self::as_str). An unknown name, which may come from a later release,
    /// gives [`Unavailable`](Self::Unavailable).
    pub fn from_name(name: &str) -> Self {
        let others = [
            Self::SlowSubscriber,
            Self::Link,
            Self::Partition,
            Self::Retention,
            Self::Damage,
            Self::Resume,
        ];
        others.into_iter().find(|cause| cause.as_str() == name).unwrap_or(Self::Unavailable)
    }
}

/// Takes the place of missing events in a subscription's stream. The stream continues after it.
///
/// ```
/// use mesh_event::{Gap, GapCause};
///
/// let mut gap = Gap::from_parts(GapCause::SlowSubscriber, None, Some(3));
/// gap.absorb(&Gap::from_parts(GapCause::Link, None, Some(10)));
/// assert_eq!(gap.to_string(), "missed up to 13 events: a link stalled or broke");
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// Why the events are missing.
    pub cause: GapCause,
    /// The node that they came from, if it was one known node.
    pub origin: Option<NodeId>,
    /// How many are missing at most, if that is known.
    pub missed: Option<u64>,
}

impl Gap {
    /// Creates a gap of unknown size and origin.
    pub fn new(cause: GapCause) -> Self {
        Self { cause, origin: None, missed: None }
    }

    /// Creates a gap from its fields.
    #[inline]
    pub fn from_parts(cause: GapCause, origin: Option<NodeId>, missed: Option<u64>) -> Self {
        Self { cause, origin, missed }
    }

    /// Why the events are missing.
    pub fn cause(&self) -> GapCause {
        self.cause
    }

    /// The node that they came from, if it was one known node.
    pub fn origin(&self) -> Option<NodeId> {
        self.origin
    }

    /// How many events are missing at most, if that is known. The count is exact for
    /// [`GapCause::SlowSubscriber`]. For other causes it may include other subscriptions' events.
    pub fn missed(&self) -> Option<u64> {
        self.missed
    }

    /// Merges `next` into this gap. The counts add up, and the origin is kept only if both have the same.
    pub fn absorb(&mut self, next: &Gap) {
        // `SlowSubscriber` promises an exact count, so any other cause replaces it.
        if next.cause != GapCause::SlowSubscriber {
            self.cause = next.cause;
        }
        self.origin = self.origin.filter(|origin| Some(*origin) == next.origin);
        self.missed = self.missed.zip(next.missed).map(|(a, b)| a.saturating_add(b));
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.missed, self.cause) {
            (Some(missed), GapCause::SlowSubscriber) => write!(f, "missed {missed} events")?,
            (Some(missed), _) => write!(f, "missed up to {missed} events")?,
            (None, _) => write!(f, "may have missed events")?,
        }
        if let Some(origin) = self.origin {
            write!(f, " from node {origin:?}")?;
        }
        f.write_str(match self.cause {
            GapCause::SlowSubscriber => ": the subscriber did not read them in time",
            GapCause::Link => ": a link stalled or broke",
            GapCause::Partition => ": nodes were out of touch",
            GapCause::Retention => ": retention has removed them",
            GapCause::Damage => ": their log is damaged",
            GapCause::Unavailable => ": no node in reach has them",
            GapCause::Resume => ": the stream could not resume where it was left",
        })
    }
}

impl std::error::Error for Gap {}

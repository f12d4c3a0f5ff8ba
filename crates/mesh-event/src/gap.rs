//! What stands in a stream where events are missing.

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

    /// The cause of that name. One from a later release reads as [`Unavailable`](Self::Unavailable).
    #[doc(hidden)]
    pub fn named(name: &str) -> Self {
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

/// Stands in a subscription's stream where events are missing. The stream goes on after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gap {
    #[doc(hidden)]
    pub cause: GapCause,
    #[doc(hidden)]
    pub origin: Option<NodeId>,
    #[doc(hidden)]
    pub missed: Option<u64>,
}

impl Gap {
    /// One of unknown size and origin.
    #[doc(hidden)]
    pub fn new(cause: GapCause) -> Self {
        Self { cause, origin: None, missed: None }
    }

    /// Why they are missing.
    pub fn cause(&self) -> GapCause {
        self.cause
    }

    /// The node that they came from, if it was one known node.
    pub fn origin(&self) -> Option<NodeId> {
        self.origin
    }

    /// How many at most, if that is known. It is exact for [`GapCause::SlowSubscriber`]; other
    /// causes count events whichever subscriptions they were for.
    pub fn missed(&self) -> Option<u64> {
        self.missed
    }

    /// Makes this gap stand for `next` as well.
    #[doc(hidden)]
    pub fn absorb(&mut self, next: &Gap) {
        // The count is exact only while every part of it is.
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

//! Settings.

use std::time::Duration;

use mesh_wire::{Pattern, Topic};

use crate::error::{Error, Result};
use crate::{Clock, Tenants};

/// A segment is also full at this many records, which bounds the index that is kept in memory.
pub(crate) const SEGMENT_RECORDS: usize = 1 << 18;

/// How a log behaves. Start from [`Config::default`] and set fields. Any of them may differ from
/// one opening of a folder to the next.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Acknowledge appends once they are written, and sync this often. Default: `None`, which
    /// acknowledges after the sync.
    ///
    /// Such a receipt says `synced: false`. Its record survives the death of the process, but a
    /// power cut can lose it, and its numbers are then given out again. Only the receipt's holder
    /// can have seen them: reads, followers and the tail show a record once it is synced. Copies
    /// and marks are always synced before they are acknowledged.
    pub sync_interval: Option<Duration>,
    /// The most bytes of segments and indexes. Above it the log removes records whatever the rules say.
    /// It removes the oldest records of the [tenant](Self::tenants) that holds the most and, within
    /// that tenant, of the origin that holds the most. The limit is checked whenever a segment fills.
    /// Default: 4 GiB.
    pub max_bytes: u64,
    /// The tenants that share `max_bytes` and `max_topics`. The topics of no tenant count as one
    /// more. With none, a log of copies is still shared between its origins, and a log that has
    /// appends of its own simply drops its oldest segments. Default: none.
    pub tenants: Tenants,
    /// Retention for parts of the log; at most 64. Every rule that matches a topic applies to it,
    /// so their order does not matter. Default: none.
    pub rules: Vec<Rule>,
    /// How often the rules are applied in the background. With `None` nothing is removed, not
    /// even for `max_bytes`, except by [`Log::retain`](crate::Log::retain). Default: 60 s.
    pub retention_interval: Option<Duration>,
    /// Whether compaction keeps a tombstone that has expired, until the caller
    /// [removes](crate::Log::remove) it. It is for callers whose other logs may hold older values of
    /// the key; see [`Log::expired_tombstones`](crate::Log::expired_tombstones). Default: `false`.
    pub hold_tombstones: bool,
    /// The clock that background retention uses, through a [`SteadyClock`](crate::SteadyClock).
    /// Default: `None`, which is the system's.
    ///
    /// If a clock is set, an idempotency window ends only once it has passed by this clock too. A short
    /// jump of the system clock while the log is open then cannot end the window early.
    pub clock: Option<Clock>,
    /// The size at which a segment is full, from 1 KiB to 1 GiB; an eighth of `max_bytes` if that
    /// is less. Start-up reads the newest segment. Default: 64 MiB.
    pub segment_bytes: u64,
    /// The write queue is full once it holds this many bytes, counting 256 for each record on top
    /// of its contents. As much again can be in the commit under way. Default: 16 MiB.
    pub queue_bytes: usize,
    /// How many bytes of records wait for the [`Follower`](crate::Follower) before it is told that
    /// it lagged. Default: 16 MiB.
    pub follow_bytes: usize,
    /// The most topics, counting a topic once for each source that has it. Near the limit, topics
    /// that retention has emptied are forgotten. Default: 500,000.
    ///
    /// A log that several tenants or origins share can hold up to twice as many, so that none can lock
    /// another out. Above the limit it refuses the new topics of the tenants that have the most, and
    /// removes the copied topics of the owner that has the most.
    pub max_topics: usize,
    /// For how long an idempotency hash is remembered, by the appends' clock. Default: 10 minutes.
    pub idempotency_window: Duration,
    /// How many idempotency hashes are remembered; the oldest goes first. Default: 100,000.
    pub idempotency_count: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sync_interval: None,
            max_bytes: 4 << 30,
            tenants: Tenants::default(),
            rules: Vec::new(),
            retention_interval: Some(Duration::from_secs(60)),
            hold_tombstones: false,
            clock: None,
            segment_bytes: 64 << 20,
            queue_bytes: 16 << 20,
            follow_bytes: 16 << 20,
            max_topics: 500_000,
            idempotency_window: Duration::from_secs(600),
            idempotency_count: 100_000,
        }
    }
}

impl Config {
    /// Checks the ranges, as [`Log::open`](crate::Log::open) does.
    pub fn validate(&self) -> Result<(), Error> {
        let sane = |interval: Option<Duration>| {
            let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
            interval.is_none_or(|interval| range.contains(&interval))
        };
        let problem = if !(1 << 10..=1 << 30).contains(&self.segment_bytes) {
            "segment_bytes must be from 1 KiB to 1 GiB"
        } else if self.max_bytes < 8 << 10 {
            "max_bytes must be at least 8 KiB"
        } else if self.rules.len() > 64 {
            "there can be at most 64 retention rules"
        } else if self.queue_bytes == 0 {
            "queue_bytes must be at least 1"
        } else if !(1..=10_000_000).contains(&self.max_topics) {
            "max_topics must be from 1 to 10,000,000"
        } else if self.idempotency_count > 10_000_000 {
            "idempotency_count must be at most 10,000,000"
        } else if !sane(self.sync_interval) {
            "sync_interval must be from 1 ms to 1 day"
        } else if !sane(self.retention_interval) {
            "retention_interval must be from 1 ms to 1 day"
        } else {
            return Ok(());
        };
        Err(Error::InvalidConfig(problem))
    }

    pub(crate) fn segment_limit(&self) -> u64 {
        self.segment_bytes.min(self.max_bytes / 8)
    }
}

/// Retention for the topics that match a pattern.
///
/// ```
/// use std::time::Duration;
///
/// use mesh_log::{Config, Rule};
///
/// let day = Duration::from_secs(86_400);
/// let mut config = Config::default();
/// config.rules.push(Rule::new("metrics.**".parse()?).max_age(day).max_bytes(1 << 30));
/// config.rules.push(Rule::new("prices.*".parse()?).compact(day));
/// assert!(config.rules[1].compacts(&"prices.tea".parse()?));
/// # Ok::<(), mesh_wire::NameError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub(crate) pattern: Pattern,
    pub(crate) max_age: Option<Duration>,
    pub(crate) max_bytes: Option<u64>,
    pub(crate) keep_tombstones: Option<Duration>,
}

impl Rule {
    /// A rule that removes nothing yet.
    pub fn new(pattern: Pattern) -> Self {
        Self { pattern, max_age: None, max_bytes: None, keep_tombstones: None }
    }

    /// Removes records whose timestamp is older than `age`.
    pub fn max_age(self, age: Duration) -> Self {
        Self { max_age: Some(age), ..self }
    }

    /// Removes the oldest records while all matching topics together take more than `bytes`.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Keeps only the latest record of each key within a topic and source, and a tombstone only
    /// until it is `keep_tombstones` old. Records without a key stay.
    pub fn compact(self, keep_tombstones: Duration) -> Self {
        Self { keep_tombstones: Some(keep_tombstones), ..self }
    }

    /// Whether this rule compacts `topic`.
    pub fn compacts(&self, topic: &Topic) -> bool {
        self.keep_tombstones.is_some() && self.pattern.matches(topic)
    }
}

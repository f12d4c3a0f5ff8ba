//! Settings, and what a node says of itself.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use mesh_wire::{NodeName, Realm};

/// A setting, or a part of the local node's record, that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid membership {field}: {problem}")]
pub struct ConfigError {
    field: &'static str,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(field: &'static str, problem: impl Into<String>) -> Self {
        Self { field, problem: problem.into() }
    }
}

/// Timing and limits. Start from [`Config::lan`] or [`Config::wan`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The time between the starts of two probes.
    pub probe_interval: Duration,
    /// A generous round trip over the overlay. A probe waits this long before it asks for help,
    /// and twice as long again before it fails. Other retries are multiples of it too.
    pub probe_timeout: Duration,
    /// How many members are asked to probe one that does not answer.
    pub indirect_probes: u8,
    /// The most that poor local health multiplies time-outs by.
    pub max_health_multiplier: u32,
    /// A confirmed suspicion lasts this many probe intervals, times log10 of the realm's size if
    /// that is above 1.
    pub suspicion_multiplier: u32,
    /// How many times longer a suspicion lasts if nobody confirms it.
    pub unconfirmed_multiplier: u32,
    /// How many accusers, after the first, confirm a suspicion in full.
    pub confirmations: u8,
    /// The time between rounds of gossip, while there are rumours.
    pub gossip_interval: Duration,
    /// How many neighbours each round of gossip goes to.
    pub gossip_fanout: usize,
    /// Each rumour is sent this many times more than log2 of the realm's size.
    pub gossip_redundancy: u32,
    /// The most bytes of rumours in a gossip message.
    pub gossip_bytes: usize,
    /// The most bytes of rumours that ride on a probe or its answer.
    pub piggyback_bytes: usize,
    /// The mean time between state exchanges with a neighbour.
    pub sync_interval: Duration,
    /// How long a member that died or left is remembered.
    pub departed_ttl: Duration,
    /// The most members held, this node and departed ones included. When the table is full, the
    /// longest departed makes room; if there is none, newcomers are refused and counted.
    pub max_members: usize,
}

impl Config {
    /// For round trips of up to about half a second, all hops included.
    pub fn lan() -> Self {
        Self {
            probe_interval: Duration::from_secs(1),
            probe_timeout: Duration::from_millis(500),
            indirect_probes: 3,
            max_health_multiplier: 8,
            suspicion_multiplier: 4,
            unconfirmed_multiplier: 6,
            confirmations: 2,
            gossip_interval: Duration::from_millis(200),
            gossip_fanout: 3,
            gossip_redundancy: 3,
            gossip_bytes: 8 << 10,
            piggyback_bytes: 1200,
            sync_interval: Duration::from_secs(10),
            departed_ttl: Duration::from_secs(15 * 60),
            max_members: 16_384,
        }
    }

    /// For round trips of up to about three seconds. Slower to notice a failure.
    pub fn wan() -> Self {
        Self {
            probe_interval: Duration::from_secs(3),
            probe_timeout: Duration::from_secs(3),
            suspicion_multiplier: 8,
            gossip_interval: Duration::from_millis(500),
            gossip_fanout: 4,
            sync_interval: Duration::from_secs(30),
            departed_ttl: Duration::from_secs(60 * 60),
            ..Self::lan()
        }
    }

    /// Checks each setting's range, and that the settings fit together.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let up_to = |secs| Duration::from_millis(1)..=Duration::from_secs(secs);
        within("probe_interval", self.probe_interval, up_to(3600))?;
        within("probe_timeout", self.probe_timeout, up_to(3600))?;
        within("indirect_probes", self.indirect_probes, 0..=8)?;
        within("max_health_multiplier", self.max_health_multiplier, 1..=32)?;
        within("suspicion_multiplier", self.suspicion_multiplier, 1..=1000)?;
        within("unconfirmed_multiplier", self.unconfirmed_multiplier, 1..=100)?;
        within("confirmations", self.confirmations, 0..=8)?;
        within("gossip_interval", self.gossip_interval, up_to(3600))?;
        within("gossip_fanout", self.gossip_fanout, 1..=64)?;
        within("gossip_redundancy", self.gossip_redundancy, 0..=64)?;
        // The largest rumour must fit in one message, or it would block the rumours behind it.
        within("gossip_bytes", self.gossip_bytes, 1200..=32 << 10)?;
        within("piggyback_bytes", self.piggyback_bytes, 1200..=32 << 10)?;
        within("sync_interval", self.sync_interval, up_to(86_400))?;
        within("departed_ttl", self.departed_ttl, up_to(365 * 86_400))?;
        within("max_members", self.max_members, 2..=1 << 20)?;

        // A departed member must be remembered for longer than a suspicion lasts. Otherwise a node
        // that still suspects it could hand it back to one that has forgotten it, and the two would
        // take turns for ever.
        let longest = self.shortest_suspicion(self.max_members) * self.unconfirmed_multiplier;
        if self.departed_ttl < longest {
            let (ttl, secs) = (self.departed_ttl, longest.as_secs() + 1);
            let problem = format!("{ttl:?} is shorter than a suspicion; use at least {secs}s");
            return Err(ConfigError::new("departed_ttl", problem));
        }
        Ok(())
    }

    /// How long a confirmed suspicion lasts among `live` members.
    pub(crate) fn shortest_suspicion(&self, live: usize) -> Duration {
        (self.probe_interval * self.suspicion_multiplier).mul_f64((live as f64).log10().max(1.0))
    }

    /// How often one node sends one rumour among `live` members.
    pub(crate) fn transmissions(&self, live: usize) -> u32 {
        live.max(1).ilog2() + 1 + self.gossip_redundancy
    }

    /// How long a request for a page or for records waits before it is sent again.
    pub(crate) fn retry_after(&self) -> Duration {
        self.probe_timeout * 2
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::lan()
    }
}

fn within<T: PartialOrd + Debug>(
    field: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    let (low, high) = range.into_inner();
    Err(ConfigError::new(field, format!("{value:?} is out of range; use {low:?} to {high:?}")))
}

/// What this node says of itself. [`Swim::new`](crate::Swim::new) checks it.
#[derive(Debug, Clone)]
pub struct Local {
    pub(crate) realm: Realm,
    pub(crate) name: NodeName,
    pub(crate) boot: u64,
    pub(crate) address: String,
    pub(crate) metadata: Bytes,
}

impl Local {
    /// The longest address, in bytes.
    pub const MAX_ADDRESS: usize = 260;
    /// The most metadata, in bytes.
    pub const MAX_METADATA: usize = 4 << 10;

    /// Describes a node with no address or metadata. The caller must store `boot`, and pass a
    /// higher count at each start.
    pub fn new(realm: Realm, name: NodeName, boot: u64) -> Self {
        Self { realm, name, boot, address: String::new(), metadata: Bytes::new() }
    }

    /// Where peers dial this node, as `host:port`. Only its length and the absence of control
    /// characters are checked.
    #[must_use]
    pub fn address(self, address: String) -> Self {
        Self { address, ..self }
    }

    /// Opaque bytes that every member learns.
    #[must_use]
    pub fn metadata(self, metadata: Bytes) -> Self {
        Self { metadata, ..self }
    }
}

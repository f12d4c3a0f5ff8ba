//! Tenants' quotas, and the count of what they use.

use std::collections::HashSet;
use std::time::Instant;

use mesh_rt::Throttle;
use mesh_wire::{TenantId, Topic};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The limits on one tenant. `None` is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Quotas {
    /// The most nodes that the tenant may have in the realm.
    pub max_nodes: Option<u64>,
    /// The most distinct topics that it may publish through one node.
    pub max_topics: Option<u64>,
    /// The most messages and calls a second through one node, with a burst of as many.
    pub max_messages_per_sec: Option<u64>,
    /// The most bytes under its prefix on one node, counting stored events, their replicas, queues and
    /// the outbox.
    #[serde(deserialize_with = "crate::size::optional", skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<u64>,
}

/// A tenant is at one of its limits.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("tenant {tenant} is at its quota {quota} of {limit}; {remedy}, or have the quota raised")]
pub struct QuotaExceeded {
    tenant: TenantId,
    quota: &'static str,
    limit: u64,
    remedy: &'static str,
}

impl QuotaExceeded {
    /// Creates the error for a tenant that already has `limit` nodes.
    pub fn nodes(tenant: TenantId, limit: u64) -> Self {
        Self { tenant, quota: "max_nodes", limit, remedy: "stop one of its nodes" }
    }

    /// Creates the error for a tenant that would hold more than `limit` bytes.
    pub fn bytes(tenant: TenantId, limit: u64) -> Self {
        let remedy = "finish queued messages, delete keys, wait for retention";
        Self { tenant, quota: "max_bytes", limit, remedy }
    }

    /// The tenant.
    pub fn tenant(&self) -> &TenantId {
        &self.tenant
    }

    /// The quota's key in the rules file.
    pub fn quota(&self) -> &'static str {
        self.quota
    }

    /// The quota's value.
    pub fn limit(&self) -> u64 {
        self.limit
    }
}

/// What a tenant has used of one node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    /// Messages admitted.
    pub messages: u64,
    /// Bytes of the messages and calls admitted.
    pub bytes: u64,
    /// Calls admitted.
    pub calls: u64,
    /// Messages and calls refused by a quota.
    pub refused: u64,
    /// Distinct topics. They are counted only while `max_topics` is set.
    pub topics: u64,
    /// The bytes that it holds now. A node fills this in, and only while `max_bytes` is set.
    #[serde(skip_serializing_if = "is_zero")]
    pub stored_bytes: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// What a [`Meter`] needs to carry on after a restart.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MeterSnapshot {
    usage: Usage,
    topics: Vec<Topic>,
}

/// Enforces one tenant's quotas on one node, and counts what the tenant uses.
///
/// ```
/// use std::time::Instant;
///
/// let (meter, mut quotas) = (mesh_auth::Meter::default(), mesh_auth::Quotas::default());
/// quotas.max_messages_per_sec = Some(1);
/// let (tenant, topic, now) = ("acme".parse()?, "acme.orders".parse()?, Instant::now());
/// assert!(meter.admit(&tenant, &quotas, now, Some(&topic), 100).is_ok());
/// assert!(meter.admit(&tenant, &quotas, now, Some(&topic), 100).is_err());
/// assert_eq!((meter.usage().messages, meter.usage().refused), (1, 1));
/// # Ok::<(), mesh_wire::NameError>(())
/// ```
#[derive(Debug, Default)]
pub struct Meter(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    usage: Usage,
    topics: HashSet<Topic, mesh_rt::RandomState>,
    throttle: Throttle,
}

impl Meter {
    /// Admits and counts a message on `topic`, or a call if there is no topic.
    pub fn admit(
        &self,
        tenant: &TenantId,
        quotas: &Quotas,
        now: Instant,
        topic: Option<&Topic>,
        bytes: usize,
    ) -> Result<(), QuotaExceeded> {
        match topic {
            Some(topic) => self.admit_all(tenant, quotas, now, &[(topic, bytes)]),
            None => self.0.lock().admit(tenant, quotas, now, &[], Some(bytes)),
        }
    }

    /// Admits all of `messages`, which are topics and sizes, or none. More than one second's quota is
    /// never admitted.
    pub fn admit_all(
        &self,
        tenant: &TenantId,
        quotas: &Quotas,
        now: Instant,
        messages: &[(&Topic, usize)],
    ) -> Result<(), QuotaExceeded> {
        self.0.lock().admit(tenant, quotas, now, messages, None)
    }

    /// Counts messages that were refused by a quota that the meter does not check itself.
    pub fn count_refused(&self, messages: u64) {
        let usage = &mut self.0.lock().usage;
        usage.refused = usage.refused.saturating_add(messages);
    }

    /// The counts so far.
    pub fn usage(&self) -> Usage {
        self.0.lock().usage
    }

    /// Takes a snapshot of the counts and the topics, for the caller to store.
    pub fn snapshot(&self) -> MeterSnapshot {
        let state = self.0.lock();
        let mut snapshot =
            MeterSnapshot { usage: state.usage, topics: state.topics.iter().cloned().collect() };
        drop(state);
        snapshot.topics.sort_unstable();
        snapshot
    }

    /// Creates a meter that continues from `snapshot`.
    pub fn restore(snapshot: MeterSnapshot) -> Self {
        let topics: HashSet<_, _> = snapshot.topics.into_iter().collect();
        let usage = Usage { topics: topics.len() as u64, ..snapshot.usage };
        Self(Mutex::new(State { usage, topics, throttle: Throttle::default() }))
    }
}

impl State {
    fn admit(
        &mut self,
        tenant: &TenantId,
        quotas: &Quotas,
        now: Instant,
        messages: &[(&Topic, usize)],
        call: Option<usize>,
    ) -> Result<(), QuotaExceeded> {
        let count = messages.len() as u64 + u64::from(call.is_some());
        let mut refuse = |quota, limit, remedy| {
            self.usage.refused = self.usage.refused.saturating_add(count);
            Err(QuotaExceeded { tenant: tenant.clone(), quota, limit, remedy })
        };
        let mut new = Vec::new();
        if let Some(limit) = quotas.max_topics {
            new.extend(
                messages
                    .iter()
                    .map(|&(topic, _)| topic)
                    .filter(|&topic| !self.topics.contains(topic)),
            );
            new.sort_unstable();
            new.dedup();
            if !new.is_empty() && (self.topics.len() + new.len()) as u64 > limit {
                return refuse("max_topics", limit, "use the topics that it has");
            }
        } else if !self.topics.is_empty() {
            self.topics = HashSet::default();
        }
        if let Some(limit) = quotas.max_messages_per_sec
            && !self.throttle.take(count, limit, now)
        {
            let remedy = if count > limit.max(1) { "send smaller batches" } else { "slow down" };
            return refuse("max_messages_per_sec", limit, remedy);
        }
        self.topics.extend(new.into_iter().cloned());
        let usage = &mut self.usage;
        let bytes = messages.iter().map(|&(_, bytes)| bytes).chain(call);
        usage.bytes = bytes.fold(usage.bytes, |sum, bytes| sum.saturating_add(bytes as u64));
        usage.messages = usage.messages.saturating_add(messages.len() as u64);
        usage.calls = usage.calls.saturating_add(call.is_some().into());
        usage.topics = self.topics.len() as u64;
        Ok(())
    }
}

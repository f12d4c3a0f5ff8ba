//! Enforces each tenant's quota `max_bytes` on this node's disk.
//!
//! The logs are measured once a second. What is admitted between two measurements is counted here, so that a
//! burst cannot exceed the quota.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use mesh_auth::{Meter, QuotaExceeded, Rules};
use mesh_event::Message;
use mesh_log::Log;
use mesh_realm::access::Access;
use mesh_rt::{HashMap, blocking};
use mesh_wire::{TenantId, Topic};
use parking_lot::{Mutex, RwLock};

const MEASURE_INTERVAL: Duration = Duration::from_secs(1);
/// About what a record takes in a log beside its topic, headers, key and payload.
const RECORD_OVERHEAD: usize = 48;

/// Gives the bytes that the node's queues and outbox hold under a prefix.
type QueueBytes = Box<dyn Fn(&Topic) -> u64 + Send + Sync>;

/// One tenant that has a quota.
struct Account {
    tenant: TenantId,
    prefix: Topic,
    limit: u64,
    /// The tenant's usage. It is carried over a change of the rules that keeps the prefix.
    bytes: Arc<Mutex<LogBytes>>,
}

#[derive(Default)]
struct LogBytes {
    /// `None` until the first measurement.
    measured: Option<u64>,
    /// Written since the last measurement began.
    recent: u64,
    /// Admitted, and not written yet.
    reserved: u64,
}

impl LogBytes {
    fn total(&self) -> u64 {
        self.measured.unwrap_or(0) + self.recent + self.reserved
    }
}

/// Counts an event against its tenant's quota while it is on its way to the log.
pub(crate) struct Reservation {
    of: Arc<Mutex<LogBytes>>,
    bytes: u64,
    /// Set this once the log has the event in its queue.
    pub(crate) is_written: bool,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut of = self.of.lock();
        of.reserved -= self.bytes;
        of.recent += if self.is_written { self.bytes } else { 0 };
    }
}

/// What a tenant's quota leaves for its queues and outbox on this node.
#[derive(Debug)]
#[non_exhaustive]
pub struct Allowance {
    /// What the tenant's names start with.
    pub prefix: Topic,
    /// Its quota, less what it has in the logs.
    pub bytes: u64,
    refusal: QuotaExceeded,
    meter: Arc<Meter>,
}

impl Allowance {
    /// Counts that `messages` did not fit, and returns the error that says so.
    pub fn refuse(&self, messages: usize) -> QuotaExceeded {
        self.meter.count_refused(messages as u64);
        self.refusal.clone()
    }
}

/// The usage of each tenant that has a quota of bytes.
pub(crate) struct Quotas {
    access: Arc<Access>,
    /// By prefix.
    accounts: ArcSwap<HashMap<Topic, Arc<Account>>>,
    queues: RwLock<Option<QueueBytes>>,
    measuring: tokio::sync::Mutex<()>,
}

fn prefix_of(rules: &Rules, tenant: &TenantId) -> Option<Topic> {
    Topic::new(rules.prefix_of(tenant)?).ok()
}

impl Quotas {
    pub(crate) fn new(access: &Arc<Access>) -> Self {
        let (accounts, queues, measuring) = Default::default();
        let space = Self { access: access.clone(), accounts, queues, measuring };
        space.follow_rules();
        space
    }

    pub(crate) fn count_queues(&self, bytes: QueueBytes) {
        *self.queues.write() = Some(bytes);
    }

    /// Opens an account for each tenant that has a quota under the rules in force.
    pub(crate) fn follow_rules(&self) {
        let rules = &self.access.rules();
        let old = self.accounts.load();
        let account = |tenant: &TenantId| {
            let (limit, prefix) = (rules.quotas(tenant).max_bytes?, prefix_of(rules, tenant)?);
            let bytes = old.get(&prefix).map(|old| old.bytes.clone()).unwrap_or_default();
            let account = Account { tenant: tenant.clone(), prefix: prefix.clone(), limit, bytes };
            Some((prefix, Arc::new(account)))
        };
        self.accounts.store(Arc::new(rules.tenants().filter_map(account).collect()));
    }

    fn in_queues(&self, prefix: &Topic) -> u64 {
        self.queues.read().as_ref().map_or(0, |bytes| bytes(prefix))
    }

    /// What each tenant with a quota holds in logs and queues.
    pub(crate) fn stored(&self) -> BTreeMap<TenantId, u64> {
        let stored = |account: &Arc<Account>| {
            let in_logs = account.bytes.lock().total();
            (account.tenant.clone(), in_logs + self.in_queues(&account.prefix))
        };
        self.accounts.load().values().map(stored).collect()
    }

    /// The account that `name` counts against, once it has been measured in `logs`.
    async fn account(&self, name: &Topic, logs: &[&Log]) -> Option<Arc<Account>> {
        let account = {
            let (accounts, name) = (self.accounts.load(), name.as_str());
            if accounts.is_empty() {
                return None;
            }
            let mut ends = name.match_indices('.').map(|(at, _)| at).chain([name.len()]);
            ends.find_map(|end| accounts.get(&name[..end]))?.clone()
        };
        if account.bytes.lock().measured.is_none() {
            Box::pin(self.measure(logs)).await;
        }
        Some(account)
    }

    /// Admits a stored event, unless it would take the tenant of its topic past the quota.
    pub(crate) async fn reserve(
        &self,
        message: &Message,
        logs: &[&Log],
    ) -> Result<Option<Reservation>, QuotaExceeded> {
        let Message { topic, headers, key, payload, .. } = message;
        let Some(account) = self.account(topic, logs).await else { return Ok(None) };
        let named = topic.as_str().len() + key.as_ref().map_or(0, |key| key.len());
        let bytes = (RECORD_OVERHEAD + named + headers.encoded_len() + payload.len()) as u64;
        // A tenant at its quota must be able to delete keys, and a deletion takes room at first.
        let is_deletion = key.is_some() && payload.is_empty();
        let limit = account.limit.saturating_mul(if is_deletion { 2 } else { 1 });
        let in_queues = self.in_queues(&account.prefix);
        let fits = |in_logs: &LogBytes| in_logs.total() + in_queues + bytes <= limit;
        // What was written during the last measurement may be counted twice.
        let is_in_doubt = |in_logs: &LogBytes| !fits(in_logs) && in_logs.recent > 0;
        if is_in_doubt(&account.bytes.lock()) {
            Box::pin(self.measure(logs)).await;
        }
        let mut in_logs = account.bytes.lock();
        if !fits(&in_logs) {
            drop(in_logs);
            self.access.meter(&account.tenant).count_refused(1);
            return Err(QuotaExceeded::bytes(account.tenant.clone(), account.limit));
        }
        in_logs.reserved += bytes;
        Ok(Some(Reservation { of: account.bytes.clone(), bytes, is_written: false }))
    }

    /// Returns what its quota leaves for the queue `name`, or `None` if that is under no quota.
    pub(crate) async fn allowance(&self, name: &Topic, logs: &[&Log]) -> Option<Allowance> {
        let account = self.account(name, logs).await?;
        let bytes = account.limit.saturating_sub(account.bytes.lock().total());
        let refusal = QuotaExceeded::bytes(account.tenant.clone(), account.limit);
        let (prefix, meter) = (account.prefix.clone(), self.access.meter(&account.tenant));
        Some(Allowance { prefix, bytes, refusal, meter })
    }

    pub(crate) async fn keep_measured(&self, logs: &[&Log]) {
        loop {
            self.measure(logs).await;
            tokio::time::sleep(MEASURE_INTERVAL).await;
        }
    }

    async fn measure(&self, logs: &[&Log]) {
        let _alone = self.measuring.lock().await;
        let accounts = self.accounts.load_full();
        if accounts.is_empty() {
            return;
        }
        let recent: Vec<_> = accounts.values().map(|it| (it, it.bytes.lock().recent)).collect();
        let logs: Vec<Log> = logs.iter().copied().cloned().collect();
        let measured: Result<Vec<_>, _> =
            blocking(move || logs.iter().map(Log::tenant_bytes).collect()).await;
        for (account, recent) in recent {
            let mut bytes = account.bytes.lock();
            match &measured {
                Ok(logs) => {
                    let held = logs.iter().filter_map(|log| log.get(&account.prefix)).sum();
                    (bytes.measured, bytes.recent) = (Some(held), bytes.recent - recent);
                }
                // The last known usage stays in force, so that publishing need not wait for a failing disk.
                Err(_) => _ = bytes.measured.get_or_insert(0),
            }
        }
        if let Some(error) = measured.err().filter(|it| !matches!(it, mesh_log::Error::Closed)) {
            tracing::warn!("cannot measure what tenants have stored: {error}");
        }
    }
}

//! The settings of the DHT, with their defaults and ranges.

use std::time::Duration;

use crate::message::MAX_NODES;

/// The settings of a [`Kad`](crate::Kad).
///
/// The nodes of a realm should agree on `replication`, `ttl` and `republish_interval`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Kademlia's *k*: the most contacts in a bucket, the most replacements kept for it, and the
    /// number of nodes that a look-up returns. Default 20, at most 64.
    pub bucket_size: usize,
    /// Kademlia's *α*: how many requests a look-up has in flight while it is getting closer.
    /// Default 3.
    pub parallelism: usize,
    /// How many nodes hold each record. Default 8, at most `bucket_size`.
    pub replication: usize,
    /// How long to wait before sending a request again. An answer to any attempt counts, so a
    /// round trip may take `request_attempts` times as long. Default 750 ms.
    pub request_timeout: Duration,
    /// How many times a request is sent before its peer counts as failed. Default 4: when 5% of
    /// messages are lost, one request in 11,000 to a live peer then fails.
    pub request_attempts: usize,
    /// How long a query may run before it ends with what it has. Default 30 s.
    pub query_timeout: Duration,
    /// How long this node holds a record. Default 5 minutes.
    pub ttl: Duration,
    /// How often this node stores its own records again. Default 4 minutes.
    pub republish_interval: Duration,
    /// How often buckets are refilled and quiet contacts pinged. Default 15 minutes.
    pub refresh_interval: Duration,
    /// The most records held, or returned, for one key. Default 16,384.
    pub max_records_per_key: usize,
    /// The most records held for one provider. Default 16,384.
    pub max_records_per_provider: usize,
    /// The most memory for held records. Default 64 MiB.
    pub max_stored_bytes: usize,
    /// The most memory for records kept from searches, so that they need not be fetched again.
    /// Default 16 MiB; 0 keeps none.
    pub max_cached_bytes: usize,
    /// The most keys that this node provides. Default 65,536.
    pub max_provided_keys: usize,
    /// The most queries that run at once. Default 64.
    pub max_queries: usize,
    /// The most queries that wait for their turn. A further one fails at once. Default 65,536.
    pub max_waiting_queries: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            bucket_size: 20,
            parallelism: 3,
            replication: 8,
            request_timeout: Duration::from_millis(750),
            request_attempts: 4,
            query_timeout: Duration::from_secs(30),
            ttl: Duration::from_secs(5 * 60),
            republish_interval: Duration::from_secs(4 * 60),
            refresh_interval: Duration::from_secs(15 * 60),
            max_records_per_key: 16_384,
            max_records_per_provider: 16_384,
            max_stored_bytes: 64 << 20,
            max_cached_bytes: 16 << 20,
            max_provided_keys: 65_536,
            max_queries: 64,
            max_waiting_queries: 65_536,
        }
    }
}

/// A setting that cannot work.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the DHT setting {setting} must be {rule}")]
pub struct ConfigError {
    setting: &'static str,
    rule: String,
}

impl Config {
    /// Checks that each setting is in its range, and that they fit together.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let counts = [
            ("bucket_size", self.bucket_size, MAX_NODES),
            ("parallelism", self.parallelism, self.bucket_size),
            ("replication", self.replication, self.bucket_size),
            ("request_attempts", self.request_attempts, 16),
            ("max_records_per_key", self.max_records_per_key, 1 << 24),
            ("max_records_per_provider", self.max_records_per_provider, 1 << 24),
            ("max_provided_keys", self.max_provided_keys, 1 << 24),
            ("max_queries", self.max_queries, 4096),
            ("max_waiting_queries", self.max_waiting_queries, 1 << 24),
        ];
        for (setting, value, max) in counts {
            if !(1..=max).contains(&value) {
                return Err(ConfigError { setting, rule: format!("from 1 to {max}, not {value}") });
            }
        }
        let times = [
            ("request_timeout", self.request_timeout),
            ("query_timeout", self.query_timeout),
            ("ttl", self.ttl),
            ("republish_interval", self.republish_interval),
            ("refresh_interval", self.refresh_interval),
        ];
        for (setting, value) in times {
            if !(Duration::from_millis(1)..=Duration::from_hours(30 * 24)).contains(&value) {
                let rule = format!("from 1 ms to 30 days, not {value:?}");
                return Err(ConfigError { setting, rule });
            }
        }
        if self.republish_interval >= self.ttl {
            let rule = format!("under ttl ({:?}), or records expire in between", self.ttl);
            return Err(ConfigError { setting: "republish_interval", rule });
        }
        if self.query_timeout <= self.give_up_after() {
            let rule =
                format!("over request_timeout times request_attempts ({:?})", self.give_up_after());
            return Err(ConfigError { setting: "query_timeout", rule });
        }
        Ok(())
    }

    /// How long it takes to give up on a silent peer.
    pub(crate) fn give_up_after(&self) -> Duration {
        self.request_timeout * self.request_attempts as u32
    }
}

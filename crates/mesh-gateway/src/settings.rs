//! The keys of a policy file.
//!
//! Those that are serialised make up a route's fingerprint, and ids that are stored. So a new key
//! must be left out of that while it has its default.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mesh_wire::{NodeName, Realm};
use serde::{Deserialize, Serialize};

use super::values::{At, Count, Realms, Size, Span};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FileKeys {
    pub(super) gateway: GatewayKeys,
    #[serde(default)]
    pub(super) federation: crate::federation::Settings,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GatewayKeys {
    pub(super) node_id: Option<NodeName>,
    pub(super) realms: Vec<At<Realm>>,
    pub(super) pseudonym_key_file: Option<PathBuf>,
    #[serde(default)]
    pub(super) trusted_signers: Vec<TrustedSigner>,
    #[serde(default)]
    pub(super) audit: AuditFiles,
    pub(super) max_export_bytes: Option<At<Size>>,
    #[serde(default)]
    pub(super) policies: Vec<PolicyKeys>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PolicyKeys {
    pub(crate) from_realm: At<Realms>,
    pub(crate) to_realm: At<Realm>,
    #[serde(default)]
    pub(crate) allowed_topics: Vec<At<String>>,
    #[serde(default)]
    pub(crate) denied_topics: Vec<At<String>>,
    #[serde(default = "publish_and_subscribe")]
    pub(crate) allowed_operations: Vec<Operation>,
    #[serde(default)]
    pub(crate) topic_translation: Vec<TranslationKeys>,
    #[serde(default)]
    pub(crate) transformations: Transformations,
    #[serde(default)]
    pub(crate) aggregations: Vec<AggregationKeys>,
    #[serde(default)]
    pub(crate) require_aggregation: bool,
    #[serde(default)]
    pub(crate) require_signature: bool,
    pub(crate) verify_signature: Option<bool>,
    #[serde(skip_serializing)]
    pub(crate) require_encryption: Option<At<bool>>,
    #[serde(default)]
    pub(crate) transit: bool,
    #[serde(default)]
    pub(crate) transit_realms: Vec<At<Realms>>,
    #[serde(default)]
    pub(crate) re_export: bool,
    #[serde(default, skip_serializing)]
    pub(crate) rate_limit: RateLimit,
    #[serde(skip_serializing)]
    pub(crate) buffering: Option<Buffering>,
    #[serde(default, skip_serializing)]
    pub(crate) audit: Auditing,
}

fn publish_and_subscribe() -> Vec<Operation> {
    vec![Operation::Publish, Operation::Subscribe]
}

/// What a policy lets happen to the names that it allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Operation {
    /// Events are exported, and kept for the other realm whether or not anyone listens.
    Publish,
    /// The other realm may pull events, stored ones included.
    Subscribe,
    /// The other realm may call these procedures.
    Call,
    /// The other realm may send to these queues.
    Enqueue,
}

impl Operation {
    /// Its word in a policy file.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
            Self::Call => "call",
            Self::Enqueue => "enqueue",
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TranslationKeys {
    pub(crate) from: At<String>,
    pub(crate) to: At<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Transformations {
    pub(crate) anonymize_fields: Vec<At<String>>,
    pub(crate) anonymize_headers: Vec<At<String>>,
    pub(crate) anonymize_segments: Vec<At<String>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AggregationKeys {
    pub(crate) from: At<String>,
    pub(crate) to: At<String>,
    pub(crate) window: At<Span>,
    pub(crate) lateness: Option<Span>,
    #[serde(default)]
    pub(crate) fields: Vec<At<String>>,
    #[serde(default = "revealing_no_reading")]
    pub(crate) functions: Vec<Function>,
    #[serde(default)]
    pub(crate) group_by: Vec<String>,
    pub(crate) min_group_size: Option<Count<10_000>>,
    pub(crate) contributor: Option<At<String>>,
}

/// A minimum or a maximum is somebody's raw reading, so those must be asked for.
fn revealing_no_reading() -> Vec<Function> {
    vec![Function::Count, Function::Sum, Function::Mean]
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Function {
    Count,
    Sum,
    Min,
    Max,
    Mean,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RateLimit {
    pub(crate) max_msg_per_sec: Option<Count>,
    pub(crate) max_bytes_per_sec: Option<Size>,
    pub(crate) burst_size: Option<Count>,
    pub(crate) burst_bytes: Option<Size>,
    pub(crate) per_tenant: Option<Box<RateLimit>>,
}

/// How long events are held back, so that they cross together.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Buffering {
    flush_interval: Span,
    max_events: Option<Count<50_000>>,
    max_bytes: Option<Size>,
}

impl Buffering {
    pub(crate) const MAX_BYTES: u64 = 64 << 20;

    /// The longest that an event is held.
    pub fn flush_interval(&self) -> Duration {
        self.flush_interval.0
    }

    /// Whether so much must cross without waiting for the interval.
    pub fn is_full(&self, events: usize, bytes: usize) -> bool {
        events as u64 >= self.max_events.map_or(10_000, |count| count.0)
            || bytes as u64 >= self.max_bytes()
    }

    pub(crate) fn max_bytes(&self) -> u64 {
        self.max_bytes.map_or(4 << 20, |size| size.0)
    }
}

/// What a route puts in the audit trail.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Auditing {
    /// Each event that crosses is recorded. Otherwise only the totals for each topic of a batch are.
    pub log_all: bool,
    /// Each line has the payload as it crossed.
    pub log_payloads: bool,
}

impl Default for Auditing {
    fn default() -> Self {
        Self { log_all: true, log_payloads: false }
    }
}

/// How much of the audit trail is kept.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditFiles {
    max_file_size: Option<Size>,
    max_files: Option<Count<1_000_000>>,
}

impl AuditFiles {
    /// The size at which the next file is begun. Default: 64 MiB.
    pub fn max_file_size(&self) -> u64 {
        self.max_file_size.map_or(64 << 20, |size| size.0)
    }

    /// How many files are kept. Default: 64.
    pub fn max_files(&self) -> usize {
        self.max_files.map_or(64, |count| count.0 as usize)
    }
}

/// A realm whose signatures the gateway can check without being a member of it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TrustedSigner {
    realm: Realm,
    roots: PathBuf,
}

impl TrustedSigner {
    /// The realm.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// Its `ca.pem`, relative to the policy file.
    pub fn roots(&self) -> &Path {
        &self.roots
    }
}

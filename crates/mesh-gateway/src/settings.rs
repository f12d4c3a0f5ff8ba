//! The settings under `gateway:` in a policy file, as they are written.
//!
//! The settings that are serialised are hashed into a route's fingerprint, and into ids that are
//! stored. So a new setting must be skipped in serialisation while it has its default value.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mesh_wire::{NodeName, Realm};
use serde::{Deserialize, Serialize};

use crate::values::{Count, Located, RealmPattern, Size, TimeSpan};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GatewaySettings {
    pub(crate) node_id: Option<NodeName>,
    pub(crate) realms: Vec<Located<Realm>>,
    pub(crate) pseudonym_key_file: Option<PathBuf>,
    #[serde(default)]
    pub(crate) trusted_signers: Vec<TrustedSigner>,
    #[serde(default)]
    pub(crate) audit: AuditRetention,
    pub(crate) max_export_bytes: Option<Located<Size>>,
    #[serde(default)]
    pub(crate) policies: Vec<PolicySettings>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PolicySettings {
    pub(crate) from_realm: Located<RealmPattern>,
    pub(crate) to_realm: Located<Realm>,
    #[serde(default)]
    pub(crate) allowed_topics: Vec<Located<String>>,
    #[serde(default)]
    pub(crate) denied_topics: Vec<Located<String>>,
    #[serde(default = "publish_and_subscribe")]
    pub(crate) allowed_operations: Vec<Operation>,
    #[serde(default)]
    pub(crate) topic_translation: Vec<TranslationSettings>,
    #[serde(default)]
    pub(crate) transformations: Transformations,
    #[serde(default)]
    pub(crate) aggregations: Vec<AggregationSettings>,
    #[serde(default)]
    pub(crate) require_aggregation: bool,
    #[serde(default)]
    pub(crate) require_signature: bool,
    pub(crate) verify_signature: Option<bool>,
    #[serde(skip_serializing)]
    pub(crate) require_encryption: Option<Located<bool>>,
    #[serde(default)]
    pub(crate) transit: bool,
    #[serde(default)]
    pub(crate) transit_realms: Vec<Located<RealmPattern>>,
    #[serde(default)]
    pub(crate) re_export: bool,
    #[serde(default, skip_serializing)]
    pub(crate) rate_limit: RateLimit,
    #[serde(skip_serializing)]
    pub(crate) buffering: Option<Buffering>,
    #[serde(default, skip_serializing)]
    pub(crate) audit: AuditDetail,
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
    /// The operation's name in a policy file.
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
pub(crate) struct TranslationSettings {
    pub(crate) from: Located<String>,
    pub(crate) to: Located<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Transformations {
    pub(crate) anonymize_fields: Vec<Located<String>>,
    pub(crate) anonymize_headers: Vec<Located<String>>,
    pub(crate) anonymize_segments: Vec<Located<String>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AggregationSettings {
    pub(crate) from: Located<String>,
    pub(crate) to: Located<String>,
    pub(crate) window: Located<TimeSpan>,
    pub(crate) lateness: Option<TimeSpan>,
    #[serde(default)]
    pub(crate) fields: Vec<Located<String>>,
    #[serde(default = "default_functions")]
    pub(crate) functions: Vec<Function>,
    #[serde(default)]
    pub(crate) group_by: Vec<String>,
    pub(crate) min_group_size: Option<Count<10_000>>,
    pub(crate) contributor: Option<Located<String>>,
}

/// A minimum or a maximum is one contributor's raw reading, so neither is a default.
fn default_functions() -> Vec<Function> {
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

/// A policy's `buffering`: how long events are held back, so that they cross together.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Buffering {
    flush_interval: TimeSpan,
    max_events: Option<Count<50_000>>,
    max_bytes: Option<Size>,
}

impl Buffering {
    pub(crate) const MAX_BYTES: u64 = 64 << 20;

    /// The longest that an event is held.
    pub fn flush_interval(&self) -> Duration {
        self.flush_interval.0
    }

    /// Whether a buffer with this many events and bytes must be flushed before the interval is
    /// over.
    #[inline]
    pub fn is_full(&self, events: usize, bytes: usize) -> bool {
        events as u64 >= self.max_events.map_or(10_000, |count| count.0)
            || bytes as u64 >= self.max_bytes()
    }

    pub(crate) fn max_bytes(&self) -> u64 {
        self.max_bytes.map_or(4 << 20, |size| size.0)
    }
}

/// A policy's `audit`: how much detail its route writes to the audit trail.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditDetail {
    /// Whether each event that crosses is recorded. If not, each batch has one total for each
    /// topic.
    pub log_all: bool,
    /// Whether each line holds the payload as it crossed.
    pub log_payloads: bool,
}

impl Default for AuditDetail {
    fn default() -> Self {
        Self { log_all: true, log_payloads: false }
    }
}

/// How much of the audit trail is kept.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditRetention {
    max_file_size: Option<Size>,
    max_files: Option<Count<1_000_000>>,
}

impl AuditRetention {
    /// The size in bytes at which the next file is begun. Default: 64 MiB.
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

    /// The path of the realm's `ca.pem`, relative to the policy file.
    pub fn roots(&self) -> &Path {
        &self.roots
    }
}

//! The keys of `node.yaml`. A key that is absent or empty keeps its default.

use std::collections::BTreeMap;
use std::path::PathBuf;

use mesh_node::{
    DirectoryMode, Discovery, Isolation, LinkConfig, LogConfig, MembershipConfig, Overflow,
    Pattern, RealmConfig,
};
use serde::Deserialize;

use super::values::{Address, Size, TimeSpan};

/// Declares a struct for a YAML mapping, whose keys can also be set by environment variables.
macro_rules! keys {
    ($name:ident { $($(#[$meta:meta])* $key:ident: $kind:ty,)* }) => {
        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
            $($(#[$meta])* pub(super) $key: $kind,)*
        }

        impl Keys for $name {
            const KEYS: &[&str] = &[$(stringify!($key),)*];

            fn set(&mut self, key: &str, text: &str) -> anyhow::Result<()> {
                match key {
                    $(stringify!($key) => self.$key = super::text::parse(text)?,)*
                    _ => anyhow::bail!(super::yaml::unknown_key(key, Self::KEYS)),
                }
                Ok(())
            }
        }
    };
}

/// A section whose keys can be set by name.
pub(super) trait Keys {
    const KEYS: &[&str];

    /// Replaces the value of `key` with what `text` says.
    fn set(&mut self, key: &str, text: &str) -> anyhow::Result<()>;
}

/// Declares a section, and an `apply` method that copies each key that is set to the field of the
/// same name in `$settings`. The keys after the `;` are not copied; the caller must handle them.
macro_rules! section {
    ($name:ident => $settings:ty { $($key:ident: $kind:ty,)* ; $($(#[$meta:meta])* $other:ident: $other_kind:ty,)* }) => {
        keys!($name {
            $($(#[$meta])* $other: $other_kind,)*
            $($key: Option<$kind>,)*
        });

        impl $name {
            pub(super) fn apply(self, settings: &mut $settings) {
                $(if let Some(value) = self.$key {
                    settings.$key = value.into();
                })*
            }
        }
    };
}

keys!(NodeFile {
    listen: Option<Address>,
    advertise: Option<String>,
    data_dir: Option<PathBuf>,
    api: Option<ApiSection>,
    links: Option<LinkSection>,
    queues: Option<QueueSection>,
    realms: Option<Vec<RealmSection>>,
    gateway: Option<PathBuf>,
});

section!(ApiSection => mesh_api::Config {
    listen: Address,
    tls: bool,
    behind_proxy: bool,
    max_connections: usize,
    max_body_size: Size,
    max_batch: usize,
    request_timeout: TimeSpan,
    idle_timeout: TimeSpan,
    heartbeat_interval: TimeSpan,
    max_client_streams: usize,
    ticket_ttl: TimeSpan,
    cors: Vec<String>,
    open_metrics: bool,
    ;
    enabled: Option<bool>,
    keys: Option<PathBuf>,
    issuers: Option<Vec<IssuerSection>>,
});

/// An outside issuer of tokens.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct IssuerSection {
    pub(super) realm: Option<mesh_node::Realm>,
    pub(super) issuer: String,
    pub(super) audience: String,
    pub(super) jwks: PathBuf,
}

section!(LinkSection => LinkConfig {
    handshake_timeout: TimeSpan,
    heartbeat_interval: TimeSpan,
    unhealthy_after: u32,
    disconnect_after: u32,
    backoff_min: TimeSpan,
    backoff_max: TimeSpan,
    idle_timeout: TimeSpan,
    drain_timeout: TimeSpan,
    relay_after: TimeSpan,
    relay: bool,
    relay_rate: Size,
    hole_punching: bool,
    send_queue: Size,
    stall_timeout: TimeSpan,
    overflow: OverflowKey,
    control_queue: Size,
    max_message_size: Size,
    max_streams: u32,
    stream_window: Size,
    max_dials: usize,
    max_handshakes: usize,
    hop_limit: u8,
    max_packet_size: u16,
    socket_buffer: Size,
    ;
});

section!(QueueSection => mesh_node::QueueConfig {
    max_queues: usize,
    max_bytes: Size,
    outbox_bytes: Size,
    forward_wait: TimeSpan,
    failover: TimeSpan,
    ;
});

section!(RealmSection => RealmConfig {
    seeds: Vec<String>,
    isolation: IsolationKey,
    discovery: DiscoverySection,
    directory: DirectoryKey,
    compression: bool,
    membership: Preset,
    metadata: BTreeMap<String, String>,
    confirm_timeout: TimeSpan,
    subscription_queue: Size,
    subscriber_stall: TimeSpan,
    client_linger: TimeSpan,
    max_clients: usize,
    max_client_subscriptions: usize,
    ;
    identity: PathBuf,
    renewer: Option<PathBuf>,
    gateway_pins: Option<Vec<mesh_identity::KeyPin>>,
    #[serde(default, deserialize_with = "super::values::given")]
    rules: Option<PathBuf>,
    storage: Option<StorageSection>,
    topics: Option<Vec<TopicSection>>,
});

section!(DiscoverySection => Discovery {
    dns: bool,
    domain: String,
    nameserver: Address,
    mdns: bool,
    remember: bool,
    ;
});

impl From<DiscoverySection> for Discovery {
    fn from(section: DiscoverySection) -> Self {
        let mut discovery = Self::default();
        section.apply(&mut discovery);
        discovery
    }
}

section!(StorageSection => LogConfig {
    sync_interval: TimeSpan,
    max_bytes: Size,
    segment_bytes: Size,
    retention_interval: TimeSpan,
    max_topics: usize,
    idempotency_window: TimeSpan,
    idempotency_count: usize,
    ;
    received_bytes: Option<Size>,
    replica_timeout: Option<TimeSpan>,
    patience: Option<TimeSpan>,
});

/// How the stored events of some topics are kept.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TopicSection {
    pub(super) pattern: Pattern,
    pub(super) replicas: Option<u8>,
    pub(super) max_age: Option<TimeSpan>,
    pub(super) max_bytes: Option<Size>,
    pub(super) compact: Option<bool>,
    pub(super) keep_tombstones: Option<TimeSpan>,
}

/// Declares the words that a key takes, and the setting that each stands for.
macro_rules! choice {
    ($name:ident => $setting:ty { $($word:ident => $value:expr,)* }) => {
        #[derive(Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub(super) enum $name {
            $($word,)*
        }

        impl From<$name> for $setting {
            fn from(word: $name) -> Self {
                match word {
                    $($name::$word => $value,)*
                }
            }
        }
    };
}

choice!(OverflowKey => Overflow {
    DropOldest => Overflow::DropOldest,
    DropNewest => Overflow::DropNewest,
});

choice!(IsolationKey => Isolation {
    Strict => Isolation::Strict,
    Gateway => Isolation::Gateway,
    Federated => Isolation::Federated,
});
choice!(DirectoryKey => DirectoryMode {
    Gossip => DirectoryMode::Gossip,
    Dht => DirectoryMode::Dht,
});

choice!(Preset => MembershipConfig {
    Lan => MembershipConfig::lan(),
    Wan => MembershipConfig::wan(),
});

//! Settings.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_wire::TenantId;

use crate::{Error, StorageConfig};

/// How nodes learn what others subscribe to. All nodes of a realm use the same.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DirectoryMode {
    /// Every node hears of every change.
    #[default]
    Gossip,
    /// A node hears only from the nodes whose patterns start like the topics that it publishes,
    /// and finds them in the DHT. For realms too large for gossip.
    Dht,
}

/// Whether a node deals with its realm's gateways.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// It sends a gateway nothing and takes nothing from one, so its events never leave the realm.
    #[default]
    Strict,
    /// Its events may be exported, and it may read and call what gateways bring in.
    Gateway,
    /// The same. On a gateway, it also permits links to other organisations.
    Federated,
}

/// The settings of one realm on one node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Nodes to join through, as `host:port`.
    pub seeds: Vec<String>,
    /// Other ways to find nodes. None of them holds up readiness.
    pub discovery: mesh_link::Discovery,
    /// Where peers dial this node, as `host:port`. Default: the endpoint's own address.
    pub advertise: Option<String>,
    /// Outranks what peers remember of this node's earlier runs, so it should grow at each start.
    /// Default: the time in milliseconds.
    pub boot: Option<u64>,
    /// Text that every member can read in this node's record, 1 KiB at most.
    pub metadata: BTreeMap<String, String>,
    /// How adverts spread.
    pub directory: DirectoryMode,
    /// Whether it deals with gateways. Default: not at all.
    pub isolation: Isolation,
    /// Tenants, access rules and channels. By default, members may do all within their realm and tenant.
    pub rules: mesh_auth::Rules,
    /// Whether to compress on links to nodes that do too.
    pub compression: bool,
    /// The folder of an intermediate CA, with which this node renews members' certificates.
    pub renewer: Option<std::path::PathBuf>,
    /// Failure detection.
    pub membership: mesh_swim::Config,
    /// The DHT, which runs in [`DirectoryMode::Dht`].
    pub dht: mesh_kad::Config,
    /// Where and how events are stored.
    pub storage: StorageConfig,
    /// How long subscribing waits for other nodes to confirm. Default 2 s.
    pub confirm_timeout: Duration,
    /// The bytes of events that a subscription holds before publishers wait. Default 8 MiB.
    pub subscription_queue: usize,
    /// How long a subscriber may take over half of its queue before it is lagging, and loses
    /// events instead of holding others up. Default 2 s.
    pub subscriber_stall: Duration,
    /// How long a client's subscriptions outlive its last stream. Default 60 s.
    pub client_linger: Duration,
    /// The most clients with subscriptions or streams. Default 10,000.
    pub max_clients: usize,
    /// The most subscriptions, and apart from them the most streams, of one client. Default 1,000.
    pub max_client_subscriptions: usize,
    /// The most channel subscriptions that one other node may have here. Default 64.
    pub max_channels_per_peer: usize,
    /// From the certificate.
    pub(crate) tenant: Option<TenantId>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seeds: Vec::new(),
            discovery: Default::default(),
            advertise: None,
            boot: None,
            metadata: BTreeMap::new(),
            directory: DirectoryMode::default(),
            compression: false,
            renewer: None,
            isolation: Isolation::default(),
            rules: mesh_auth::Rules::default(),
            membership: mesh_swim::Config::default(),
            dht: mesh_kad::Config::default(),
            storage: StorageConfig::default(),
            tenant: None,
            confirm_timeout: Duration::from_secs(2),
            subscription_queue: 8 << 20,
            subscriber_stall: Duration::from_secs(2),
            client_linger: Duration::from_secs(60),
            max_clients: 10_000,
            max_client_subscriptions: 1_000,
            max_channels_per_peer: 64,
        }
    }
}

impl Config {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        let check =
            |ok: bool, rule: &str| ok.then_some(()).ok_or_else(|| Error::Config(rule.into()));
        for (name, time) in [
            ("confirm_timeout", self.confirm_timeout),
            ("subscriber_stall", self.subscriber_stall),
            ("client_linger", self.client_linger),
            ("replica_timeout", self.storage.replica_timeout),
            ("patience", self.storage.patience),
        ] {
            let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
            check(range.contains(&time), &format!("{name} must be from 1 ms to 1 day"))?;
        }
        let queue = (16 << 10..=1 << 30).contains(&self.subscription_queue);
        check(queue, "subscription_queue must be from 16 KiB to 1 GiB")?;
        let metadata: usize =
            self.metadata.iter().map(|(key, value)| key.len() + value.len() + 2).sum();
        check(metadata <= 1024, "metadata can take at most 1 KiB")?;
        for address in self.seeds.iter().chain(&self.advertise) {
            let rule =
                format!("{address:?} must be host:port, as in node1.internal:4433 or [::1]:4433");
            check(is_host_and_port(address), &rule)?;
        }
        self.discovery.validate().map_err(Error::config)?;
        self.storage.validate()?;
        self.membership.validate().map_err(Error::config)?;
        self.dht.validate().map_err(Error::config)
    }
}

fn is_host_and_port(address: &str) -> bool {
    if let Ok(address) = address.parse::<std::net::SocketAddr>() {
        return address.port() != 0 && !address.ip().is_unspecified();
    }
    address.rsplit_once(':').is_some_and(|(host, port)| {
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        (1..=253).contains(&host.len())
            && host.chars().all(allowed)
            && port.parse::<std::num::NonZeroU16>().is_ok()
    })
}

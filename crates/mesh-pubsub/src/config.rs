//! Settings.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_realm::{DirectoryMode, Error, Isolation, check_timeout};
use mesh_store::StorageConfig;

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
        self.for_realm().validate()?;
        self.for_router().validate()?;
        check_timeout("client_linger", self.client_linger)?;
        self.storage.validate()
    }

    pub(crate) fn for_realm(&self) -> mesh_realm::Config {
        let mut config = mesh_realm::Config::default();
        config.seeds = self.seeds.clone();
        config.discovery = self.discovery.clone();
        config.advertise = self.advertise.clone();
        config.metadata = self.metadata.clone();
        config.rules = self.rules.clone();
        config.renewer = self.renewer.clone();
        config.membership = self.membership.clone();
        config.dht = self.dht.clone();
        config.boot = self.boot;
        config.directory = self.directory;
        config.isolation = self.isolation;
        config.compression = self.compression;
        config.confirm_timeout = self.confirm_timeout;
        config.dir = self.storage.dir.clone();
        config
    }

    pub(crate) fn for_router(&self) -> mesh_router::Config {
        let mut config = mesh_router::Config::default();
        config.subscription_queue = self.subscription_queue;
        config.subscriber_stall = self.subscriber_stall;
        config
    }
}

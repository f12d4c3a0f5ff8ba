//! Settings.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use mesh_directory::DirectoryMode;

use crate::error::Error;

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

/// The settings of one node's membership of a realm.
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
    /// Whether the node exchanges anything with gateways. Default: nothing.
    pub isolation: Isolation,
    /// Tenants and access rules. By default, members may do everything within their realm and tenant.
    pub rules: mesh_auth::Rules,
    /// Whether to compress on links to nodes that do too.
    pub compression: bool,
    /// The folder of an intermediate CA, with which this node renews members' certificates.
    pub renewer: Option<PathBuf>,
    /// Failure detection.
    pub membership: mesh_swim::Config,
    /// The DHT, which runs in [`DirectoryMode::Dht`].
    pub dht: mesh_kad::Config,
    /// The folder that keeps tenants' usage and known addresses over a restart.
    pub dir: Option<PathBuf>,
    /// How long an advert waits for other nodes to confirm it. Default 2 s.
    pub confirm_timeout: Duration,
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
            isolation: Isolation::default(),
            rules: mesh_auth::Rules::default(),
            compression: false,
            renewer: None,
            membership: mesh_swim::Config::default(),
            dht: mesh_kad::Config::default(),
            dir: None,
            confirm_timeout: Duration::from_secs(2),
        }
    }
}

impl Config {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        check_timeout("confirm_timeout", self.confirm_timeout)?;
        let metadata: usize =
            self.metadata.iter().map(|(key, value)| key.len() + value.len() + 2).sum();
        if metadata > 1024 {
            return Err(Error::config("metadata can take at most 1 KiB"));
        }
        if let Some(address) =
            self.seeds.iter().chain(&self.advertise).find(|it| !is_host_and_port(it))
        {
            return Err(Error::Config(format!(
                "{address:?} must be host:port, as in node1.internal:4433 or [::1]:4433"
            )));
        }
        self.discovery.validate().map_err(Error::config)?;
        self.membership.validate().map_err(Error::config)?;
        self.dht.validate().map_err(Error::config)
    }
}

/// Checks that the setting called `name` is from 1 ms to 1 day, as every timeout of a node must be.
pub fn check_timeout(name: &str, timeout: Duration) -> Result<(), Error> {
    match (Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&timeout) {
        true => Ok(()),
        false => Err(Error::Config(format!("{name} must be from 1 ms to 1 day"))),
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

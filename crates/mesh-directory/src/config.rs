//! Settings.

use std::time::Duration;

use crate::metadata::Metadata;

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

/// The settings of one node's control plane.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The addresses of the nodes that it joins through. With none but its own, it founds the realm.
    pub seeds: Vec<String>,
    /// The address at which other nodes dial it.
    pub advertise: Option<String>,
    /// Outranks what other nodes remember of its earlier runs, so it should grow at each start. Default 1.
    pub boot: Option<u64>,
    /// What its membership record says about it.
    pub metadata: Metadata,
    /// How adverts spread.
    pub directory: DirectoryMode,
    /// Failure detection.
    pub membership: mesh_swim::Config,
    /// The DHT, which runs in [`DirectoryMode::Dht`].
    pub dht: mesh_kad::Config,
    /// How long an advert waits for other nodes to confirm it. Default 2 s. In
    /// [`DirectoryMode::Dht`], finding those nodes may take twice as long before that.
    pub confirm_timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seeds: Vec::new(),
            advertise: None,
            boot: None,
            metadata: Metadata::default(),
            directory: DirectoryMode::default(),
            membership: mesh_swim::Config::default(),
            dht: mesh_kad::Config::default(),
            confirm_timeout: Duration::from_secs(2),
        }
    }
}

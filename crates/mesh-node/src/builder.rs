//! A node's settings, and how its layers are started.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_link::Endpoint;
use mesh_rt::blocking;

use crate::Isolation;
use crate::data_dir::DataDir;
use crate::gateway::{self, Gateway, Policy};
use crate::{
    DirectoryMode, Identity, LinkConfig, Node, PubSub, QueueConfig, Queues, RealmConfig,
    StartError, address,
};

/// The settings of a [`Node`]. By default it listens on loopback, at a free port, and contacts
/// nobody.
///
/// ```no_run
/// use mesh_node::{Identity, Node};
///
/// # async fn start() -> Result<(), Box<dyn std::error::Error>> {
/// let node = Node::builder(Identity::load("ids/node2")?)
///     .listen("0.0.0.0:4433".parse()?)
///     .seed("node1.internal:4433")
///     .data_dir("/var/lib/mesh")
///     .start()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use = "a node does nothing until it is started"]
pub struct NodeBuilder {
    listen: SocketAddr,
    advertise: Option<String>,
    data_dir: Option<PathBuf>,
    links: LinkConfig,
    queues: QueueConfig,
    join_timeout: Duration,
    gateway: Option<Box<Policy>>,
    /// The realms to join. There is always at least one.
    realms: Vec<(Identity, RealmConfig)>,
}

impl Node {
    /// Returns a builder of a node in the realm of `identity`.
    pub fn builder(identity: Identity) -> NodeBuilder {
        NodeBuilder::new(identity)
    }
}

impl NodeBuilder {
    fn new(identity: Identity) -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            advertise: None,
            data_dir: None,
            links: LinkConfig::default(),
            queues: QueueConfig::default(),
            join_timeout: Duration::from_secs(10),
            gateway: None,
            realms: vec![(identity, RealmConfig::default())],
        }
    }

    /// The UDP address to listen on, for all realms.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.listen = address;
        self
    }

    /// Where peers dial this node, as `host:port`, if that differs from where it listens.
    ///
    /// Without this, a node that listens on all interfaces advertises the address from which it
    /// reaches its first seed, or else its first address that is not loopback.
    pub fn advertise(mut self, address: impl ToString) -> Self {
        self.advertise = Some(address.to_string());
        self
    }

    /// The folder for stored events. A node without one can read what others store, but publishes
    /// only at QoS 0.
    pub fn data_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(path.into());
        self
    }

    /// Adds a node to join the first realm through, as `host:port`.
    pub fn seed(self, address: impl ToString) -> Self {
        self.configure(|realm| realm.seeds.push(address.to_string()))
    }

    /// Sets how nodes of the first realm learn of each other's subscriptions and providers.
    pub fn directory(self, mode: DirectoryMode) -> Self {
        self.configure(|realm| realm.directory = mode)
    }

    /// Changes any setting of the first realm.
    pub fn configure(mut self, change: impl FnOnce(&mut RealmConfig)) -> Self {
        change(&mut self.realms[0].1);
        self
    }

    /// Changes any setting of the links.
    pub fn configure_links(mut self, change: impl FnOnce(&mut LinkConfig)) -> Self {
        change(&mut self.links);
        self
    }

    /// Sets whether the node exchanges events with gateways in the first realm. By default it does
    /// not.
    pub fn isolation(self, isolation: Isolation) -> Self {
        self.configure(|realm| realm.isolation = isolation)
    }

    /// Makes the node a gateway between the realms that `policy` lists. It needs a
    /// [`data_dir`](Self::data_dir), and in each of those realms a certificate with the role `gateway`.
    /// It is not strictly isolated there, whatever their settings say.
    pub fn gateway(mut self, policy: Policy) -> Self {
        self.gateway = Some(Box::new(policy));
        self
    }

    /// Changes the limits of the node's work queues. They apply to each realm separately.
    pub fn configure_queues(mut self, change: impl FnOnce(&mut QueueConfig)) -> Self {
        change(&mut self.queues);
        self
    }

    /// Joins one more realm on the same socket. Nothing passes between a node's realms, unless it is
    /// their [`gateway`](Self::gateway).
    pub fn also_join(mut self, identity: Identity, config: RealmConfig) -> Self {
        self.realms.push((identity, config));
        self
    }

    /// How long [`start`](Self::start) waits for the node to be ready. Default 10 s.
    pub fn join_timeout(mut self, timeout: Duration) -> Self {
        self.join_timeout = timeout;
        self
    }

    /// Starts the node, and waits until it has joined its realms.
    ///
    /// If its seeds stay out of reach for the [`join_timeout`](Self::join_timeout), the node is
    /// returned anyway. It serves its own subscribers and keeps trying to join; see
    /// [`Node::is_ready`].
    pub async fn start(self) -> Result<Node, StartError> {
        let identities: Vec<_> = self.realms.iter().map(|(identity, _)| identity.clone()).collect();
        let gateway = match (self.gateway, &self.data_dir) {
            (Some(policy), Some(dir)) => {
                policy.check(&identities).map(|()| Some((policy, dir.clone())))
            }
            (Some(_), None) => Err(gateway::Error::Invalid(
                "a gateway needs a data_dir, for its audit trail".into(),
            )),
            (None, _) => Ok(None),
        }?;
        let partner_realms = gateway
            .as_ref()
            .map(|(policy, _)| gateway::partner_realms(policy, &self.realms))
            .transpose()?
            .unwrap_or_default();
        let all: Vec<_> = identities
            .iter()
            .chain(partner_realms.iter().map(|(identity, _)| identity))
            .cloned()
            .collect();
        let endpoint = Endpoint::bind(self.listen, &all, self.links)?;
        let data = match self.data_dir {
            Some(path) => Some(Arc::new(blocking(move || DataDir::open(&path)).await?)),
            None => None,
        };

        // The node's own realms come first. Those that it shares with partners have no queues.
        let (mut realms, mut queues) = (Vec::new(), Vec::new());
        for (identity, mut config) in self.realms.into_iter().chain(partner_realms) {
            config.advertise = config.advertise.or_else(|| self.advertise.clone());
            if config.advertise.is_none() && self.listen.ip().is_unspecified() {
                let guess = address::guess(endpoint.local_address(), &config.seeds).await;
                tracing::info!("peers are told to dial {guess}; set `advertise` if they cannot");
                config.advertise = Some(guess.to_string());
            }
            let bridged = gateway
                .iter()
                .any(|(policy, _)| policy.file().realms().contains(identity.claims().realm()));
            if bridged && config.isolation == Isolation::Strict {
                config.isolation = Isolation::Gateway;
            }
            config.boot = config.boot.or(data.as_ref().map(|data| data.boot()));
            let folder = data.as_ref().map(|data| data.of_realm(identity.claims().realm()));
            config.storage.dir = config.storage.dir.or(folder);
            let stored =
                match config.storage.dir.as_ref().filter(|_| realms.len() < identities.len()) {
                    Some(dir) => Some(
                        mesh_queue::Storage::open(
                            dir.join("queues"),
                            identity.claims().id(),
                            self.queues.clone(),
                        )
                        .await?,
                    ),
                    None => None,
                };
            let realm = PubSub::start(&endpoint, &identity, config).await?;
            queues.extend(
                (realms.len() < identities.len()).then(|| Queues::start(realm.clone(), stored)),
            );
            if let Some(data) = &data {
                tokio::spawn(store_boot(realm.handle().context().boot(), data.clone()));
            }
            realms.push(realm);
        }
        let joined: Vec<_> = all.into_iter().zip(realms.iter().cloned()).collect();
        let links = realms.split_off(identities.len());
        let gateway = match gateway {
            Some((policy, dir)) => {
                let (own, links) = joined.split_at(identities.len());
                Some(Box::pin(Gateway::start_with_links(*policy, own, links, &dir)).await?)
            }
            None => None,
        };
        let joined = async {
            join_all(realms.iter().map(PubSub::ready)).await;
            join_all(gateway.iter().map(Gateway::ready)).await;
        };
        // A timeout is not an error, and the links have already logged why the node has not joined.
        let _ = tokio::time::timeout(self.join_timeout, joined).await;
        Ok(Node::new(endpoint, realms, links, queues, data, gateway))
    }
}

/// Stores the realm's boot count whenever peers make it rise. It also keeps the data folder locked
/// for as long as the realm runs.
async fn store_boot(mut boot: tokio::sync::watch::Receiver<u64>, data: Arc<DataDir>) {
    while boot.changed().await.is_ok() {
        let (boot, data) = (*boot.borrow_and_update(), data.clone());
        if let Err(error) = blocking(move || data.raise_boot(boot)).await {
            tracing::warn!("cannot store the boot count: {error}");
        }
    }
}

//! A node's three logs in one realm.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mesh_log::{Log, Mark, Record};
use mesh_wire::{NodeId, Pattern};

use crate::blocking;
use crate::marks::checked;
use crate::protocol::Kind;
use crate::rollback::Run;
use crate::witness::Summaries;
use mesh_realm::{Error, Setup, check_timeout};

/// Where and how a node keeps one realm's events.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StorageConfig {
    /// The folder. Without one the node stores nothing, and cannot publish at QoS 1 or 2.
    pub dir: Option<PathBuf>,
    /// Syncing, retention and limits. They hold for the node's own events and, apart from those, for
    /// the ones that it keeps as a replica.
    pub log: mesh_log::Config,
    /// The bytes kept of other nodes' events that subscribers here were sent. Default 1 GiB.
    pub received_bytes: u64,
    /// The fewest nodes that hold each stored event that is published here on a matching topic.
    pub replicas: Vec<(Pattern, u8)>,
    /// How long a publish waits for its replicas. Default 30 s.
    pub replica_timeout: Duration,
    /// How long a dead node is waited for: before another takes its place as a replica, and before
    /// subscribers go on without events that it alone holds. Default 30 s.
    pub patience: Duration,
}

impl Default for StorageConfig {
    fn default() -> Self {
        Self {
            dir: None,
            log: mesh_log::Config::default(),
            received_bytes: 1 << 30,
            replicas: Vec::new(),
            replica_timeout: Duration::from_secs(30),
            patience: Duration::from_secs(30),
        }
    }
}

impl StorageConfig {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), Error> {
        check_timeout("replica_timeout", self.replica_timeout)?;
        check_timeout("patience", self.patience)?;
        self.log.validate()?;
        self.for_received().validate()?;
        self.replicas.iter().try_for_each(|(_, count)| super::publish::check_replicas(*count))
    }

    /// Sets what every log of a node needs, whatever its user has set.
    fn adapt_to_node(&mut self, tenants: &mesh_log::Tenants) {
        // The node sets its own tenants, and these settings may be a clone of another node's.
        self.log.tenants = mesh_log::Tenants::union([self.log.tenants.clone(), tenants.clone()]);
        self.log.hold_tombstones = true;
        self.log.clock.get_or_insert_default();
    }

    fn for_received(&self) -> mesh_log::Config {
        let mut config = self.log.clone();
        config.max_bytes = self.received_bytes;
        config
    }
}

/// A node's logs, open and not yet served. Give them to [`Store::start`](crate::Store::start).
pub struct OpenedStorage {
    pub(crate) config: StorageConfig,
    pub(crate) storage: Option<Storage>,
}

impl OpenedStorage {
    /// Opens the logs in the folder of `config`, if it names one. The node's clock goes on from their last event,
    /// and its membership record will say that it has storage.
    pub async fn open(setup: &mut Setup, mut config: StorageConfig) -> Result<Self, Error> {
        config.validate()?;
        config.adapt_to_node(setup.access().tenants());
        let storage = Storage::open(&config, setup.access().node_id()).await?;
        if let Some(Storage { own, .. }) = &storage {
            Box::pin(super::clocks::resume_clock(setup.clock(), own)).await;
            setup.announce_storage();
        }
        Ok(Self { config, storage })
    }
}

impl std::fmt::Debug for OpenedStorage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OpenedStorage").field("dir", &self.config.dir).finish_non_exhaustive()
    }
}

/// They are apart so that copies can never push the node's own events out.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) own: Log,
    pub(crate) replicas: Log,
    pub(crate) received: Log,
    pub(crate) run: Arc<Run>,
    pub(crate) summaries: Arc<Summaries>,
}

impl Storage {
    pub(crate) async fn open(config: &StorageConfig, id: NodeId) -> Result<Option<Self>, Error> {
        let Some(dir) = config.dir.clone() else { return Ok(None) };
        let (log, received) = (config.log.clone(), config.for_received());
        blocking(move || {
            let is_new = !dir.join("own").exists();
            let own = checked(Log::open(dir.join("own"), id, log.clone())?)?;
            Ok(Some(Self {
                run: Arc::new(Run::begin(&own, is_new)?),
                summaries: Arc::new(Summaries::open(dir.join("summaries"), &own)?),
                own,
                replicas: checked(Log::open(dir.join("replicas"), id, log)?)?,
                received: Log::open(dir.join("received"), id, received)?,
            }))
        })
        .await
    }

    /// Best first.
    pub(crate) fn logs(&self) -> [(Kind, &Log); 3] {
        [
            (Kind::Origin, &self.own),
            (Kind::Replica, &self.replicas),
            (Kind::Partial, &self.received),
        ]
    }

    pub(crate) fn stats(&self) -> [(&'static str, mesh_log::Stats); 3] {
        [("own", &self.own), ("replicas", &self.replicas), ("received", &self.received)]
            .map(|(name, log)| (name, log.stats()))
    }

    pub(crate) fn damage(&self) -> usize {
        self.logs().iter().map(|(_, log)| log.stats().damage).sum()
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.logs().iter().all(|(_, log)| log.health().is_ok())
    }

    pub(crate) async fn close(&self) {
        let storage = self.clone();
        let closed = blocking(move || storage.logs().map(|(_, log)| log.close())).await;
        closed.into_iter().filter_map(Result::err).for_each(|error| tracing::error!("{error}"));
    }
}

/// Stores copies and waits for the sync.
pub(crate) async fn store_copies(
    log: &Log,
    records: &[Record],
    mark: Option<Mark>,
) -> Result<(), mesh_log::Error> {
    loop {
        match log.append_copies(records.to_vec(), mark.clone()) {
            Err(mesh_log::Error::QueueFull) => log.room().await,
            queued => return queued?.await.map(drop),
        }
    }
}

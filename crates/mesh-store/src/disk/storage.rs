//! Opens and closes a node's three logs in one realm.

use std::sync::Arc;

use mesh_log::Log;
use mesh_realm::{Error, Setup};
use mesh_rt::blocking;
use mesh_wire::NodeId;

use crate::disk::config::StorageConfig;
use crate::disk::marks::checked;
use crate::disk::run::Run;
use crate::disk::summaries::Summaries;
use crate::disk::timestamps::resume_clock;
use crate::wire::protocol::HolderKind;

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
            Box::pin(resume_clock(setup.clock(), own)).await;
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

/// The node's own log, its replicas of other logs, and the events that its subscribers received. The logs
/// are separate so that copies can never push the node's own events out.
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
            let is_new = !mesh_rt::fs::is_folder(&dir.join("own"));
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

    /// Returns the three logs, each with the kind of copy that it holds, best first.
    pub(crate) fn logs(&self) -> [(HolderKind, &Log); 3] {
        [
            (HolderKind::Origin, &self.own),
            (HolderKind::Replica, &self.replicas),
            (HolderKind::Partial, &self.received),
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

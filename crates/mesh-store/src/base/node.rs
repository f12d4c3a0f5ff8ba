//! The realm, the settings and the logs of this node.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use mesh_event::delivery::LogKey;
use mesh_log::Source;
use mesh_realm::Context;
use mesh_realm::access::Access;
use mesh_realm::clock::Clock;
use mesh_router::Router;
use mesh_wire::NodeId;
use parking_lot::Mutex;

use crate::base::exports::Exports;
use crate::base::storage_nodes::StorageNodes;
use crate::disk::config::StorageConfig;
use crate::disk::storage::{OpenedStorage, Storage};
use crate::wire::protocol::key_of;

/// What the components of the store share. It knows none of them.
pub(crate) struct Base {
    pub(crate) id: NodeId,
    pub(crate) context: Context,
    pub(crate) access: Arc<Access>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) router: Arc<Router>,
    pub(crate) config: StorageConfig,
    /// `None` on a node that stores nothing. Such a node can still read what others store.
    pub(crate) storage: Option<Storage>,
    pub(crate) storage_nodes: StorageNodes,
    /// How many stored events have been read from other nodes for the listeners here.
    pub(crate) fetched: AtomicU64,
    /// What this node brings in from other realms, if it is a gateway.
    exports: Mutex<Option<Arc<dyn Exports>>>,
}

impl Base {
    pub(crate) fn new(
        router: &Arc<Router>,
        OpenedStorage { config, storage }: OpenedStorage,
    ) -> Self {
        let context = router.context();
        Self {
            id: context.id(),
            context: context.clone(),
            access: context.access().clone(),
            clock: context.clock().clone(),
            router: router.clone(),
            config,
            storage,
            storage_nodes: StorageNodes::new(context.id()),
            fetched: AtomicU64::new(0),
            exports: Mutex::default(),
        }
    }

    /// Replaces the exports. The earlier ones hold handles on the realm, so they are dropped with no lock held.
    pub(crate) fn set_exports(&self, exports: Option<Arc<dyn Exports>>) {
        let earlier = std::mem::replace(&mut *self.exports.lock(), exports);
        drop(earlier);
    }

    pub(crate) fn exports(&self) -> Option<Arc<dyn Exports>> {
        self.exports.lock().clone()
    }

    /// This node's own log, as a cursor names it.
    pub(crate) fn own_log(&self) -> Option<LogKey> {
        self.storage.as_ref().map(|storage| key_of(storage.own.source()))
    }

    /// The last sequence in this node's own log, or 0.
    pub(crate) fn own_tail(&self) -> u64 {
        self.storage.as_ref().map_or(0, |Storage { own, .. }| own.tail(own.source()))
    }

    /// How many events this node's own log has been given.
    pub(crate) fn own_count(&self) -> u64 {
        self.storage.as_ref().map_or(0, |Storage { own, .. }| own.count(0, self.own_tail()))
    }

    /// Whether `source` is the log that this node writes.
    pub(crate) fn is_own(&self, source: &Source) -> bool {
        self.storage.as_ref().is_some_and(|storage| storage.own.source() == *source)
    }
}

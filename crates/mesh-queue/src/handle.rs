//! Starts the parts of a node's queues, and gives the public types their way to them.

use std::fmt;
use std::sync::Arc;

use mesh_pubsub::PubSub;
use tokio::sync::Semaphore;
use tokio_util::sync::DropGuard;

use crate::host::QueueHost;
use crate::outbox::Outbox;
use crate::spawner::Spawner;
use crate::storage::Storage;

/// The most receives that wait at other nodes. Each holds a stream, and acks must still find one.
const MAX_POLLS: usize = 128;
/// The most cancelled receives whose nodes are being told so at one time. What any further one took
/// comes back at its timeout.
const MAX_ABANDONS: usize = 4096;

/// The parts that only a node with storage has.
///
/// The storage's lock may be taken while a lock of the other two is held, and never the reverse.
#[derive(Clone)]
pub(crate) struct Local {
    pub(crate) storage: Arc<Storage>,
    pub(crate) host: Arc<QueueHost>,
    pub(crate) outbox: Arc<Outbox>,
}

impl Local {
    fn start(realm: &PubSub, storage: Storage, spawner: &Spawner) -> Self {
        let storage = Arc::new(storage);
        let local = Self {
            host: Arc::new(QueueHost::new(realm.clone(), storage.clone(), spawner.clone())),
            outbox: Arc::new(Outbox::new(realm.clone(), storage.clone(), spawner.clone())),
            storage: storage.clone(),
        };
        let (Self { host, outbox, .. }, mut redeclared) =
            (local.clone(), storage.redeclared.subscribe());
        storage.set_tenants(realm.store().config().log.tenants.clone());
        let counted = Arc::downgrade(&storage);
        realm.store().count_queues(move |prefix| {
            counted.upgrade().map_or(0, |it| it.read(|state| state.bytes_under(prefix)))
        });
        spawner.spawn(storage.run());
        spawner.spawn(async move {
            redeclared.mark_changed();
            while redeclared.changed().await.is_ok() {
                host.serve_declared();
                outbox.forward_all();
            }
        });
        local
    }
}

/// What all handles on one node's queues share. Dropping it closes the queues.
pub(crate) struct Shared {
    /// The realm, acting as the node itself.
    pub(crate) realm: PubSub,
    pub(crate) local: Option<Local>,
    pub(crate) spawner: Spawner,
    /// Limits the receives that wait at other nodes.
    pub(crate) polls: Semaphore,
    /// Limits the calls that report a cancelled receive.
    pub(crate) abandons: Arc<Semaphore>,
    _running: DropGuard,
}

/// A node's queues, and who uses them.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(crate) shared: Arc<Shared>,
    /// The realm, acting as the node or for a client.
    pub(crate) realm: PubSub,
}

impl Handle {
    pub(crate) fn start(realm: PubSub, storage: Option<Storage>) -> Self {
        let spawner = Spawner::new(realm.realm().clone());
        let shared = Arc::new(Shared {
            realm: realm.clone(),
            local: storage.map(|storage| Local::start(&realm, storage, &spawner)),
            polls: Semaphore::new(MAX_POLLS),
            abandons: Arc::new(Semaphore::new(MAX_ABANDONS)),
            _running: spawner.closing.clone().drop_guard(),
            spawner,
        });
        Self { shared, realm }
    }

    pub(crate) fn storage(&self) -> Option<&Storage> {
        self.shared.local.as_ref().map(|local| &*local.storage)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queues").field("realm", self.realm.realm()).finish_non_exhaustive()
    }
}

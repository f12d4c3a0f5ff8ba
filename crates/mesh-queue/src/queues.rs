//! The handle on a realm's queues, and the state behind it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;
use mesh_auth::{Action, Principal};
use mesh_event::{QueueInfo, QueueOptions};
use mesh_pubsub::{PubSub, port};
use mesh_wire::{Pattern, Realm, Topic, scoped};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Instrument;

use crate::courier::Desk;
use crate::entry::Address;
use crate::host::{Hosting, Tickets};
use crate::{Error, Queue, Storage};

/// The receives that wait at other nodes. Each holds a stream, and acks must still find one.
const MAX_POLLS: usize = 128;
/// The cancelled receives that their nodes are being told of. What others took comes back at its timeout.
const MAX_ABANDONS: usize = 4096;

/// Locks nest in this order: `hosted` or `desks`, then the storage's.
pub(crate) struct Shared {
    /// It acts as the node.
    pub(crate) realm: PubSub,
    pub(crate) storage: Option<Arc<Storage>>,
    pub(crate) hosted: Mutex<HashMap<Topic, Hosting>>,
    pub(crate) tickets: Mutex<Tickets>,
    pub(crate) desks: Mutex<HashMap<Address, Desk>>,
    pub(crate) polls: Semaphore,
    pub(crate) abandons: Arc<Semaphore>,
    pub(crate) closing: CancellationToken,
    runtime: tokio::runtime::Handle,
}

impl Shared {
    /// Runs `task` until it ends or the queues close.
    pub(crate) fn spawn(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<Option<()>> {
        let span = tracing::info_span!(parent: None, "realm", name = %self.realm.realm());
        self.runtime
            .spawn(self.closing.clone().run_until_cancelled_owned(Box::pin(task).instrument(span)))
    }

    /// Returns whether the queue is new, once the realm knows of it.
    pub(crate) async fn declare_here(
        self: &Arc<Self>,
        name: &Topic,
        options: &QueueOptions,
        tenant: Option<&str>,
    ) -> Result<bool, Error> {
        let storage = self.storage.as_ref().ok_or(Error::NoStorage)?;
        let new = storage
            .change(|ledger, _| {
                ledger.check_queue_share(name, tenant)?;
                ledger.declare(name, options)
            })
            .await?;
        self.host_declared(storage);
        self.announced(name).await;
        Ok(new)
    }
}

/// One node's way to the queues of its realm. Clones share it.
///
/// When the last of these and of the [`Queue`]s is dropped, the node stops serving its queues and
/// forwarding its outbox.
#[derive(Clone)]
pub struct Queues {
    pub(crate) shared: Arc<Shared>,
    /// It acts as the node, or for a client.
    pub(crate) realm: PubSub,
    _running: Arc<DropGuard>,
}

impl Queues {
    /// Serves the queues in `storage`, and forwards its outbox. Call it on a tokio runtime.
    ///
    /// A node with no storage holds no queue, and its sends fail while their queue is out of reach.
    pub fn start(realm: PubSub, storage: Option<Storage>) -> Self {
        let (hosted, tickets, desks, closing) = Default::default();
        let (storage, polls, runtime) =
            (storage.map(Arc::new), Semaphore::new(MAX_POLLS), tokio::runtime::Handle::current());
        let shared = Arc::new(Shared {
            realm: realm.clone(),
            storage,
            hosted,
            tickets,
            desks,
            polls,
            abandons: Arc::new(Semaphore::new(MAX_ABANDONS)),
            closing,
            runtime,
        });
        if let Some(storage) = shared.storage.clone() {
            let (weak, mut redeclared) = (Arc::downgrade(&shared), storage.redeclared.subscribe());
            storage.set_tenants(port::tenants(&realm));
            let counted = Arc::downgrade(&storage);
            port::count_queues(&realm, move |prefix| {
                counted.upgrade().map_or(0, |it| it.read(|ledger| ledger.bytes_under(prefix)))
            });
            shared.spawn(storage.clone().run());
            shared.spawn(async move {
                redeclared.mark_changed();
                while redeclared.changed().await.is_ok()
                    && let Some(shared) = weak.upgrade()
                {
                    shared.host_declared(&storage);
                    shared.dispatch_all(&storage);
                }
            });
        }
        Self { _running: Arc::new(shared.closing.clone().drop_guard()), shared, realm }
    }

    /// A handle that acts for a client, and so does only what the client may.
    pub fn as_client(&self, client: Principal) -> Self {
        Self { realm: self.realm.as_client(client), ..self.clone() }
    }

    /// The realm.
    pub fn realm(&self) -> &Realm {
        self.realm.realm()
    }

    /// The queue of that name in this realm, whether or not it exists.
    pub fn queue(&self, name: impl AsRef<str>) -> Result<Queue, Error> {
        Ok(Queue::new(self.clone(), scoped::plain(Topic::new(name.as_ref())?)?))
    }

    /// The queues whose names match `pattern` and that this handle may use, by realm and name. They
    /// include those that gateways offer, and those that this node's outbox has messages for.
    pub async fn list(&self, pattern: impl AsRef<str>) -> Result<Vec<QueueInfo>, Error> {
        let (pattern, mut found) = (Pattern::new(pattern.as_ref())?, BTreeMap::new());
        for (realm, name, node) in self.realm.queues(&pattern).await? {
            found
                .entry((realm.clone(), name.clone()))
                .or_insert(QueueInfo::new(realm, name))
                .nodes
                .push(node);
        }
        let backlogs = |storage: &Arc<Storage>| {
            storage.read(|ledger| {
                ledger.backlogs().map(|(to, count)| (to.clone(), count)).collect::<Vec<_>>()
            })
        };
        for (to, count) in self.shared.storage.iter().flat_map(backlogs) {
            if pattern.matches(&to.name)
                && self.realm.authorize_queue(to.realm.as_ref(), &to.name, Action::Publish).is_ok()
            {
                let refusal = self
                    .shared
                    .desks
                    .lock()
                    .get(&to)
                    .and_then(|desk| Some(desk.refusal.as_ref()?.to_string()));
                let realm = to.realm.unwrap_or(self.realm().clone());
                let info = found
                    .entry((realm.clone(), to.name.clone()))
                    .or_insert(QueueInfo::new(realm, to.name));
                (info.outbox, info.refusal) = (count, refusal);
            }
        }
        Ok(found.into_values().collect())
    }

    /// Whether its disk takes writes, or it has none.
    pub fn is_healthy(&self) -> bool {
        self.shared.storage.as_ref().is_none_or(|storage| storage.is_healthy())
    }

    /// Why its realm is [not ready](PubSub::why_not_ready), or else why its queues are not.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        let broken =
            (!self.is_healthy()).then_some("the node cannot write to its disk; its log says why");
        self.realm.why_not_ready().or(broken)
    }

    /// Stops serving and forwarding, and closes the log. What is stored waits for the next start.
    pub async fn shutdown(&self) {
        self.shared.closing.cancel();
        if let Some(storage) = &self.shared.storage {
            storage.close().await;
        }
    }
}

impl fmt::Debug for Queues {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queues").field("realm", self.realm()).finish_non_exhaustive()
    }
}

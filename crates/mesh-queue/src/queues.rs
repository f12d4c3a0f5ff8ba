//! The entry point to a realm's queues.

use std::collections::BTreeMap;
use std::fmt;

use mesh_auth::{Action, Principal};
use mesh_event::QueueInfo;
use mesh_pubsub::PubSub;
use mesh_wire::{Pattern, Realm, Topic, scoped};

use crate::handle::Handle;
use crate::realm_calls;
use crate::{Error, Queue, Storage};

/// The queues of a realm, as one node uses them. Clones share their state.
///
/// When the last clone and the last [`Queue`] are dropped, the node stops serving its queues and
/// forwarding its outbox.
///
/// ```no_run
/// # async fn run(queues: mesh_queue::Queues) -> Result<(), mesh_queue::Error> {
/// for info in queues.list("orders.**").await? {
///     println!("{}: {} messages wait in this node's outbox", info.name, info.outbox);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Queues(Handle);

impl Queues {
    /// Serves the queues in `storage`, and forwards its outbox. Call it on a tokio runtime.
    ///
    /// A node with no storage holds no queue, and its sends fail while their queue is out of reach.
    pub fn start(realm: PubSub, storage: Option<Storage>) -> Self {
        Self(Handle::start(realm, storage))
    }

    /// A handle that acts for a client, and so does only what the client may.
    pub fn as_client(&self, client: Principal) -> Self {
        Self(Handle { realm: self.0.realm.as_client(client), shared: self.0.shared.clone() })
    }

    /// The realm.
    pub fn realm(&self) -> &Realm {
        self.0.realm.realm()
    }

    /// The queue of that name in this realm, whether or not it exists.
    pub fn queue(&self, name: impl AsRef<str>) -> Result<Queue, Error> {
        Ok(Queue::new(self.0.clone(), scoped::plain(Topic::new(name.as_ref())?)?))
    }

    /// The queues whose names match `pattern` and that this handle may use, by realm and name. They
    /// include those that gateways offer, and those that this node's outbox has messages for.
    pub async fn list(&self, pattern: impl AsRef<str>) -> Result<Vec<QueueInfo>, Error> {
        let (pattern, mut found) = (Pattern::new(pattern.as_ref())?, BTreeMap::new());
        for (realm, name, node) in realm_calls::list_queues(&self.0.realm, &pattern).await? {
            found
                .entry((realm.clone(), name.clone()))
                .or_insert(QueueInfo::new(realm, name))
                .nodes
                .push(node);
        }
        let backlogs = |storage: &Storage| {
            storage.read(|state| {
                state.backlogs().map(|(to, count)| (to.clone(), count)).collect::<Vec<_>>()
            })
        };
        for (to, count) in self.0.storage().into_iter().flat_map(backlogs) {
            if pattern.matches(&to.name)
                && realm_calls::authorize_queue(
                    &self.0.realm,
                    to.realm.as_ref(),
                    &to.name,
                    Action::Publish,
                )
                .is_ok()
            {
                let refusal =
                    self.0.shared.local.as_ref().and_then(|local| local.outbox.refusal(&to));
                let realm = to.realm.unwrap_or(self.realm().clone());
                let info = found
                    .entry((realm.clone(), to.name.clone()))
                    .or_insert(QueueInfo::new(realm, to.name));
                (info.outbox, info.refusal) = (count, refusal);
            }
        }
        Ok(found.into_values().collect())
    }

    /// Whether the node's storage takes writes. This is true of a node without storage.
    pub fn is_healthy(&self) -> bool {
        self.0.storage().is_none_or(|storage| storage.is_healthy())
    }

    /// Why the realm is [not ready](PubSub::why_not_ready), or else why the queues are not.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        let broken =
            (!self.is_healthy()).then_some("the node cannot write to its disk; its log says why");
        self.0.realm.why_not_ready().or(broken)
    }

    /// Stops serving and forwarding, and closes the log. What is stored waits for the next start.
    pub async fn shutdown(&self) {
        self.0.shared.spawner.closing.cancel();
        if let Some(storage) = self.0.storage() {
            storage.close().await;
        }
    }
}

impl fmt::Debug for Queues {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

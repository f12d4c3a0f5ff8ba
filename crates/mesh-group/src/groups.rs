//! The protocol's entry point, which assembles the parts and registers them with the realm.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use mesh_event::Start;
use mesh_link::Channel;
use mesh_realm::{Advert, Context, Error, Handle, Protocol, ProtocolHandler, ServeError, Serving};
use mesh_store::Store;
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;

use crate::advert::{self, MEMBER};
use crate::backup::Backups;
use crate::dispatcher::DispatcherFactory;
use crate::local::LocalGroups;
use crate::membership::PreparedJoin;
use crate::progress_store::ProgressStore;
use crate::protocol::{DISPATCH, PROGRESS};
use crate::registration::Registrar;
use crate::sender::BatchSender;
use crate::server::GroupServer;
use crate::supervisor::DispatchSupervisor;
use crate::table::GroupTable;
use crate::takeover::Takeovers;

/// What the groups had taken when the node last stopped. Give it to [`Groups::start`].
pub struct SavedProgress(ProgressStore);

impl SavedProgress {
    /// Reads the file `groups` in `dir`, if there is one. Without a folder, progress is kept only in memory.
    ///
    /// It fails if the file cannot be read, or is from a newer release. A damaged file is logged and ignored.
    pub fn open(dir: Option<&Path>) -> Result<Self, Error> {
        ProgressStore::open(dir).map(Self)
    }
}

impl fmt::Debug for SavedProgress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SavedProgress").finish_non_exhaustive()
    }
}

/// One realm's subscription groups on this node. The [crate's documentation](crate) has an example.
///
/// A node that shuts down in good order calls [`catch_up`](Self::catch_up), closes its router, calls
/// [`drain`](Self::drain), leaves the realm, and calls [`save`](Self::save).
pub struct Groups {
    store: Arc<Store>,
    registrar: Arc<Registrar>,
}

impl Groups {
    /// Registers groups with the store's realm, and starts the task that saves their progress. Call it before
    /// the node [joins](Handle::join).
    pub fn start(
        store: &Arc<Store>,
        SavedProgress(progress): SavedProgress,
    ) -> Result<Arc<Self>, Error> {
        let (context, progress) = (store.router().context(), Arc::new(progress));
        let (local, table) = (Arc::<LocalGroups>::default(), Arc::<Mutex<GroupTable>>::default());
        let backups = Arc::new(Backups::new(store, local.clone()));
        let sender = BatchSender::new(context, local.clone());
        let dispatchers = DispatcherFactory::new(store, progress.clone(), backups.clone(), sender);
        let supervisor = Arc::new(DispatchSupervisor::new(
            store,
            table.clone(),
            progress.clone(),
            dispatchers.clone(),
        ));
        let takeovers = Takeovers::new(store, table.clone(), progress.clone(), dispatchers);

        let server = GroupServer::new(context, table, local.clone(), progress.clone());
        let handler = Handler {
            context: context.clone(),
            server,
            local: local.clone(),
            supervisor: supervisor.clone(),
        };
        let protocol = Protocol::new("groups", handler);
        context.register(protocol.channels([DISPATCH, PROGRESS]).adverts([MEMBER]))?;
        let saved = progress.clone();
        context.spawn(async move { saved.maintain().await });

        let registrar =
            Registrar { context: context.clone(), progress, local, supervisor, backups, takeovers };
        Ok(Arc::new(Self { store: store.clone(), registrar: Arc::new(registrar) }))
    }

    /// Does the waiting that must come before `handle` can [join](PreparedJoin::join) the group `name`.
    ///
    /// `pattern` must come from [`Handle::resolve_pattern`], which checks the right to subscribe. `start` counts
    /// only if the group has never had a member.
    pub async fn prepare_join(
        &self,
        handle: &Handle,
        pattern: &Pattern,
        name: &str,
        start: Start,
    ) -> PreparedJoin {
        let (registrar, actor) = (self.registrar.clone(), handle.actor().clone());
        PreparedJoin::new(registrar, &self.store, actor, pattern, name, start).await
    }

    /// Waits until this node's dispatchers have been given all that it has stored so far. Call it before the
    /// router closes.
    pub async fn catch_up(&self) {
        self.registrar.supervisor.catch_up().await;
    }

    /// Gives members on other nodes time to take what is left, and then tells the backups what this node's
    /// members have taken. Call it after the router has closed.
    pub async fn drain(&self) {
        self.registrar.supervisor.drain().await;
        self.registrar.backups.finish().await;
    }

    /// Saves the groups' progress, including what is taken of the batches that are still on offer.
    pub async fn save(&self) {
        self.registrar.local.all_settled().await;
        self.registrar.progress.save().await;
    }
}

impl fmt::Debug for Groups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Groups").field(&self.registrar.context).finish()
    }
}

struct Handler {
    context: Context,
    server: GroupServer,
    local: Arc<LocalGroups>,
    supervisor: Arc<DispatchSupervisor>,
}

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            if frame == DISPATCH {
                return self
                    .server
                    .serve_batch(channel, &body)
                    .await
                    .ok_or_else(ServeError::no_answer);
            }
            let permits = self.context.costly_requests(channel.remote.claims().id());
            let _permit = permits.acquire().await;
            self.server.serve_progress(channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        // A partner's gateway joins no groups, and each member that it claimed would cost this node a queue.
        let access = self.context.access();
        if !access.is_federation_link()
            && let Some((key, info)) = advert::decode(advert)
        {
            let belongs = access.claims_of(&node).is_some_and(|it| key.is_open_to(&it));
            self.supervisor.count_member(&key, node, info, present && belongs);
        }
    }

    fn close(&self) {
        self.local.close();
        self.supervisor.close();
    }
}

#[cfg(test)]
mod tests;

//! The handle that puts a realm and its protocols together.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::{Action, ChannelConfig, Principal};
use mesh_channel::{Channels, OpenChannel, SubscribeChannel};
use mesh_event::{Message, OtherRealm, Receipt};
use mesh_group::{Groups, SavedProgress};
use mesh_identity::Identity;
use mesh_link::{Counters, Endpoint, LinkStatus};
use mesh_realm::access::Actor;
use mesh_realm::{Context, Error, Handle, Member, Setup};
use mesh_router::{Router, Tracer};
use mesh_rpc::{Call, Provider, Rpc};
use mesh_store::{Ack, History, OpenedStorage, Store};
use mesh_wire::{Headers, NodeId, NodeName, Realm};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::config::Config;

/// Counts since the node started, and sizes now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Events published through this node at QoS 0.
    pub published: u64,
    /// Events that arrived from other nodes at QoS 0.
    pub received: u64,
    /// Events that lagging subscribers on this node missed.
    pub dropped: u64,
    /// Subscriptions on this node.
    pub subscriptions: usize,
    /// Other nodes' patterns in the routing table.
    pub remote_patterns: usize,
    /// Places in the logs that are damaged and not yet refilled.
    pub damage: usize,
    /// What clients and other nodes tried, and the rules refused.
    pub denied: u64,
    /// What the links counted.
    pub links: Counters,
}

/// This node's place in one realm. Clones share it.
///
/// When the last handle and subscription are dropped, the node vanishes from the realm as if it had
/// crashed. [`shutdown`](Self::shutdown) leaves in good order.
#[derive(Clone)]
pub struct PubSub {
    pub(crate) handle: Handle,
    protocols: Arc<Protocols>,
}

struct Protocols {
    router: Arc<Router>,
    tracer: Arc<Tracer>,
    store: Arc<Store>,
    rpc: Arc<Rpc>,
    channels: Arc<Channels>,
    groups: Arc<Groups>,
    config: Config,
    /// At most one value of each type. See [`PubSub::extension`].
    extensions: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
    /// Set once the node has shut down.
    left: OnceCell<()>,
}

impl PubSub {
    /// Starts to join the realm of `identity`, which must be one of the endpoint's.
    ///
    /// It returns once its logs are open. See [`ready`](Self::ready).
    pub async fn start(
        endpoint: &Endpoint,
        identity: &Identity,
        config: Config,
    ) -> Result<Self, Error> {
        config.validate()?;
        let mut setup = Setup::new(endpoint, identity, config.for_realm())?;
        let storage = Box::pin(OpenedStorage::open(&mut setup, config.storage.clone())).await?;
        let progress = SavedProgress::open(config.storage.dir.as_deref())?;

        let handle = setup.attach()?;
        let router = Router::start(handle.context(), config.for_router())?;
        let store = Store::start(&router, storage)?;
        let protocols = Protocols {
            tracer: Tracer::start(&router)?,
            rpc: Rpc::start(handle.context())?,
            channels: Channels::start(handle.context(), config.max_channels_per_peer)?,
            groups: Groups::start(&store, progress)?,
            config,
            router,
            store,
            extensions: Mutex::default(),
            left: OnceCell::new(),
        };
        handle.join();
        Ok(Self { handle, protocols: Arc::new(protocols) })
    }

    /// The handle of `mesh-realm` beneath this one, which acts for the same program or client. Its
    /// [context](Handle::context) is where a program registers a protocol of its own.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// The router of live events. It and the other layers are for programs that build on a node, as queues and
    /// gateways do.
    pub fn router(&self) -> &Arc<Router> {
        &self.protocols.router
    }

    /// The store of durable events.
    pub fn store(&self) -> &Arc<Store> {
        &self.protocols.store
    }

    /// The protocol of calls.
    pub fn rpc(&self) -> &Arc<Rpc> {
        &self.protocols.rpc
    }

    /// The protocol of subscription groups.
    pub fn groups(&self) -> &Arc<Groups> {
        &self.protocols.groups
    }

    /// The protocol that finds out where an event would go.
    pub fn tracer(&self) -> &Arc<Tracer> {
        &self.protocols.tracer
    }

    /// The value of type `T` that all handles on this node's realm share. `make` is called the first time, and must
    /// not call this method.
    ///
    /// It lets a crate that builds on a node keep state for as long as the node runs. The value must not hold a
    /// handle, or the node would never stop.
    pub fn extension<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Arc<T>) -> Arc<T> {
        let mut all = self.protocols.extensions.lock();
        all.iter().find_map(|it| it.clone().downcast().ok()).unwrap_or_else(|| {
            let new = make();
            all.push(new.clone());
            new
        })
    }

    /// The settings that the node was started with.
    pub fn config(&self) -> &Config {
        &self.protocols.config
    }

    pub(crate) fn context(&self) -> &Context {
        self.handle.context()
    }

    #[inline]
    pub(crate) fn actor(&self) -> &Arc<Actor> {
        self.handle.actor()
    }

    /// A handle that acts for a client: it publishes, reads, calls and serves only what the client may.
    pub fn as_client(&self, client: Principal) -> Self {
        self.with(self.handle.as_client(client))
    }

    /// A handle that acts as a gateway, for what comes `from` another realm.
    pub fn as_gateway(&self, from: Realm) -> Self {
        self.with(self.handle.as_gateway(from))
    }

    /// A handle whose subscriptions, history and calls go to `realm` unless they name another. `None` stands for
    /// this node's own realm.
    pub fn aimed_at(&self, realm: Option<&str>) -> Self {
        self.with(self.handle.targeting(realm))
    }

    fn with(&self, handle: Handle) -> Self {
        Self { handle, protocols: self.protocols.clone() }
    }

    /// Puts other rules in force, on live subscriptions too. Every node of a realm should have the same.
    pub fn set_rules(&self, rules: mesh_auth::Rules) {
        self.context().set_rules(rules);
    }

    /// What each tenant has sent through this node, since its data folder was made. A tenant's
    /// client is shown only its own.
    pub fn usage(&self) -> Vec<(mesh_wire::TenantId, mesh_auth::Usage)> {
        let mut usage: BTreeMap<_, _> = self.context().access().usage().into_iter().collect();
        for (tenant, bytes) in
            self.store().stored_bytes().into_iter().filter(|(_, bytes)| *bytes > 0)
        {
            usage.entry(tenant).or_default().stored_bytes = bytes;
        }
        usage.retain(|tenant, _| self.actor().tenant().is_none_or(|own| own == tenant));
        usage.into_iter().collect()
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.context().id()
    }

    /// This node's name.
    pub fn name(&self) -> &NodeName {
        self.context().name()
    }

    /// The realm.
    pub fn realm(&self) -> &Realm {
        self.context().realm()
    }

    /// The largest payload, in bytes.
    pub fn max_message_size(&self) -> usize {
        self.context().max_message_size()
    }

    /// Whether the node has joined the realm and synced its directory, or has no seed but itself,
    /// its certificate has not expired, and its disk takes writes.
    pub fn is_ready(&self) -> bool {
        self.why_not_ready().is_none()
    }

    /// What stands in the way of [`is_ready`](Self::is_ready), in words that name no realm or file.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        let context = self.context();
        if context.is_leaving() {
            Some("the node is shutting down")
        } else if context.identity().current_claims().expires() <= std::time::SystemTime::now() {
            Some("the node's certificate has expired; put a new one in its identity folder")
        } else if !context.is_ready() {
            Some("the node has not joined its realm yet; its log says what keeps it from its seeds")
        } else if !self.store().is_healthy() {
            Some("the node cannot write to its disk; its log says why")
        } else {
            None
        }
    }

    /// Waits until the node has joined the realm, for as long as it takes.
    pub async fn ready(&self) -> Result<(), Error> {
        self.context().ready().await
    }

    /// Sends an event to every subscriber of `topic`, at most once (QoS 0).
    ///
    /// It returns once the event is queued, and waits while a link or a subscriber that keeps up
    /// has no room. If it is cancelled while it waits, only some may get the event.
    pub async fn publish(
        &self,
        topic: impl AsRef<str>,
        payload: impl Into<Bytes>,
    ) -> Result<Receipt, Error> {
        self.protocols
            .router
            .publish(self.actor(), topic.as_ref(), &Headers::new(), &payload.into())
            .await
    }

    /// Publishes with all that a [`Message`] can say, and waits for what its QoS promises.
    pub async fn publish_message(&self, mut message: Message) -> Result<Receipt, Error> {
        let Protocols { router, store, .. } = &*self.protocols;
        router.sign(self.actor(), &mut message)?;
        if message.is_stored() {
            return Box::pin(store.publish(self.actor(), message)).await?.await;
        }
        store.check(&message)?;
        let _span = router.publish_span(&message);
        router
            .publish(self.actor(), message.topic.as_str(), &message.headers, &message.payload)
            .await
    }

    /// Gives `message` its place in the order, and returns its acknowledgement to await later. Many
    /// stored events in flight share one sync.
    pub async fn publish_pipelined(&self, mut message: Message) -> Result<Ack, Error> {
        self.router().sign(self.actor(), &mut message)?;
        match message.is_stored() {
            true => self.store().publish(self.actor(), message).await,
            false => Ok(Ack::ready(self.publish_message(message).await?)),
        }
    }

    /// Says why this node would refuse `message`, without publishing it.
    pub fn check(&self, message: &Message) -> Result<(), Error> {
        self.actor().check(Action::Publish, &message.topic)?;
        self.store().check(message)
    }

    /// Publishes the messages to be stored, in order and in one commit, and then the others, in
    /// order. If one is invalid or the disk fails, none is published.
    pub async fn publish_all(&self, messages: Vec<Message>) -> Result<Vec<Receipt>, Error> {
        self.store().publish_all(self.actor(), messages).await
    }

    /// Reads a page of the stored events that match `pattern`, from whichever nodes hold them.
    pub fn history(&self, pattern: impl AsRef<str>) -> History {
        self.store().history(&self.handle, pattern.as_ref())
    }

    /// Calls a procedure at one of its providers, on any node of the realm. The providers' nodes take
    /// turns. If there is none, the call waits for one until its deadline.
    pub fn call(&self, procedure: impl AsRef<str>, payload: impl Into<Bytes>) -> Call {
        self.rpc().call(&self.handle, procedure.as_ref(), payload.into())
    }

    /// Provides the procedures whose names match `pattern`. It returns once the other nodes have
    /// confirmed, or after [`confirm_timeout`](Config::confirm_timeout).
    pub async fn serve(&self, pattern: impl AsRef<str>) -> Result<Provider, Error> {
        self.rpc().serve(&self.handle, pattern.as_ref()).await
    }

    /// Begins to open a channel that other nodes can subscribe to at this one. If the rules list
    /// it too, their conditions and those of `config` all hold.
    pub fn channel(&self, config: ChannelConfig) -> OpenChannel {
        self.protocols.channels.open(&self.handle, config)
    }

    /// Subscribes to a channel that another `node` has open. Awaiting it returns once that node
    /// has put this one on its roster.
    pub fn subscribe_channel(&self, node: NodeId, name: impl AsRef<str>) -> SubscribeChannel {
        self.protocols.channels.subscribe(&self.handle, node, name.as_ref())
    }

    /// The other realms that this handle can use through gateways, in order of name. Translated topics are
    /// this realm's own, and are not listed.
    pub async fn other_realms(&self) -> Result<Vec<OtherRealm>, Error> {
        self.handle.other_realms().await
    }

    /// The nodes of the realm, this one and those that lately died or left included, by name.
    pub fn members(&self) -> Vec<Member> {
        self.context().members()
    }

    /// This node's live links in the realm.
    pub fn links(&self) -> Vec<LinkStatus> {
        self.context().links().status()
    }

    /// Counts and sizes.
    pub fn stats(&self) -> Stats {
        let (context, router) = (self.context(), self.router().stats());
        Stats {
            published: router.published,
            received: router.received,
            dropped: router.dropped,
            subscriptions: router.subscriptions,
            remote_patterns: router.remote_patterns,
            damage: self.store().damage(),
            denied: context.access().denials(),
            links: context.links().counters(),
        }
    }

    /// Leaves the realm: takes no more publishes, ends the subscriptions' streams, sends what is
    /// queued, and tells the other nodes.
    pub async fn shutdown(&self) {
        let Protocols { router, store, groups, left, .. } = &*self.protocols;
        let leave = async {
            groups.catch_up().await;
            self.handle.begin_leaving();
            router.close();
            let (flushed, ..) =
                tokio::join!(self.context().links().flush(), store.drain(), groups.drain());
            if !flushed {
                tracing::warn!(realm = %self.realm(), "some events were not delivered before leaving");
            }
            self.handle.leave().await;
            groups.save().await;
            store.close().await;
        };
        left.get_or_init(|| leave).await;
    }
}

impl fmt::Debug for PubSub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PubSub").field("realm", self.realm()).field("name", self.name()).finish()
    }
}

//! The handle on a realm, and the state behind it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use mesh_identity::Identity;
use mesh_link::{Attachment, Counters, Endpoint, Features, LinkStatus, Links};
use mesh_wire::{Headers, NodeId, NodeName, Pattern, Realm};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, watch};
use tokio_util::sync::CancellationToken;

use crate::access::{Access, Actor};
use crate::calls::Calls;
use crate::channels::Channels;
use crate::control::Control;
use crate::driver::{self, Machine};
use crate::durable::{Durable, Storage, resume_clock};
use crate::exchange::Exchanges;
use crate::groups::Groups;
use crate::mailbox::{Mailbox, Reader};
use crate::receive::{Local, Sink};
use crate::session::Sessions;
use crate::{
    Ack, Call, Config, DirectoryMode, Error, History, Member, Message, Provider, Receipt, Session,
    Subscribe, clock,
};
use mesh_auth::Principal;

/// Locks nest in this order: `sessions`, `machine`, the dealers, a feed, the table, a mailbox.
pub(crate) struct Shared {
    pub(crate) id: NodeId,
    name: NodeName,
    /// Names this run in the ids of the events that are not stored.
    pub(crate) epoch: u64,
    pub(crate) config: Config,
    pub(crate) max_message_size: usize,
    pub(crate) identity: Identity,
    pub(crate) links: Links,
    /// Keeps the socket open for as long as the realm is in use.
    _endpoint: Endpoint,
    pub(crate) local: Arc<Local>,
    pub(crate) machine: Mutex<Machine>,
    /// Tells the driver that the machine has new input.
    pub(crate) wake: Notify,
    pub(crate) sessions: Mutex<Sessions>,
    pub(crate) durable: Durable,
    pub(crate) access: Arc<Access>,
    pub(crate) crossings: crate::crossing::Crossings,
    pub(crate) calls: Calls,
    pub(crate) channels: Channels,
    pub(crate) groups: Groups,
    pub(crate) exchanges: Exchanges,
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) published: AtomicU64,
    pub(crate) dropped: Arc<AtomicU64>,
    pub(crate) ready: watch::Sender<bool>,
    pub(crate) boot: watch::Sender<u64>,
    pub(crate) closing: CancellationToken,
    left: OnceCell<()>,
}

impl Shared {
    pub(crate) fn open_mailbox(&self) -> Reader {
        Mailbox::open(&self.config, self.dropped.clone(), None)
    }

    fn stop(&self) {
        self.closing.cancel();
        self.ready.send_replace(false);
        self.sessions.lock().close();
        self.machine.lock().close();
        self.calls.close();
        self.groups.close();
        self.crossings.close();
        self.local.table.write().close();
    }
}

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
    owner: Arc<Owner>,
    actor: Arc<Actor>,
    /// The realm that it reads and calls unless told otherwise, if that is not its own.
    pub(crate) other: Option<String>,
}

struct Owner(Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl PubSub {
    /// Starts to join the realm of `identity`, which must be one of the endpoint's.
    ///
    /// It returns once its logs are open. See [`ready`](Self::ready).
    pub async fn start(
        endpoint: &Endpoint,
        identity: &Identity,
        mut config: Config,
    ) -> Result<Self, Error> {
        config.validate()?;
        crate::renewal::check(&config, identity)?;
        let claims = identity.claims();
        let address = endpoint.local_address();
        if config.advertise.is_none() && address.ip().is_unspecified() {
            return Err(Error::Config(format!(
                "peers cannot dial {address}; set `advertise` to this machine's host and port"
            )));
        }
        config.tenant = claims.tenant().cloned();
        config.storage.adapt_to_node();
        config.advertise.get_or_insert_with(|| address.to_string());
        let boot = *config.boot.get_or_insert_with(|| clock::wall() / 1000);
        let (realm, name) = (claims.realm().clone(), claims.name().clone());
        let access = Arc::new(Access::new(identity, &config)?);
        // After `access`, which tells the logs who the tenants are.
        let storage = Storage::open(&config.storage, claims.id()).await?;
        let clock = Box::pin(resume_clock(storage.as_ref())).await;
        let groups = Groups::open(config.storage.dir.as_deref())?;
        let mut control = Control::new(
            &realm,
            &name,
            &config,
            identity.notary(),
            rand::random(),
            Instant::now(),
        )?;

        control.set_views(access.clone());
        let meters = access.clone();
        let local = Arc::new(Local {
            access: access.clone(),
            realm: realm.clone(),
            table: Default::default(),
            clock,
            received: Default::default(),
            latency: Default::default(),
        });
        let features = match config.directory {
            DirectoryMode::Gossip => Features::default(),
            DirectoryMode::Dht => Features::DHT_DIRECTORY,
        };
        let features = if config.compression { features | Features::COMPRESSION } else { features };
        let sink = Arc::new(Sink { local: local.clone(), shared: Default::default() });
        let (links, inbox) = endpoint
            .attach(Attachment::new(realm).features(features).boot(boot).handler(sink.clone()))?;
        links.discover(&config.discovery, config.storage.dir.as_deref()).map_err(Error::config)?;
        let shared = Arc::new(Shared {
            id: claims.id(),
            name,
            epoch: links.run(),
            max_message_size: links.config().max_message_size,
            ready: watch::Sender::new(config.seeds.is_empty()),
            boot: watch::Sender::new(boot),
            config,
            links,
            identity: identity.clone(),
            _endpoint: endpoint.clone(),
            local,
            machine: Mutex::new(Machine::new(control)),
            wake: Notify::new(),
            sessions: Mutex::default(),
            durable: Durable::new(storage),
            access: access.clone(),
            crossings: Default::default(),
            calls: Calls::default(),
            channels: Channels::new(access.changes()),
            groups,
            exchanges: Exchanges::default(),
            runtime: tokio::runtime::Handle::current(),
            published: AtomicU64::new(0),
            dropped: Arc::default(),
            closing: CancellationToken::new(),
            left: OnceCell::new(),
        });
        sink.shared.get_or_init(|| Arc::downgrade(&shared));
        shared.start_durable();
        Groups::start(&shared);
        shared.spawn(shared.clone().keep_renewed());
        shared.spawn(async move { meters.meters.keep_saved().await });
        driver::spawn(&shared, inbox);
        Ok(Self {
            owner: Arc::new(Owner(shared)),
            actor: Arc::new(Actor::program(&access)),
            other: None,
        })
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.owner.0
    }

    #[inline]
    pub(crate) fn actor(&self) -> &Arc<Actor> {
        &self.actor
    }

    /// A handle that acts for a client: it publishes, reads, calls and serves only what the client may.
    pub fn as_client(&self, client: Principal) -> Self {
        self.acting(Actor::client(&self.shared().access, client))
    }

    pub(crate) fn acting(&self, actor: Actor) -> Self {
        Self { owner: self.owner.clone(), actor: Arc::new(actor), other: None }
    }

    /// A handle whose subscriptions, history and calls are of `realm`.
    #[doc(hidden)]
    pub fn aimed_at(&self, realm: Option<&str>) -> Self {
        Self { other: realm.filter(|realm| self.realm() != *realm).map(Into::into), ..self.clone() }
    }

    /// Puts other rules in force, on live subscriptions too. Every node of a realm should have the same.
    pub fn set_rules(&self, rules: mesh_auth::Rules) {
        self.shared().set_rules(Some(Arc::new(rules)));
    }

    /// What each tenant has sent through this node, since its data folder was made. A tenant's
    /// client is shown only its own.
    pub fn usage(&self) -> Vec<(mesh_wire::TenantId, mesh_auth::Usage)> {
        let mut usage = self.shared().access.usage();
        usage.retain(|(tenant, _)| self.actor.tenant().is_none_or(|own| own == tenant));
        usage
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.shared().id
    }

    /// This node's name.
    pub fn name(&self) -> &NodeName {
        &self.shared().name
    }

    /// The realm.
    pub fn realm(&self) -> &Realm {
        &self.shared().local.realm
    }

    /// The largest payload, in bytes.
    pub fn max_message_size(&self) -> usize {
        self.shared().max_message_size
    }

    /// Whether the node has joined the realm and synced its directory, or has no seed but itself,
    /// its certificate has not expired, and its disk takes writes.
    pub fn is_ready(&self) -> bool {
        self.why_not_ready().is_none()
    }

    /// What stands in the way of [`is_ready`](Self::is_ready), in words that name no realm or file.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        let shared = self.shared();
        if shared.local.table.read().closed {
            Some("the node is shutting down")
        } else if shared.identity.current_claims().expires() <= std::time::SystemTime::now() {
            Some("the node's certificate has expired; put a new one in its identity folder")
        } else if !*shared.ready.borrow() {
            Some("the node has not joined its realm yet; its log says what keeps it from its seeds")
        } else if shared.durable.storage.as_ref().is_some_and(|storage| !storage.is_healthy()) {
            Some("the node cannot write to its disk; its log says why")
        } else {
            None
        }
    }

    /// Waits until the node has joined the realm, for as long as it takes.
    pub async fn ready(&self) -> Result<(), Error> {
        let mut ready = self.shared().ready.subscribe();
        let became =
            self.shared().closing.run_until_cancelled(ready.wait_for(|ready| *ready)).await;
        became.map(drop).ok_or(Error::Closed)
    }

    /// The node's [boot count](Config::boot). It rises if peers remember a higher one, and should
    /// then be stored for the next start.
    #[doc(hidden)]
    pub fn boot(&self) -> watch::Receiver<u64> {
        self.shared().boot.subscribe()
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
        self.shared()
            .publish(&self.actor, topic.as_ref(), &Headers::new(), &payload.into(), false)
            .await
    }

    /// Publishes with all that a [`Message`] can say, and waits for what its QoS promises.
    pub async fn publish_message(&self, mut message: Message) -> Result<Receipt, Error> {
        let shared = self.shared();
        shared.sign(&self.actor, &mut message)?;
        if message.is_stored() {
            return Box::pin(shared.store(&self.actor, message)).await?.await;
        }
        shared.check(&message)?;
        let _span = shared.publish_span(&message);
        shared
            .publish(&self.actor, message.topic.as_str(), &message.headers, &message.payload, false)
            .await
    }

    /// Gives `message` its place in the order, and returns its acknowledgement to await later. Many
    /// stored events in flight share one sync.
    pub async fn publish_pipelined(&self, mut message: Message) -> Result<Ack, Error> {
        self.shared().sign(&self.actor, &mut message)?;
        match message.is_stored() {
            true => self.shared().store(&self.actor, message).await,
            false => Ok(Ack::new(std::future::ready(Ok(self.publish_message(message).await?)))),
        }
    }

    /// Says why this node would refuse `message`, without publishing it.
    pub fn check(&self, message: &Message) -> Result<(), Error> {
        self.actor.check(mesh_auth::Action::Publish, &message.topic)?;
        self.shared().check(message)
    }

    /// Publishes the messages to be stored, in order and in one commit, and then the others, in
    /// order. If one is invalid or the disk fails, none is published.
    pub async fn publish_all(&self, mut messages: Vec<Message>) -> Result<Vec<Receipt>, Error> {
        let shared = self.shared();
        for message in &mut messages {
            shared.sign(&self.actor, message)?;
            self.check(message)?;
            shared.ensure_route(&message.topic).await?;
        }
        let sizes: Vec<_> =
            messages.iter().map(|message| (&message.topic, message.payload.len())).collect();
        let mut reserved = Vec::new();
        for message in messages.iter().filter(|message| message.is_stored()) {
            reserved.extend(shared.reserve(&self.actor, message).await?);
        }
        self.actor.charge_all(&sizes)?;
        let _spans: Vec<_> = messages.iter().filter_map(|it| shared.publish_span(it)).collect();
        let stored = messages.iter().filter(|message| message.is_stored()).cloned().collect();
        let mut stored = shared.store_all(&self.actor, stored, reserved).await?.into_iter();
        let mut receipts = Vec::with_capacity(messages.len());
        for message in messages {
            match message.is_stored() {
                true => receipts.extend(stored.next()),
                false => {
                    let Message { topic, headers, payload, .. } = &message;
                    receipts.push(
                        shared.publish(&self.actor, topic.as_str(), headers, payload, true).await?,
                    );
                }
            }
        }
        Ok(receipts)
    }

    /// Reads a page of the stored events that match `pattern`, from whichever nodes hold them.
    pub fn history(&self, pattern: impl AsRef<str>) -> History {
        History::new(self.clone(), pattern.as_ref())
    }

    /// Subscribes to the topics that match `pattern`, from any node of the realm.
    ///
    /// Awaiting it returns once the other nodes have confirmed, or after
    /// [`confirm_timeout`](Config::confirm_timeout).
    pub fn subscribe(&self, pattern: impl AsRef<str>) -> Subscribe {
        Subscribe::new(self.clone(), pattern.as_ref())
    }

    /// The subscriptions that this node keeps for the [client](Self::as_client) between its streams.
    #[doc(hidden)]
    pub fn session(&self) -> Session {
        Session::kept(self.clone())
    }

    /// A session of its own, which ends with its first stream.
    #[doc(hidden)]
    pub fn brief_session(&self) -> Session {
        Session::brief(self.clone())
    }

    /// Calls a procedure at one of its providers, on any node of the realm. The providers' nodes take
    /// turns. If there is none, the call waits for one until its deadline.
    pub fn call(&self, procedure: impl AsRef<str>, payload: impl Into<Bytes>) -> Call {
        Call::new(self.clone(), procedure.as_ref(), payload.into())
    }

    /// Provides the procedures whose names match `pattern`. It returns once the other nodes have
    /// confirmed, or after [`confirm_timeout`](Config::confirm_timeout).
    pub async fn serve(&self, pattern: impl AsRef<str>) -> Result<Provider, Error> {
        if let Some(other) = &self.other {
            let detail = format!(
                "a procedure is served in its own realm, not in {other:?}; a gateway's policy can export it"
            );
            return Err(crate::CrossingError::new(crate::CrossingFault::Forbidden, detail).into());
        }
        Provider::register(self.clone(), mesh_wire::scoped::plain(Pattern::new(pattern.as_ref())?)?)
            .await
    }

    /// The nodes of the realm, this one and those that lately died or left included, by name.
    pub fn members(&self) -> Vec<Member> {
        let mut members: Vec<_> =
            self.shared().machine.lock().control.members().map(Member::new).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// This node's live links in the realm.
    pub fn links(&self) -> Vec<LinkStatus> {
        self.shared().links.status()
    }

    /// Counts and sizes.
    pub fn stats(&self) -> Stats {
        let shared = self.shared();
        let table = shared.local.table.read();
        Stats {
            published: shared.published.load(Relaxed),
            received: shared.local.received.load(Relaxed),
            dropped: shared.dropped.load(Relaxed),
            subscriptions: table.subscribers().count(),
            remote_patterns: table.remote_patterns(),
            damage: shared.durable.storage.as_ref().map_or(0, Storage::damage),
            denied: shared.access.denials.load(Relaxed),
            links: shared.links.counters(),
        }
    }

    /// Leaves the realm: takes no more publishes, ends the subscriptions' streams, sends what is
    /// queued, and tells the other nodes.
    pub async fn shutdown(&self) {
        let shared = self.shared();
        let leave = async {
            shared.feed_dealers().await;
            shared.ready.send_replace(false);
            shared.local.table.write().close();
            let (flushed, ..) =
                tokio::join!(shared.links.flush(), shared.drain_stored(), shared.drain_dealers());
            if !flushed {
                tracing::warn!(realm = %self.realm(), "some events were not delivered before leaving");
            }
            shared.leave();
            shared.stop();
            shared.links.close().await;
            shared.access.meters.save().await;
            shared.groups.save().await;
            if let Some(storage) = &shared.durable.storage {
                storage.close().await;
            }
        };
        shared.left.get_or_init(|| leave).await;
    }
}

impl fmt::Debug for PubSub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PubSub").field("realm", self.realm()).field("name", self.name()).finish()
    }
}

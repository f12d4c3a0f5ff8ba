//! The services that a realm offers to its protocols.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_directory::{Advert, DirectoryMode, Metadata};
use mesh_identity::Identity;
use mesh_link::{Endpoint, Links};
use mesh_swim::State;
use mesh_wire::{NodeId, NodeName, Pattern, Realm, Topic};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::access::Access;
use crate::clock::Clock;
use crate::config::{Config, Isolation};
use crate::control::AdvertGuard;
use crate::crossing_error::{CrossingError, CrossingFault};
use crate::dispatch::Dispatcher;
use crate::error::Error;
use crate::exchange::Exchange;
use crate::gateways::{GatewayRoutes, Operations};
use crate::member::Member;
use crate::peer_limit::PeerLimit;
use crate::protocol::Protocol;

/// How many costly requests each other node may have running here.
const COSTLY_REQUESTS: usize = 16;

/// What a protocol may use of its node: links, members, adverts, access control, the clock and tasks.
/// Clones share it.
///
/// It gives no way to another protocol's state. Unlike a [`Handle`](crate::Handle), it does not keep the
/// node in the realm, so a protocol's handler and tasks can hold one.
///
/// ```
/// use mesh_realm::{Context, FIRST_APPLICATION_FRAME};
///
/// async fn ask(context: &Context, node: mesh_wire::NodeId) -> Option<(u8, bytes::Bytes)> {
///     let mut exchange = context.exchange(node).await?;
///     exchange.send(FIRST_APPLICATION_FRAME, "hello".into()).await?;
///     exchange.recv(1024).await
/// }
/// ```
#[derive(Clone)]
pub struct Context(Arc<Inner>);

struct Inner {
    id: NodeId,
    name: NodeName,
    realm: Realm,
    config: Config,
    max_message_size: usize,
    costly_requests: PeerLimit,
    dispatcher: Arc<Dispatcher>,
    /// Keeps the socket open for as long as the realm is in use.
    _endpoint: Endpoint,
}

impl Context {
    pub(crate) fn new(config: Config, dispatcher: Dispatcher, endpoint: Endpoint) -> Self {
        let claims = dispatcher.access.identity().claims().clone();
        Self(Arc::new(Inner {
            id: claims.id(),
            name: claims.name().clone(),
            realm: claims.realm().clone(),
            config,
            max_message_size: dispatcher.links.config().max_message_size,
            costly_requests: PeerLimit::new(COSTLY_REQUESTS),
            dispatcher: Arc::new(dispatcher),
            _endpoint: endpoint,
        }))
    }

    pub(crate) fn dispatcher(&self) -> &Arc<Dispatcher> {
        &self.0.dispatcher
    }

    /// Adds a protocol, which stays until the node closes. If the node has joined already, the handler is
    /// first told of the present members and adverts: before this returns or, if another handler is calling,
    /// soon after that handler has returned.
    ///
    /// It fails if another protocol has taken one of its frame types, its envelopes or the live events.
    pub fn register(&self, protocol: Protocol) -> Result<(), Error> {
        self.dispatcher().register(protocol)
    }

    /// This node's id.
    #[inline]
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// This node's name.
    pub fn name(&self) -> &NodeName {
        &self.0.name
    }

    /// The realm's name.
    #[inline]
    pub fn realm(&self) -> &Realm {
        &self.0.realm
    }

    /// This node's certificate and key.
    pub fn identity(&self) -> &Identity {
        self.access().identity()
    }

    /// The settings, with `advertise` and `boot` filled in. Its rules are those that the node started with.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// See [`Config::confirm_timeout`].
    pub fn confirm_timeout(&self) -> Duration {
        self.0.config.confirm_timeout
    }

    /// The largest payload, in bytes.
    #[inline]
    pub fn max_message_size(&self) -> usize {
        self.0.max_message_size
    }

    /// Fails if `payload` is larger than [`max_message_size`](Self::max_message_size).
    #[inline]
    pub fn check_size(&self, payload: &Bytes) -> Result<(), Error> {
        let (size, limit) = (payload.len(), self.0.max_message_size);
        if size > limit { Err(Error::too_large(size, limit)) } else { Ok(()) }
    }

    /// Decides what clients and other nodes may do.
    pub fn access(&self) -> &Arc<Access> {
        &self.dispatcher().access
    }

    /// The clock that stamps events.
    pub fn clock(&self) -> &Arc<Clock> {
        &self.dispatcher().clock
    }

    /// This node's links in the realm.
    pub fn links(&self) -> &Links {
        &self.dispatcher().links
    }

    /// The routes by which gateways bring in other realms.
    pub fn gateways(&self) -> &GatewayRoutes {
        &self.dispatcher().gateways
    }

    /// Runs `task` until it ends or the node closes.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.dispatcher().lifecycle.spawn(task);
    }

    /// The runtime on which the node was started.
    pub fn runtime(&self) -> &tokio::runtime::Handle {
        &self.dispatcher().lifecycle.runtime
    }

    /// Whether the node has closed.
    pub fn is_closed(&self) -> bool {
        self.closing().is_cancelled()
    }

    /// Runs `work`, or returns `None` as soon as the node closes.
    pub fn until_closed<F: Future>(&self, work: F) -> impl Future<Output = Option<F::Output>> {
        self.closing().run_until_cancelled(work)
    }

    fn closing(&self) -> &CancellationToken {
        &self.dispatcher().lifecycle.closing
    }

    /// Whether the node has begun to leave, or has closed.
    pub fn is_leaving(&self) -> bool {
        self.dispatcher().lifecycle.is_leaving()
    }

    /// Whether the node has joined and synced its directory, or has no seed but itself, and is not leaving.
    pub fn is_ready(&self) -> bool {
        *self.dispatcher().lifecycle.ready.borrow()
    }

    /// Waits until the node [is ready](Self::is_ready), for as long as it takes. Fails if it closes first.
    pub async fn ready(&self) -> Result<(), Error> {
        let mut ready = self.dispatcher().lifecycle.ready.subscribe();
        self.until_closed(ready.wait_for(|ready| *ready)).await.map(drop).ok_or(Error::Closed)
    }

    /// The node's [boot count](Config::boot). It rises if peers remember a higher one, and should then be
    /// stored for the next start.
    pub fn boot(&self) -> watch::Receiver<u64> {
        self.dispatcher().lifecycle.boot.subscribe()
    }

    /// The nodes of the realm in order of name, including this one and those that lately died or left.
    pub fn members(&self) -> Vec<Member> {
        let mut members: Vec<_> =
            self.dispatcher().control.state.lock().control.members().map(Member::new).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    pub(crate) fn members_where(&self, fits: impl Fn(&mesh_swim::Member) -> bool) -> Vec<NodeId> {
        let state = self.dispatcher().control.state.lock();
        state.control.members().filter(|it| fits(it)).map(mesh_swim::Member::id).collect()
    }

    /// The other nodes that are alive or only suspected.
    pub fn live_members(&self) -> Vec<NodeId> {
        self.members_where(|member| member.state().is_live() && member.id() != self.id())
    }

    /// The other nodes with storage whose state `fits`, each with that state.
    pub fn storage_members(&self, fits: fn(State) -> bool) -> Vec<(NodeId, State)> {
        let state = self.dispatcher().control.state.lock();
        let others = state.control.members().filter(|it| it.id() != self.id() && fits(it.state()));
        others.filter(|it| Metadata::of(it).stores).map(|it| (it.id(), it.state())).collect()
    }

    /// The state of a member, unless it is unknown or long gone.
    pub fn member_state(&self, node: &NodeId) -> Option<State> {
        self.dispatcher().control.member_state(node)
    }

    /// Whether `node` is alive or only suspected.
    pub fn is_live(&self, node: &NodeId) -> bool {
        self.dispatcher().control.is_live(node)
    }

    /// Whether `node` has signed `message` for `purpose`. Returns `None` if it is not known as a member.
    pub fn verify(
        &self,
        node: NodeId,
        purpose: &str,
        message: &[u8],
        signature: &[u8],
    ) -> Option<bool> {
        let control = &self.dispatcher().control;
        let credential = control.state.lock().control.member(&node)?.credential().clone();
        Some(self.identity().notary().verify(node, &credential, purpose, message, signature))
    }

    /// Tells the other nodes of `advert`, for as long as the guard lives. A tenant's node is told only of the
    /// adverts whose patterns reach into its tenant's names. This node's own handlers are not told.
    pub fn advertise(&self, advert: Advert) -> Result<AdvertGuard, Error> {
        AdvertGuard::new(&self.dispatcher().control, advert)
    }

    /// Has the nodes that publish under `pattern` stamp all their further events later than `time`.
    pub fn advertise_clock(&self, pattern: &Pattern, time: u64) -> Result<(), Error> {
        self.dispatcher().control.advertise_clock(pattern, time).map(drop)
    }

    /// Waits until the handlers have been told of the adverts whose patterns can match `topic`. Call it before
    /// acting on those. It fails once the node is leaving.
    ///
    /// In gossip mode every advert arrives unasked, so it returns at once. In DHT mode, a prefix that is new to
    /// this node takes a look-up.
    pub async fn watch_topic(&self, topic: &Topic) -> Result<(), Error> {
        loop {
            if self.is_leaving() {
                return Err(Error::Closed);
            }
            let unwatched = self.touch_watches(topic);
            if unwatched.is_empty() {
                return Ok(());
            }
            Box::pin(self.dispatcher().control.watch(unwatched)).await?;
        }
    }

    /// Whether [`watch_topic`](Self::watch_topic) would need no look-up. Asking counts as using the watch.
    pub fn is_watching(&self, topic: &Topic) -> bool {
        self.touch_watches(topic).is_empty()
    }

    fn touch_watches(&self, topic: &Topic) -> Vec<mesh_directory::Prefix> {
        match self.0.config.directory {
            DirectoryMode::Dht => self.dispatcher().control.watches.lock().touch(topic),
            _ => Vec::new(),
        }
    }

    /// Makes sure that this node hears of gateways' routes, and of who wants what they bring.
    pub async fn watch_routes(&self) -> Result<(), Error> {
        self.watch_topic(&Topic::new("$realm")?).await
    }

    pub(crate) fn check_isolation(&self, other: &str) -> Result<(), Error> {
        if self.0.config.isolation == Isolation::Strict {
            let detail = format!(
                "this node is strictly isolated in realm {}, so nothing of {other:?} reaches it; set `isolation: gateway`",
                self.realm()
            );
            return Err(CrossingError::new(CrossingFault::Forbidden, detail).into());
        }
        Ok(())
    }

    /// Fails unless a gateway offers `operation` on some of `wire`, which is a pattern of another `realm`.
    pub async fn check_route(
        &self,
        realm: &Realm,
        wire: &Pattern,
        operation: Operations,
    ) -> Result<(), Error> {
        self.check_isolation(realm.as_str())?;
        self.watch_routes().await?;
        Ok(self.gateways().check(realm, wire, operation)?)
    }

    /// Opens a channel to `node`. It waits for as long as that is a live member which is out of reach or has no
    /// free stream, and returns `None` if it is not one.
    pub async fn exchange(&self, node: NodeId) -> Option<Exchange> {
        self.dispatcher().exchanges.open(node).await
    }

    /// The 16 permits that `node` has here for requests which read the disk or block a thread. All protocols
    /// share them.
    pub fn costly_requests(&self, node: NodeId) -> Arc<Semaphore> {
        self.0.costly_requests.of(node)
    }

    /// Puts other rules in force.
    pub fn set_rules(&self, rules: mesh_auth::Rules) {
        self.dispatcher().set_rules(Some(Arc::new(rules)));
    }

    /// On a federation link, says whether to exchange anything with a partner's gateway. At first none is
    /// approved. Returns whether that was a change.
    pub fn approve_partner(&self, node: NodeId, approved: bool) -> bool {
        let is_changed =
            self.access().is_federation_link() && self.access().approve(&node, approved);
        if is_changed {
            self.dispatcher().access_changed();
        }
        is_changed
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("realm", self.realm()).field("name", self.name()).finish()
    }
}

//! One realm's links: the handle, and the state that its tasks share.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use bytes::Bytes;
use foldhash::HashMap;
use mesh_identity::Identity;
use mesh_kad::Neighbourhood;
use mesh_wire::{NodeId, Protocol};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, broadcast, oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::error::NO_FAULT;
use crate::forward::{InboxSender, Table};
use crate::handshake::{Candidate, Offer};
use crate::hello::Hello;
use crate::link::{Link, follow_identity};
use crate::relay::{Allowance, Relay};
use crate::status::Tally;
use crate::{
    Attachment, BindError, Config, Counters, Discovery, Inbox, LinkError, LinkEvent, LinkHandler,
    LinkStatus, Peer, Refusal, dial, seeds, supervisor, transport,
};

/// Who is known, wanted and linked.
#[derive(Default)]
pub(crate) struct Book {
    /// Where each live member can be dialled.
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) remembered: Vec<(NodeId, String)>,
    pub(crate) overlay: BTreeSet<NodeId>,
    pub(crate) keep_all: bool,
    neighbourhood: Neighbourhood,
    pub(crate) peers: HashMap<NodeId, Peer>,
    pub(crate) links: BTreeMap<NodeId, Arc<Link>>,
}

pub(crate) struct Shared {
    pub(crate) id: NodeId,
    pub(crate) identity: Identity,
    /// Follows the identity's generation.
    pub(crate) generation: watch::Sender<u64>,
    pub(crate) config: Arc<Config>,
    pub(crate) hello: Hello,
    pub(crate) quic: quinn::Endpoint,
    pub(crate) client: quinn::ClientConfig,
    relay: OnceLock<Result<Relay, LinkError>>,
    pub(crate) allowance: Mutex<Allowance>,
    pub(crate) dials: Semaphore,
    pub(crate) book: Mutex<Book>,
    /// Ticks when the book changes.
    pub(crate) changes: watch::Sender<()>,
    pub(crate) table: ArcSwap<Table>,
    pub(crate) inbox: InboxSender,
    pub(crate) sink: Option<Arc<dyn LinkHandler>>,
    events: broadcast::Sender<LinkEvent>,
    pub(crate) tally: Arc<Tally>,
    pub(crate) closing: CancellationToken,
    pub(crate) tasks: TaskTracker,
    pub(crate) runtime: tokio::runtime::Handle,
}

impl Shared {
    pub(crate) fn new(
        quic: quinn::Endpoint,
        identity: Identity,
        config: Arc<Config>,
        mut attachment: Attachment,
    ) -> Result<(Arc<Self>, Inbox), BindError> {
        if !config.relay {
            attachment.features = attachment.features.without_relay();
        }
        let id = identity.claims().id();
        let (inbox, receiver) = InboxSender::new();
        let shared = Self {
            id,
            hello: Hello::new(identity.claims(), &attachment, config.max_message_size),
            client: transport::client(&identity, transport::direct(&config))?,
            allowance: Mutex::new(Allowance::new(&config)),
            dials: Semaphore::new(config.max_dials),
            table: ArcSwap::from_pointee(Table::new(id, [].into_iter(), &Neighbourhood::default())),
            generation: watch::Sender::new(identity.generation()),
            identity,
            config,
            quic,
            relay: OnceLock::new(),
            book: Mutex::default(),
            changes: watch::Sender::new(()),
            inbox,
            sink: attachment.sink,
            events: broadcast::Sender::new(256),
            tally: Arc::default(),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
            runtime: tokio::runtime::Handle::current(),
        };
        Ok((Arc::new(shared), receiver))
    }

    pub(crate) fn emit(&self, event: LinkEvent) {
        if let LinkEvent::Failed(_, error) | LinkEvent::Disconnected(_, error) = &event
            && matches!(
                error,
                LinkError::Refused { kind: Refusal::Certificate, by_peer: false, .. }
            )
        {
            self.tally.certificates_refused.fetch_add(1, Relaxed);
        }
        // An error only means that nobody listens.
        let _ = self.events.send(event);
    }

    /// The relay endpoint, started at its first use.
    pub(crate) fn relay(self: &Arc<Self>) -> Result<&Relay, LinkError> {
        if self.closing.is_cancelled() && self.relay.get().is_none() {
            return Err(LinkError::shutting_down());
        }
        self.relay.get_or_init(|| Relay::start(self)).as_ref().map_err(Clone::clone)
    }

    /// Changes the book in a way that may change routes.
    pub(crate) fn reroute(&self, change: impl FnOnce(&mut Book)) {
        let mut book = self.book.lock();
        change(&mut book);
        self.table.store(Arc::new(Table::new(self.id, book.links.iter(), &book.neighbourhood)));
        self.changes.send_replace(());
    }

    fn peer(self: &Arc<Self>, book: &mut Book, id: NodeId) -> Peer {
        book.peers.entry(id).or_insert_with(|| supervisor::spawn(self, id)).clone()
    }

    /// Asks the peer's supervisor to take `candidate`.
    pub(crate) async fn offer(self: &Arc<Self>, candidate: Candidate) -> Result<(), LinkError> {
        let id = candidate.remote.claims().id();
        let (verdict, decided) = oneshot::channel();
        // Under the lock, because a supervisor retires only when it holds it and has no offers.
        let offered = {
            let mut book = self.book.lock();
            self.peer(&mut book, id).0.offers.try_send(Offer { candidate, verdict }).is_ok()
        };
        match decided.await {
            Ok(verdict) => verdict,
            Err(_) if offered || self.closing.is_cancelled() => Err(LinkError::shutting_down()),
            Err(_) => Err(LinkError::lost("too many links at once between one pair of nodes")),
        }
    }

    /// Waits until no link is relayed.
    pub(crate) async fn relayed_links_closed(&self) {
        let mut changes = self.changes.subscribe();
        while self.book.lock().links.values().any(|link| link.relayed) {
            // The sender is in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }

    /// Runs `task` until it ends or the realm closes.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.closing.clone().run_until_cancelled_owned(task));
    }

    /// Closes every link with no draining.
    pub(crate) fn abort(&self) {
        self.closing.cancel();
        let links: Vec<_> = self.book.lock().links.values().cloned().collect();
        links.iter().for_each(|link| link.fail(LinkError::shutting_down()));
        if let Some(Ok(relay)) = self.relay.get() {
            relay.quic.close(NO_FAULT, b"the node has stopped");
        }
    }
}

/// The links of one realm. Clones share them; dropping the last closes them at once.
#[derive(Clone)]
pub struct Links(Arc<Owner>);

struct Owner(Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Links {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        shared.spawn(seeds::revisit_the_dead(shared.clone()));
        shared.spawn(follow_identity(shared.clone()));
        Self(Arc::new(Owner(shared)))
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.shared().config
    }

    /// The number that peers see as [`RemoteNode::run`](crate::RemoteNode::run).
    pub fn run(&self) -> u64 {
        self.shared().hello.run()
    }

    /// Tries once to link to whichever node of the realm listens at `host:port`.
    pub async fn dial(&self, address: &str) -> Result<NodeId, LinkError> {
        dial::direct(self.shared(), address, None).await
    }

    /// Dials `host:port` now, and again for ever whenever its node is out of touch. The host is
    /// resolved at each try.
    pub fn add_seed(&self, address: &str) {
        self.shared().spawn(seeds::keep_seed(self.shared().clone(), address.into()));
    }

    /// Starts looking for nodes to dial, in the ways that `discovery` turns on. Peers are
    /// remembered in `folder`, if there is one.
    pub fn discover(
        &self,
        discovery: &Discovery,
        folder: Option<&std::path::Path>,
    ) -> Result<(), crate::DiscoveryError> {
        discovery.start(self.shared(), folder)
    }

    /// Records a live member and where to dial it. Earlier failures to reach it are forgiven.
    ///
    /// A link made with an earlier `boot` count takes no more events: it leads to a process that
    /// is gone, though its heartbeats may not have shown that yet.
    pub fn set_member(&self, id: NodeId, address: &str, boot: u64) {
        let mut book = self.shared().book.lock();
        if let Some(link) = book.links.get(&id).filter(|link| link.remote.boot < boot) {
            link.retire("the peer has restarted");
        }
        book.addresses.insert(id, address.into());
        book.remembered.retain(|(dead, _)| *dead != id);
        if let Some(peer) = book.peers.get(&id) {
            peer.0.forgive();
        }
    }

    /// Forgets a member and drops the events queued for it. If it `died`, rather than left, its
    /// address is tried now and then, in case it is only cut off.
    pub fn remove_member(&self, id: NodeId, died: bool) {
        let mut book = self.shared().book.lock();
        let Some(address) = book.addresses.remove(&id) else { return };
        if died {
            if book.remembered.len() == seeds::MAX_REMEMBERED {
                book.remembered.swap_remove(rand::random_range(..seeds::MAX_REMEMBERED));
            }
            book.remembered.push((id, address));
        }
        if let Some(peer) = book.peers.get(&id) {
            peer.0.outbox.discard();
            peer.0.wake.notify_one();
        }
        self.shared().changes.send_replace(());
    }

    /// Sets the members that this node keeps direct links to. With `keep_all`, no other direct
    /// link is closed for being idle either: for a node that cannot get the links that it wants.
    pub fn set_overlay(&self, members: &[NodeId], keep_all: bool) {
        let shared = self.shared();
        let mut book = shared.book.lock();
        (book.overlay, book.keep_all) = (members.iter().copied().collect(), keep_all);
        members.iter().for_each(|id| shared.peer(&mut book, *id).0.wake.notify_one());
        shared.changes.send_replace(());
    }

    /// Dials a member once, unless it is linked already. Messages to it then need no route.
    pub fn seek(&self, id: NodeId) {
        let peer = self.peer(id);
        peer.0.sought.store(true, Relaxed);
        peer.0.wake.notify_one();
    }

    /// Sets the links that other nodes advertise, for routing past dead ends.
    pub fn set_neighbourhood(&self, neighbourhood: Neighbourhood) {
        self.shared().reroute(|book| book.neighbourhood = neighbourhood);
    }

    /// The nodes at the end of a healthy direct link, in order of id.
    pub fn neighbours(&self) -> Vec<NodeId> {
        let mut neighbours: Vec<_> = self.shared().table.load().neighbours().collect();
        neighbours.sort_unstable();
        neighbours
    }

    /// Sends a message to any node of the realm, over as many hops as it takes. It may be lost.
    ///
    /// `path` 0 takes the best route; 1, 2 and so on take distinct first hops. Returns whether the
    /// message was queued for its first hop.
    pub fn send(&self, to: NodeId, protocol: Protocol, payload: Bytes, path: u8) -> bool {
        self.shared().send(to, protocol, payload, path)
    }

    /// The queue of events for a member. A link is made when the first event is sent.
    pub fn peer(&self, id: NodeId) -> Peer {
        self.shared().peer(&mut self.shared().book.lock(), id)
    }

    /// Changes in links from now on. A reader more than 256 behind is told how many it missed.
    pub fn events(&self) -> broadcast::Receiver<LinkEvent> {
        self.shared().events.subscribe()
    }

    /// Every live link, in order of id.
    pub fn status(&self) -> Vec<LinkStatus> {
        self.shared().book.lock().links.values().map(|link| link.status()).collect()
    }

    /// Totals since the start.
    pub fn counters(&self) -> Counters {
        self.shared().tally.read()
    }

    /// Waits until the events queued so far have been read at the other end, for at most
    /// [`Config::drain_timeout`]. Returns whether they all were.
    pub async fn flush(&self) -> bool {
        let peers: Vec<_> = self.shared().book.lock().peers.values().cloned().collect();
        let all = futures_util::future::join_all(peers.iter().map(|peer| peer.0.outbox.flush()));
        timeout(self.config().drain_timeout, all).await.is_ok_and(|all| !all.contains(&false))
    }

    /// Closes every link, once its peer has read what was handed to it. Events that still wait in
    /// a queue are dropped and counted, so [`flush`](Self::flush) first.
    pub async fn close(&self) {
        let shared = self.shared();
        shared.closing.cancel();
        shared.tasks.close();
        shared.tasks.wait().await;
        shared.abort();
    }

    /// [`flush`](Self::flush), then [`close`](Self::close).
    pub async fn shutdown(&self) {
        self.flush().await;
        self.close().await;
    }
}

impl fmt::Debug for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Links").field("id", &self.shared().id).finish_non_exhaustive()
    }
}

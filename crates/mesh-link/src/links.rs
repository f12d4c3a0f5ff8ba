//! The handle to one realm's links, and the assembly of the parts behind it.

use std::fmt;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use mesh_kad::Neighbourhood;
use mesh_wire::{NodeId, Protocol};
use tokio::sync::{broadcast, watch};
use tokio::time::timeout;

use crate::acceptor::RealmListener;
use crate::bootstrap::Bootstrap;
use crate::config::Config;
use crate::dial::Dialer;
use crate::discovery::{Discovery, DiscoveryError};
use crate::driver::LinkDriver;
use crate::error::{BindError, LinkError};
use crate::handshake::Handshaker;
use crate::inbox::{Inbox, InboxSender};
use crate::local::LocalNode;
use crate::members::Members;
use crate::monitor::Monitor;
use crate::peer::Peer;
use crate::relay::Relay;
use crate::router::Router;
use crate::status::{Counters, LinkEvent, LinkStatus};
use crate::supervisor::Supervisors;
use crate::tasks::Tasks;
use crate::transport;

/// The links of one realm. Clones share them; dropping the last closes them at once.
///
/// ```
/// use mesh_link::{LinkEvent, Links};
/// use mesh_wire::NodeId;
///
/// /// Keeps a direct link to a member, and waits until it is up.
/// async fn keep_link(links: &Links, id: NodeId, address: &str) {
///     let mut events = links.events();
///     links.set_member(id, address, 0);
///     links.set_overlay(&[id], false);
///     while events.recv().await.is_ok_and(|event| event != LinkEvent::Healthy(id)) {}
/// }
/// ```
#[derive(Clone)]
pub struct Links(Arc<LinksInner>);

/// The parts that [`Links`] calls. No task holds this struct, so it is dropped with the last handle.
pub(crate) struct LinksInner {
    local: Arc<LocalNode>,
    members: Arc<Members>,
    router: Arc<Router>,
    relay: Arc<Relay>,
    supervisors: Arc<Supervisors>,
    bootstrap: Arc<Bootstrap>,
    monitor: Arc<Monitor>,
    tasks: Tasks,
}

impl LinksInner {
    pub(crate) fn is_closing(&self) -> bool {
        self.tasks.closing.is_cancelled()
    }

    /// Closes every link without waiting for queued events.
    pub(crate) fn abort(&self) {
        self.tasks.closing.cancel();
        self.router.links().iter().for_each(|link| link.fail(LinkError::shutting_down()));
        self.relay.close();
    }
}

impl Drop for LinksInner {
    fn drop(&mut self) {
        self.abort();
    }
}

impl Links {
    /// Puts a realm's parts together, and has `listener` pass incoming connections to them.
    pub(crate) fn start(
        local: LocalNode,
        quic: quinn::Endpoint,
        listener: &RealmListener,
    ) -> Result<(Self, Inbox), BindError> {
        let client = transport::client(&local.identity, transport::direct(&local.config))?;
        let (local, monitor, tasks) = (Arc::new(local), Arc::new(Monitor::new()), Tasks::new());
        let (changes, (sender, inbox)) = (watch::Sender::new(()), InboxSender::new());
        let members = Arc::new(Members::new(changes.clone()));
        let router = Router::new(local.id, &local.config, sender, monitor.clone(), changes.clone());
        let router = Arc::new(router);

        // Supervisors dial, and every dial ends in an offer to a supervisor.
        let supervisors = Arc::new_cyclic(|supervisors: &Weak<Supervisors>| {
            let handshaker = Arc::new(Handshaker {
                local: local.clone(),
                monitor: monitor.clone(),
                supervisors: supervisors.clone(),
                closing: tasks.closing.clone(),
            });
            let routes = Arc::downgrade(&router);
            let relay = Relay::new(handshaker.clone(), members.clone(), routes, tasks.clone());
            let relay = Arc::new(relay);
            Supervisors::new(LinkDriver {
                local: local.clone(),
                members: members.clone(),
                router: router.clone(),
                dialer: Arc::new(Dialer::new(quic, client, relay.clone(), handshaker)),
                relay,
                monitor: monitor.clone(),
                tasks: tasks.clone(),
            })
        });
        let LinkDriver { relay, dialer, .. } = &supervisors.driver;
        listener.attach(&dialer.handshaker);
        let bootstrap = Arc::new(Bootstrap {
            local: local.clone(),
            members: members.clone(),
            router: router.clone(),
            dialer: dialer.clone(),
            changes,
        });
        tasks.spawn(bootstrap.clone().redial_dead_peers());
        tasks.spawn(local.clone().follow_identity());
        let relay = relay.clone();
        let inner =
            LinksInner { local, members, router, relay, supervisors, bootstrap, monitor, tasks };
        Ok((Self(Arc::new(inner)), inbox))
    }

    pub(crate) fn downgrade(&self) -> Weak<LinksInner> {
        Arc::downgrade(&self.0)
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.0.local.config
    }

    /// The random number that this node drew for this start. Peers see it as
    /// [`RemoteNode::run`](crate::RemoteNode::run).
    pub fn run(&self) -> u64 {
        self.0.local.hello.run()
    }

    /// Tries once to link to whichever node of the realm listens at `host:port`.
    pub async fn dial(&self, address: &str) -> Result<NodeId, LinkError> {
        self.0.bootstrap.dialer.direct(address, None).await
    }

    /// Dials `host:port` now, and again whenever this node may need that seed to reach the realm.
    /// The host is resolved at each attempt.
    pub fn add_seed(&self, address: &str) {
        self.0.tasks.spawn(self.0.bootstrap.clone().keep_seed(address.into()));
    }

    /// Starts looking for nodes to dial, in the ways that `discovery` turns on. Peers are
    /// remembered in `folder`, if there is one.
    pub fn discover(
        &self,
        discovery: &Discovery,
        folder: Option<&std::path::Path>,
    ) -> Result<(), DiscoveryError> {
        discovery.start(&self.0.bootstrap, &self.0.tasks, folder)
    }

    /// Records a live member and where to dial it, and resets the back-off for dialling it.
    ///
    /// A link that was made with a lower `boot` count is retired. It leads to a process that is
    /// gone, though its heartbeats may not have shown that yet.
    pub fn set_member(&self, id: NodeId, address: &str, boot: u64) {
        // The member is recorded first, so that its supervisor does not stop when the link ends.
        self.0.members.insert(id, address);
        if let Some(link) = self.0.router.link(&id).filter(|link| link.remote.boot < boot) {
            link.retire("the peer has restarted");
        }
        if let Some(peer) = self.0.supervisors.get(&id) {
            peer.reset_backoff();
        }
    }

    /// Forgets a member and drops the events queued for it. If it `died`, rather than left, its
    /// address is tried now and then, in case it is only cut off.
    pub fn remove_member(&self, id: NodeId, died: bool) {
        if self.0.members.remove(id, died)
            && let Some(peer) = self.0.supervisors.get(&id)
        {
            peer.traffic.outbox.discard();
            peer.wake_supervisor();
        }
    }

    /// Sets the overlay: the members that this node keeps direct links to. With `keep_all`, no
    /// other direct link is closed for being idle either. That suits a node that cannot reach the
    /// members that it would choose.
    pub fn set_overlay(&self, members: &[NodeId], keep_all: bool) {
        self.0.members.set_overlay(members, keep_all);
        members.iter().for_each(|id| self.peer(*id).wake_supervisor());
    }

    /// Dials a member once, unless it is linked already. Messages to it then need no route.
    pub fn seek(&self, id: NodeId) {
        self.peer(id).dial_once();
    }

    /// Sets the links that other nodes advertise, for routing past dead ends.
    pub fn set_neighbourhood(&self, neighbourhood: Neighbourhood) {
        self.0.router.set_neighbourhood(neighbourhood);
    }

    /// The nodes at the end of a healthy direct link, in order of id.
    pub fn neighbours(&self) -> Vec<NodeId> {
        let mut neighbours = self.0.router.neighbours();
        neighbours.sort_unstable();
        neighbours
    }

    /// Sends a message to any node of the realm, over as many hops as it takes. It may be lost.
    ///
    /// `path` 0 takes the best route; 1, 2 and so on take distinct first hops. Returns whether the
    /// message was queued for its first hop.
    pub fn send(&self, to: NodeId, protocol: Protocol, payload: Bytes, path: u8) -> bool {
        self.0.router.send(to, protocol, payload, path)
    }

    /// The handle for sending events and opening channels to a member. A link is made when one is
    /// first needed. Call [`set_member`](Self::set_member) first, or the handle drops every event.
    pub fn peer(&self, id: NodeId) -> Peer {
        self.0.supervisors.get_or_start(id)
    }

    /// Subscribes to changes in links. A reader that falls more than 256 behind is told how many it
    /// missed.
    pub fn events(&self) -> broadcast::Receiver<LinkEvent> {
        self.0.monitor.subscribe()
    }

    /// Every live link, in order of id.
    pub fn status(&self) -> Vec<LinkStatus> {
        self.0.router.links().iter().map(|link| link.status()).collect()
    }

    /// Totals since the start.
    pub fn counters(&self) -> Counters {
        self.0.monitor.counters()
    }

    /// Waits until the events queued so far have been read at the other end, for at most
    /// [`Config::drain_timeout`]. Returns whether they all were.
    pub async fn flush(&self) -> bool {
        let peers = self.0.supervisors.all();
        let all =
            futures_util::future::join_all(peers.iter().map(|peer| peer.traffic.outbox.flush()));
        timeout(self.config().drain_timeout, all).await.is_ok_and(|all| !all.contains(&false))
    }

    /// Closes every link, once its peer has read what was handed to it. Events that still wait in
    /// a queue are dropped and counted, so [`flush`](Self::flush) first.
    pub async fn close(&self) {
        self.0.tasks.close().await;
        self.0.abort();
    }

    /// Calls [`flush`](Self::flush) and then [`close`](Self::close).
    pub async fn shutdown(&self) {
        self.flush().await;
        self.close().await;
    }
}

impl fmt::Debug for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Links").field("id", &self.0.local.id).finish_non_exhaustive()
    }
}

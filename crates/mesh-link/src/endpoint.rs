//! One UDP socket for all of a node's realms, and the acceptance of incoming connections.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mesh_identity::{Identity, tls};
use mesh_wire::Realm;
use parking_lot::Mutex;
use quinn::crypto::rustls::HandshakeData;
use quinn::{Connecting, Incoming};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};

use crate::error::NO_FAULT;
use crate::handshake::{Attempt, establish};
use crate::headcount::Headcount;
use crate::links::Shared;
use crate::{
    BindError, Config, Features, Inbox, LinkError, LinkHandler, Links, Refusal, transport,
};

/// What [`Endpoint::attach`] needs to know about a realm.
pub struct Attachment {
    pub(crate) realm: Realm,
    pub(crate) features: Features,
    pub(crate) boot: u64,
    pub(crate) sink: Option<Arc<dyn LinkHandler>>,
}

impl Attachment {
    /// A realm with no features, whose incoming events are discarded.
    pub fn new(realm: Realm) -> Self {
        Self { realm, features: Features::default(), boot: 0, sink: None }
    }

    /// Sets the flags announced in handshakes.
    pub fn features(mut self, features: Features) -> Self {
        self.features = features;
        self
    }

    /// Sets the node's boot count, which peers hold against [`Links::set_member`]'s.
    pub fn boot(mut self, boot: u64) -> Self {
        self.boot = boot;
        self
    }

    /// Sets where incoming events go.
    pub fn handler(mut self, sink: Arc<dyn LinkHandler>) -> Self {
        self.sink = Some(sink);
        self
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attachment").field("realm", &self.realm).finish_non_exhaustive()
    }
}

/// A realm that an endpoint has a certificate for.
pub(crate) struct Slot {
    identity: Identity,
    server_name: String,
    links: Mutex<Weak<Shared>>,
}

impl Slot {
    pub(crate) fn new(identity: &Identity, links: Weak<Shared>) -> Self {
        let server_name = tls::link_server_name(identity.claims().realm());
        Self { identity: identity.clone(), server_name, links: Mutex::new(links) }
    }

    fn realm(&self) -> &Realm {
        self.identity.claims().realm()
    }
}

/// A node's QUIC socket. Clones share it; dropping the last closes every link at once.
#[derive(Clone)]
pub struct Endpoint(Arc<Socket>);

struct Socket {
    quic: quinn::Endpoint,
    address: SocketAddr,
    config: Arc<Config>,
    acceptor: Arc<Acceptor>,
}

impl Endpoint {
    /// Listens on `address`, with one identity for each realm that the node is in.
    ///
    /// Must be called inside a tokio runtime.
    pub fn bind(
        address: SocketAddr,
        identities: &[Identity],
        config: Config,
    ) -> Result<Self, BindError> {
        config.validate()?;
        let first = identities.first().ok_or(BindError::Tls("no identity was given".into()))?;
        let mut slots: Vec<Slot> = Vec::new();
        for identity in identities {
            let realm = identity.claims().realm();
            if slots.iter().any(|slot| slot.realm() == realm) {
                return Err(BindError::Realm(realm.clone()));
            }
            slots.push(Slot::new(identity, Weak::new()));
        }
        let server = transport::server(identities, transport::direct(&config), &config)?;
        let settings = transport::endpoint_config(first, config.max_packet_size);
        transport::keep_freed_buffers();
        let (quic, address) = transport::open_socket(address, config.socket_buffer)
            .and_then(|socket| {
                let address = socket.local_addr()?;
                let runtime = Arc::new(quinn::TokioRuntime);
                Ok((quinn::Endpoint::new(settings, Some(server), socket, runtime)?, address))
            })
            .map_err(|cause| BindError::Socket { address, cause })?;

        let config = Arc::new(config);
        let acceptor = Acceptor::spawn(quic.clone(), slots, config.clone(), false);
        Ok(Self(Arc::new(Socket { quic, address, config, acceptor })))
    }

    /// The address of the socket, with the port that the system chose if 0 was asked for.
    pub fn local_address(&self) -> SocketAddr {
        self.0.address
    }

    /// Starts taking and making links in one of the endpoint's realms.
    pub fn attach(&self, attachment: Attachment) -> Result<(Links, Inbox), BindError> {
        let refused = || BindError::Realm(attachment.realm.clone());
        let slots = &self.0.acceptor.slots;
        let slot =
            slots.iter().find(|slot| *slot.realm() == attachment.realm).ok_or_else(refused)?;
        let mut attached = slot.links.lock();
        if attached.upgrade().is_some_and(|shared| !shared.closing.is_cancelled()) {
            return Err(refused());
        }
        let (identity, config) = (slot.identity.clone(), self.0.config.clone());
        let (shared, inbox) = Shared::new(self.0.quic.clone(), identity, config, attachment)?;
        *attached = Arc::downgrade(&shared);
        Ok((Links::new(shared), inbox))
    }

    /// Closes the socket, giving the last packets a moment to leave. To lose nothing that is
    /// queued, call [`Links::shutdown`] first.
    pub async fn close(&self) {
        self.0.abort();
        let _ = timeout(Duration::from_secs(1), self.0.quic.wait_idle()).await;
    }
}

impl Socket {
    fn abort(&self) {
        let realms = self.acceptor.slots.iter().filter_map(|slot| slot.links.lock().upgrade());
        realms.for_each(|shared| shared.abort());
        self.quic.close(NO_FAULT, b"the node has stopped");
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.abort();
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("address", &self.0.address).finish_non_exhaustive()
    }
}

/// Takes a quinn endpoint's incoming connections to their realms, until the endpoint closes.
pub(crate) struct Acceptor {
    slots: Vec<Slot>,
    config: Arc<Config>,
    relayed: bool,
    /// The start of the current second, and the refusals logged in it.
    logged: Mutex<(Instant, u32)>,
}

impl Acceptor {
    /// Strangers must not be able to fill the log.
    const WARNINGS_PER_SECOND: u32 = 5;

    pub(crate) fn spawn(
        quic: quinn::Endpoint,
        slots: Vec<Slot>,
        config: Arc<Config>,
        relayed: bool,
    ) -> Arc<Self> {
        let logged = Mutex::new((Instant::now(), 0));
        let acceptor = Arc::new(Self { slots, config, relayed, logged });
        tokio::spawn(acceptor.clone().run(quic));
        acceptor
    }

    async fn run(self: Arc<Self>, quic: quinn::Endpoint) {
        let handshakes = Arc::new(Semaphore::new(self.config.max_handshakes));
        let hosts = Headcount::default();
        while let Some(incoming) = quic.accept().await {
            // Under pressure a sender proves its address first, so forged ones take no slot.
            let busy = handshakes.available_permits() <= self.config.max_handshakes / 2;
            if busy && !incoming.remote_address_validated() && incoming.may_retry() {
                let _ = incoming.retry();
                continue;
            }
            // And one host gets only a share of the rest, so that it cannot keep all others out.
            let share = self.config.max_handshakes / 8;
            let counted = busy.then(|| hosts.add(incoming.remote_address().ip(), share));
            if !matches!(counted, Some(None))
                && let Ok(permit) = handshakes.clone().try_acquire_owned()
            {
                let acceptor = self.clone();
                tokio::spawn(async move {
                    acceptor.accept(incoming).await;
                    drop((permit, counted));
                });
            } else {
                incoming.refuse();
            }
        }
    }

    async fn accept(&self, incoming: Incoming) {
        let from =
            if self.relayed { "a relay".into() } else { incoming.remote_address().to_string() };
        let deadline = Instant::now() + self.config.handshake_timeout;
        let mut realm = None;
        let connected = timeout_at(deadline, async {
            let mut connecting = incoming.accept()?;
            realm = self.realm_asked_for(&mut connecting).await;
            connecting.await
        });
        let outcome = match (connected.await, &realm) {
            (Err(_), _) => Err(LinkError::Timeout(self.config.handshake_timeout)),
            (Ok(Err(error)), _) => Err(LinkError::from_connection(error)),
            (Ok(Ok(connection)), Some(shared)) => {
                let attempt = Attempt { relayed: self.relayed, expected: None, deadline };
                establish(shared, connection, attempt).await
            }
            (Ok(Ok(connection)), None) => {
                let error = Refusal::Certificate.because("the node dialled is not in that realm");
                error.close(&connection);
                Err(error)
            }
        };
        let Err(error) = outcome else { return };
        // A node may list itself among its seeds, so that all can share one list.
        if error.refusal().is_some_and(|kind| kind != Refusal::Itself) && self.may_warn() {
            tracing::warn!("no link from {from}: {error}");
        } else {
            tracing::debug!("no link from {from}: {error}");
        }
        if let Some(shared) = realm {
            shared.emit(crate::LinkEvent::Failed(from, error));
        }
    }

    async fn realm_asked_for(&self, connecting: &mut Connecting) -> Option<Arc<Shared>> {
        let data = connecting.handshake_data().await.ok()?;
        let name = data.downcast::<HandshakeData>().ok()?.server_name?;
        self.slots.iter().find(|slot| slot.server_name == name)?.links.lock().upgrade()
    }

    fn may_warn(&self) -> bool {
        let mut logged = self.logged.lock();
        if logged.0.elapsed() >= Duration::from_secs(1) {
            *logged = (Instant::now(), 0);
        }
        logged.1 = logged.1.saturating_add(1);
        logged.1 <= Self::WARNINGS_PER_SECOND
    }
}

//! The one UDP socket that all of a node's realms share.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mesh_identity::Identity;
use mesh_wire::Realm;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::acceptor::{Acceptor, RealmListener};
use crate::attachment::Attachment;
use crate::config::Config;
use crate::error::{BindError, NO_FAULT};
use crate::inbox::Inbox;
use crate::links::{Links, LinksInner};
use crate::local::LocalNode;
use crate::transport;

/// A realm that an endpoint has a certificate for.
struct Slot {
    identity: Identity,
    listener: Arc<RealmListener>,
    /// Dangling while the realm is not attached.
    links: Mutex<Weak<LinksInner>>,
}

impl Slot {
    fn new(identity: &Identity) -> Self {
        let listener = Arc::new(RealmListener::new(identity.claims().realm()));
        Self { identity: identity.clone(), listener, links: Mutex::default() }
    }

    fn realm(&self) -> &Realm {
        self.identity.claims().realm()
    }
}

/// A node's QUIC socket. Clones share it; dropping the last closes every link at once.
///
/// ```
/// use mesh_identity::{Authority, Request};
/// use mesh_link::{Attachment, Config, Endpoint};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let ca = Authority::generate(&"com.example".parse()?)?;
/// let identity = ca.issue(&Request::new("a".parse()?))?.identity()?;
/// let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity], Config::default())?;
/// let (links, _inbox) = endpoint.attach(Attachment::new(ca.realm().clone()))?;
/// links.shutdown().await;
/// endpoint.close().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Endpoint(Arc<Socket>);

struct Socket {
    quic: quinn::Endpoint,
    address: SocketAddr,
    config: Arc<Config>,
    slots: Vec<Slot>,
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
            slots.push(Slot::new(identity));
        }
        let server = transport::server(identities, transport::direct(&config), &config)?;
        let settings = transport::endpoint_config(first, config.max_packet_size);
        transport::keep_freed_buffers();
        let (quic, address) = transport::open_socket(address, config.socket_buffer)
            .and_then(|socket| {
                let address = socket.local_addr()?;
                let runtime = Arc::new(quinn::TokioRuntime);
                let quic = quinn::Endpoint::new_with_abstract_socket(
                    settings,
                    Some(server),
                    socket,
                    runtime,
                )?;
                Ok((quic, address))
            })
            .map_err(|cause| BindError::Socket { address, cause })?;

        let config = Arc::new(config);
        let listeners = slots.iter().map(|slot| slot.listener.clone()).collect();
        Acceptor::spawn(quic.clone(), listeners, config.clone(), false);
        Ok(Self(Arc::new(Socket { quic, address, config, slots })))
    }

    /// The address of the socket, with the port that the system chose if 0 was asked for.
    pub fn local_address(&self) -> SocketAddr {
        self.0.address
    }

    /// Starts taking and making links in one of the endpoint's realms.
    pub fn attach(&self, attachment: Attachment) -> Result<(Links, Inbox), BindError> {
        let refused = || BindError::Realm(attachment.realm.clone());
        let slots = &self.0.slots;
        let slot =
            slots.iter().find(|slot| *slot.realm() == attachment.realm).ok_or_else(refused)?;
        let mut attached = slot.links.lock();
        if attached.upgrade().is_some_and(|links| !links.is_closing()) {
            return Err(refused());
        }
        let local = LocalNode::new(slot.identity.clone(), self.0.config.clone(), attachment);
        let (links, inbox) = Links::start(local, self.0.quic.clone(), &slot.listener)?;
        *attached = links.downgrade();
        Ok((links, inbox))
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
        let realms = self.slots.iter().filter_map(|slot| slot.links.lock().upgrade());
        realms.for_each(|links| links.abort());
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

//! Accepts incoming connections, within limits, and passes each to the realm that it asks for.

use std::sync::{Arc, Weak};
use std::time::Duration;

use mesh_identity::tls;
use mesh_wire::Realm;
use parking_lot::Mutex;
use quinn::crypto::rustls::HandshakeData;
use quinn::{Connecting, Incoming};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use crate::config::Config;
use crate::error::{LinkError, Refusal};
use crate::handshake::{Attempt, Handshaker};
use crate::host_limit::HostLimit;
use crate::status::LinkEvent;

/// Where the incoming connections for one realm go.
pub(crate) struct RealmListener {
    /// The TLS server name by which a peer asks for the realm.
    server_name: String,
    /// Dangling while the realm is not attached.
    handshaker: Mutex<Weak<Handshaker>>,
}

impl RealmListener {
    pub(crate) fn new(realm: &Realm) -> Self {
        Self { server_name: tls::link_server_name(realm), handshaker: Mutex::default() }
    }

    pub(crate) fn attach(&self, handshaker: &Arc<Handshaker>) {
        *self.handshaker.lock() = Arc::downgrade(handshaker);
    }
}

/// Passes a quinn endpoint's incoming connections to their realms, until the endpoint closes.
pub(crate) struct Acceptor {
    realms: Vec<Arc<RealmListener>>,
    config: Arc<Config>,
    relayed: bool,
    /// When the current second began, and how many refusals there have been in it.
    logged: Mutex<(Instant, u32)>,
}

impl Acceptor {
    /// The most refusals a second that are logged as warnings, so that strangers cannot fill the
    /// log.
    const WARNINGS_PER_SECOND: u32 = 5;

    pub(crate) fn spawn(
        quic: quinn::Endpoint,
        realms: Vec<Arc<RealmListener>>,
        config: Arc<Config>,
        relayed: bool,
    ) {
        let logged = Mutex::new((Instant::now(), 0));
        tokio::spawn(Arc::new(Self { realms, config, relayed, logged }).run(quic));
    }

    async fn run(self: Arc<Self>, quic: quinn::Endpoint) {
        let handshakes = Arc::new(Semaphore::new(self.config.max_handshakes));
        let hosts = HostLimit::default();
        while let Some(incoming) = quic.accept().await {
            // Once half of the handshake slots are taken, a sender must prove its address first, so
            // that forged addresses take no slot.
            let busy = handshakes.available_permits() <= self.config.max_handshakes / 2;
            if busy && !incoming.remote_address_validated() && incoming.may_retry() {
                let _ = incoming.retry();
                continue;
            }
            // One host then gets only a share of the remaining slots, so that it cannot keep all
            // others out.
            let share = self.config.max_handshakes / 8;
            let host_permit = busy.then(|| hosts.add(incoming.remote_address().ip(), share));
            if !matches!(host_permit, Some(None))
                && let Ok(permit) = handshakes.clone().try_acquire_owned()
            {
                let acceptor = self.clone();
                tokio::spawn(async move {
                    acceptor.accept(incoming).await;
                    drop((permit, host_permit));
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
            (Ok(Ok(connection)), Some(handshaker)) => {
                let attempt = Attempt { relayed: self.relayed, expected: None, deadline };
                handshaker.establish(connection, attempt).await
            }
            (Ok(Ok(connection)), None) => {
                let error = Refusal::Certificate.because("the node dialled is not in that realm");
                error.close(&connection);
                Err(error)
            }
        };
        let Err(error) = outcome else { return };
        // Dialling oneself is no cause for a warning: a node may list itself among its seeds, so
        // that all nodes can share one list.
        if error.refusal().is_some_and(|kind| kind != Refusal::Itself) && self.may_warn() {
            tracing::warn!("no link from {from}: {error}");
        } else {
            tracing::debug!("no link from {from}: {error}");
        }
        if let Some(handshaker) = realm {
            handshaker.monitor.emit(LinkEvent::Failed(from, error));
        }
    }

    async fn realm_asked_for(&self, connecting: &mut Connecting) -> Option<Arc<Handshaker>> {
        let data = connecting.handshake_data().await.ok()?;
        let name = data.downcast::<HandshakeData>().ok()?.server_name?;
        self.realms.iter().find(|realm| realm.server_name == name)?.handshaker.lock().upgrade()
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

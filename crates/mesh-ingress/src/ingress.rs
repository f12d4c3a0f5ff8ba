//! Turns credentials into callers.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use mesh_auth::Principal;
use mesh_pubsub::PubSub;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::caller::{Caller, Enforcer};
use crate::credential::{Credential, Verifier};
use crate::error::RequestError;
use crate::limits::Limits;
use crate::trust::TrustStore;

/// How often the trust store's files are checked for changes.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Admits clients to a node's realms. Clones share their limits and counts, so give one to the adapter
/// of each protocol. See the [crate's example](crate).
#[derive(Clone)]
pub struct Ingress {
    realms: Arc<[PubSub]>,
    enforcer: Arc<Enforcer>,
    refused_credentials: Arc<AtomicU64>,
}

impl Ingress {
    /// Admits to `realms` the clients that `trust` vouches for now; [`watch`](Self::watch) applies later
    /// changes. Cancelling `shutdown` ends every [stream](Caller::open_stream).
    pub fn new(
        realms: Vec<PubSub>,
        trust: &TrustStore,
        limits: Limits,
        shutdown: CancellationToken,
    ) -> Self {
        let enforcer = Enforcer {
            limits,
            verifier: watch::Sender::new(trust.verifier()),
            streams: Default::default(),
            budgets: Default::default(),
            shutdown,
        };
        Self {
            realms: realms.into(),
            enforcer: enforcer.into(),
            refused_credentials: Arc::default(),
        }
    }

    /// Applies changes to `trust` and its files until the ingress shuts down. Run it in a task. After
    /// each change, every open stream has its credential checked again.
    pub async fn watch(self, mut trust: TrustStore) {
        let shutdown = &self.enforcer.shutdown;
        let poll = async {
            loop {
                tokio::time::sleep(POLL_INTERVAL).await;
                let changed;
                (changed, trust) = mesh_rt::blocking(move || (trust.refresh(), trust)).await;
                if changed {
                    self.enforcer.verifier.send_replace(trust.verifier());
                }
            }
        };
        shutdown.run_until_cancelled(poll).await;
    }

    /// Verifies a credential.
    pub fn authenticate(&self, credential: Credential) -> Result<Caller, RequestError> {
        let principal = self.verify(&self.verifier(), &credential)?;
        self.caller(credential, principal)
    }

    /// Like [`authenticate`](Self::authenticate), for a protocol that repeats its credential in every
    /// request of a connection.
    ///
    /// `presented` is what the request carries, such as a header's value, or `None` if it relies on the
    /// connection's certificate. `parse` must depend on nothing else that varies within the connection.
    /// It is called, and a signature is checked, only if `presented` differs from the last valid
    /// request's, that credential has expired, or the trust store has changed.
    pub fn authenticate_cached(
        &self,
        cache: &CredentialCache,
        presented: Option<&[u8]>,
        parse: impl FnOnce() -> Result<Credential, RequestError>,
    ) -> Result<Caller, RequestError> {
        let (hash, verifier) = (presented.map(blake3::hash), self.verifier());
        if let Some(last) = &*cache.0.lock()
            && last.hash == hash
            && last.verifier.as_ptr() == Arc::as_ptr(&verifier)
            && last.principal.expires() > SystemTime::now()
        {
            return self.caller(last.credential.clone(), last.principal.clone());
        }
        let credential = parse()?;
        let principal = self.verify(&verifier, &credential)?;
        *cache.0.lock() = Some(Verified {
            hash,
            verifier: Arc::downgrade(&verifier),
            credential: credential.clone(),
            principal: principal.clone(),
        });
        self.caller(credential, principal)
    }

    /// Verifies a credential that was accepted earlier. A refusal is not counted, since the client has
    /// not presented the credential again.
    pub(crate) fn reauthenticate(&self, credential: Credential) -> Result<Caller, RequestError> {
        let principal = self.verifier().verify(&credential)?;
        self.caller(credential, principal)
    }

    /// How many tokens, API keys and client certificates have been presented and found invalid.
    pub fn refused_credentials(&self) -> u64 {
        self.refused_credentials.load(Relaxed)
    }

    fn verifier(&self) -> Arc<Verifier> {
        self.enforcer.verifier.borrow().clone()
    }

    /// Verifies a credential, and counts a refusal.
    fn verify(
        &self,
        verifier: &Verifier,
        credential: &Credential,
    ) -> Result<Principal, RequestError> {
        verifier
            .verify(credential)
            .inspect_err(|_| _ = self.refused_credentials.fetch_add(1, Relaxed))
    }

    fn caller(&self, credential: Credential, principal: Principal) -> Result<Caller, RequestError> {
        let Some(realm) = self.realms.iter().find(|realm| realm.realm() == principal.realm())
        else {
            let detail = "the node is not in the credential's realm";
            return Err(RequestError::new("invalid_token", detail));
        };
        Ok(Caller::new(realm, credential, principal, self.enforcer.clone()))
    }
}

impl fmt::Debug for Ingress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingress").field("limits", &self.enforcer.limits).finish_non_exhaustive()
    }
}

/// The last valid credential of one connection, for [`Ingress::authenticate_cached`]. Never share a
/// cache between connections.
#[derive(Debug, Default)]
pub struct CredentialCache(Mutex<Option<Verified>>);

#[derive(Debug)]
struct Verified {
    /// The hash of what the request presented. Comparing hashes leaks nothing through its timing.
    hash: Option<blake3::Hash>,
    /// The verifier that accepted the credential. Only its address is used.
    verifier: Weak<Verifier>,
    credential: Credential,
    principal: Principal,
}

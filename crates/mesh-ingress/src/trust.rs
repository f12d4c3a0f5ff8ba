//! The keys that credentials are checked against, and the files that they are read from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mesh_auth::{ApiKeys, Issuer, TokenVerifier};
use mesh_identity::Identity;
use mesh_rt::FileWatch;
use mesh_wire::Realm;

use crate::credential::Verifier;

/// A file of API keys or of an issuer's keys cannot be read or parsed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TrustError(String);

impl TrustError {
    fn in_file(path: &Path, error: impl fmt::Display) -> Self {
        Self(format!("{}: {error}", path.display()))
    }
}

/// Everything that can vouch for a client: the realms' CAs and token keys, a file of API keys, and
/// outside issuers of tokens.
///
/// [`Ingress::watch`](crate::Ingress::watch) reloads each file when it changes. If one becomes
/// invalid, its previous contents stay in force, and changes to the others still apply.
pub struct TrustStore {
    identities: Vec<Identity>,
    /// The sum of the identities' generations when they were last looked at. The identities are
    /// reloaded by the node's links, and this is how the store notices.
    generation: u64,
    keys: Option<WatchedFile<Arc<ApiKeys>>>,
    issuers: Vec<(Realm, WatchedFile<Issuer>)>,
}

impl TrustStore {
    /// Trusts the client certificates and tokens of each identity's realm.
    pub fn new(identities: &[Identity]) -> Self {
        let generation = identities.iter().map(Identity::generation).sum();
        Self { identities: identities.into(), generation, keys: None, issuers: Vec::new() }
    }

    /// Also trusts the API keys in the file at `path`, which need not exist yet.
    pub fn with_api_keys(mut self, path: &Path) -> Result<Self, TrustError> {
        self.keys = Some(WatchedFile::open(path, Box::new(read_keys))?);
        Ok(self)
    }

    /// Also accepts, for clients of `realm`, tokens with this `iss` and `aud` that are signed by a
    /// key of the JSON Web Key Set in the file `jwks`.
    pub fn with_issuer(
        mut self,
        realm: Realm,
        issuer: &str,
        audience: &str,
        jwks: &Path,
    ) -> Result<Self, TrustError> {
        let (issuer, audience) = (issuer.to_owned(), audience.to_owned());
        let read = move |path: &Path| {
            let keys = mesh_rt::read_text(path).map_err(|error| TrustError(error.to_string()))?;
            Issuer::new(&issuer, &audience, &keys).map_err(|error| TrustError::in_file(path, error))
        };
        self.issuers.push((realm, WatchedFile::open(jwks, Box::new(read))?));
        Ok(self)
    }

    /// Takes a snapshot of what is trusted now.
    pub(crate) fn verifier(&self) -> Arc<Verifier> {
        let mut tokens = TokenVerifier::new();
        for identity in &self.identities {
            if let Some(key) = identity.token_key() {
                tokens = tokens.trust(identity.claims().realm().clone(), &key);
            }
        }
        for (realm, issuer) in &self.issuers {
            tokens = tokens.trust_issuer(realm.clone(), issuer.value.clone());
        }
        let keys = self.keys.as_ref().map(|keys| keys.value.clone()).unwrap_or_default();
        Arc::new(Verifier { identities: self.identities.clone(), tokens, keys })
    }

    /// Reloads the files that have changed, and returns whether anything did. It blocks on the disk.
    pub(crate) fn refresh(&mut self) -> bool {
        let generation = self.identities.iter().map(Identity::generation).sum();
        let mut changed = std::mem::replace(&mut self.generation, generation) != generation;
        changed |= self.keys.as_mut().is_some_and(WatchedFile::refresh);
        self.issuers.iter_mut().fold(changed, |changed, (_, issuer)| issuer.refresh() | changed)
    }
}

impl fmt::Debug for TrustStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TrustStore").field("identities", &self.identities).finish_non_exhaustive()
    }
}

fn read_keys(path: &Path) -> Result<Arc<ApiKeys>, TrustError> {
    let text = match mesh_rt::read_text(path) {
        // Either no key has been issued yet, or the file was removed to revoke them all.
        Err(mesh_rt::TextError::Missing(_)) => String::new(),
        read => read.map_err(|error| TrustError(error.to_string()))?,
    };
    Ok(Arc::new(ApiKeys::parse(&text).map_err(|error| TrustError::in_file(path, error))?))
}

type Reader<T> = Box<dyn Fn(&Path) -> Result<T, TrustError> + Send>;

/// The last valid contents of a file that may change.
struct WatchedFile<T> {
    path: PathBuf,
    watch: FileWatch,
    read: Reader<T>,
    value: T,
}

impl<T> WatchedFile<T> {
    fn open(path: &Path, read: Reader<T>) -> Result<Self, TrustError> {
        Ok(Self { path: path.into(), watch: FileWatch::new([path]), value: read(path)?, read })
    }

    /// Reads the file again if it has changed. Returns whether `value` was replaced.
    fn refresh(&mut self) -> bool {
        if !self.watch.poll() {
            return false;
        }
        match (self.read)(&self.path) {
            Ok(value) => {
                tracing::info!("reloaded {}", self.path.display());
                self.value = value;
                true
            }
            Err(error) => {
                tracing::error!("{error}; what the file held before stays in force");
                false
            }
        }
    }
}

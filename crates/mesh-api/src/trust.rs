//! What the node takes as proof of who a client is, and how that follows its files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_auth::{Action, ApiKeys, Grant, Issuer, Principal, TokenError, TokenVerifier};
use mesh_identity::{AdmitError, ClientClaims, Identity, Watch};
use mesh_wire::Realm;
use rustls_pki_types::CertificateDer;

use crate::problem::Problem;
use crate::server::App;
use crate::{Config, Error, IssuerConfig};

const POLL: Duration = Duration::from_millis(500);

/// What a client has shown.
pub(crate) enum Credential {
    /// A JWT or an API key.
    Bearer(String),
    /// A chain whose key TLS has shown the client to hold.
    Certificate(Vec<CertificateDer<'static>>),
}

/// One reading of the identities and the files. A new one takes its place when they change.
pub(crate) struct Trust {
    identities: Vec<Identity>,
    tokens: TokenVerifier,
    keys: Arc<ApiKeys>,
}

impl Trust {
    pub(crate) fn verify(&self, credential: &Credential) -> Result<Principal, Problem> {
        let now = SystemTime::now();
        let verified = match credential {
            Credential::Bearer(key) if ApiKeys::is_key(key) => self.keys.verify(key, now),
            Credential::Bearer(token) => self.tokens.verify(token, now),
            Credential::Certificate(chain) => {
                let mut answers =
                    self.identities.iter().map(|identity| identity.admit_client(chain, now));
                match answers.find(|answer| !matches!(answer, Err(AdmitError::WrongRealm { .. }))) {
                    Some(Ok(claims)) => principal(&claims),
                    Some(Err(error)) => return Err(Problem::new("invalid_certificate", error)),
                    None => {
                        return Err(Problem::new(
                            "invalid_certificate",
                            "the node is not in the certificate's realm",
                        ));
                    }
                }
            }
        };
        verified.map_err(|error| match error {
            TokenError::Expired(_) => Problem::new("token_expired", error),
            _ => Problem::new("invalid_token", error),
        })
    }

    /// Whether `credential` still stands for the `client` that it once did.
    pub(crate) fn recheck(
        &self,
        credential: &Credential,
        client: &Principal,
    ) -> Result<Principal, Problem> {
        let now = self.verify(credential)?;
        match self.keys.is_revoked(client) {
            true => Err(Problem::new(
                "invalid_token",
                "what the API key grants has changed; connect again",
            )),
            false => Ok(now),
        }
    }
}

fn principal(claims: &ClientClaims) -> Result<Principal, TokenError> {
    let mut grant =
        claims.tenant().cloned().into_iter().fold(Grant::new(claims.id())?, Grant::tenant);
    for (action, patterns) in [
        (Action::Publish, claims.publish()),
        (Action::Subscribe, claims.subscribe()),
        (Action::Call, claims.call()),
        (Action::Register, claims.register()),
    ] {
        grant = patterns.iter().fold(grant, |grant, pattern| grant.allow(action, pattern.clone()));
    }
    Ok(Principal::new(
        claims.realm().clone(),
        if claims.is_admin() { grant.admin() } else { grant },
        claims.expires(),
    ))
}

fn in_file(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::Config(format!("{}: {error}", path.display()))
}

fn read_keys(path: &Path) -> Result<Arc<ApiKeys>, Error> {
    let text = match mesh_identity::read_text(path) {
        // No key has been issued yet, or all are revoked by removing the file.
        Err(mesh_identity::Error::Missing { .. }) => String::new(),
        read => read.map_err(|error| Error::Config(error.to_string()))?,
    };
    Ok(Arc::new(ApiKeys::parse(&text).map_err(|error| in_file(path, error))?))
}

fn read_issuer(config: &IssuerConfig) -> Result<Issuer, Error> {
    let jwks =
        mesh_identity::read_text(&config.jwks).map_err(|error| Error::Config(error.to_string()))?;
    Issuer::new(&config.issuer, &config.audience, &jwks)
        .map_err(|error| in_file(&config.jwks, error))
}

/// The last good reading of one file.
struct Followed<T> {
    path: PathBuf,
    watch: Watch,
    read: Box<dyn Fn() -> Result<T, Error> + Send>,
    value: T,
}

impl<T> Followed<T> {
    fn new(
        path: &Path,
        read: impl Fn() -> Result<T, Error> + Send + 'static,
    ) -> Result<Self, Error> {
        Ok(Self {
            path: path.into(),
            watch: Watch::new([path]),
            value: read()?,
            read: Box::new(read),
        })
    }

    /// Returns whether the value is new.
    fn refresh(&mut self) -> bool {
        match self.watch.poll().then(&self.read) {
            Some(Ok(value)) => {
                tracing::info!("reloaded {}", self.path.display());
                self.value = value;
                return true;
            }
            Some(Err(error)) => {
                tracing::error!("{error}; what the file held before stays in force");
            }
            None => {}
        }
        false
    }
}

/// Where trust comes from. A file that is broken holds up no change in another.
pub(crate) struct Sources {
    identities: Vec<Identity>,
    /// The sum of the identities' generations, as last seen. Their links reload them.
    generation: u64,
    keys: Option<Followed<Arc<ApiKeys>>>,
    issuers: Vec<(Realm, Followed<Issuer>)>,
}

impl Sources {
    pub(crate) fn load(config: &Config, identities: &[Identity]) -> Result<Self, Error> {
        let keys = config
            .keys
            .clone()
            .map(|path| Followed::new(&path.clone(), move || read_keys(&path)))
            .transpose()?;
        let mut issuers = Vec::new();
        for outside in config.issuers.iter().cloned() {
            let mut realms = identities.iter().map(|identity| identity.claims().realm());
            let Some(realm) =
                realms.find(|realm| outside.realm.as_ref().is_none_or(|named| named == *realm))
            else {
                return Err(Error::Config(format!(
                    "the `realm` of issuer {:?} is not one of this node's",
                    outside.issuer
                )));
            };
            issuers.push((
                realm.clone(),
                Followed::new(&outside.jwks.clone(), move || read_issuer(&outside))?,
            ));
        }
        let generation = identities.iter().map(Identity::generation).sum();
        Ok(Self { identities: identities.into(), generation, keys, issuers })
    }

    pub(crate) fn trust(&self) -> Arc<Trust> {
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
        Arc::new(Trust { identities: self.identities.clone(), tokens, keys })
    }

    fn refresh(&mut self) -> bool {
        let generation = self.identities.iter().map(Identity::generation).sum();
        let mut changed = std::mem::replace(&mut self.generation, generation) != generation;
        changed |= self.keys.as_mut().is_some_and(Followed::refresh);
        self.issuers.iter_mut().fold(changed, |changed, (_, issuer)| issuer.refresh() | changed)
    }

    /// Keeps the trust of `app` up to date. Every open stream checks its credential at each change.
    pub(crate) async fn follow(mut self, app: Arc<App>) {
        loop {
            tokio::time::sleep(POLL).await;
            let Ok((changed, sources)) =
                tokio::task::spawn_blocking(move || (self.refresh(), self)).await
            else {
                return;
            };
            self = sources;
            if changed {
                app.trust.send_replace(self.trust());
            }
        }
    }
}

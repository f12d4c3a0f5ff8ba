//! What a client presents to prove who it is, and how that is checked.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use mesh_auth::{Action, ApiKeys, Grant, Principal, TokenError, TokenVerifier};
use mesh_identity::{AdmitError, ClientClaims, Identity};
use rustls_pki_types::CertificateDer;

use crate::error::RequestError;

/// A token, an API key or a client certificate, not yet verified. It is cheap to clone, and its
/// `Debug` output shows no secret.
#[derive(Clone)]
pub struct Credential(Arc<Proof>);

enum Proof {
    Bearer(String),
    Certificate(Vec<CertificateDer<'static>>),
}

impl Credential {
    /// A JWT or an API key.
    pub fn bearer(token: impl Into<String>) -> Self {
        Self(Arc::new(Proof::Bearer(token.into())))
    }

    /// A client's certificate chain. Certificates are public, so pass only a chain whose private key
    /// the client has proved that it holds, as it does in a TLS handshake.
    pub fn certificate(chain: &[CertificateDer<'static>]) -> Self {
        Self(Arc::new(Proof::Certificate(chain.into())))
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").finish_non_exhaustive()
    }
}

/// Checks credentials against one snapshot of a [`TrustStore`](crate::TrustStore). A new verifier
/// replaces it when the store changes.
pub(crate) struct Verifier {
    pub(crate) identities: Vec<Identity>,
    pub(crate) tokens: TokenVerifier,
    pub(crate) keys: Arc<ApiKeys>,
}

impl Verifier {
    pub(crate) fn verify(&self, credential: &Credential) -> Result<Principal, RequestError> {
        let now = SystemTime::now();
        let verified = match &*credential.0 {
            Proof::Bearer(key) if ApiKeys::is_key(key) => self.keys.verify(key, now),
            Proof::Bearer(token) => self.tokens.verify(token, now),
            Proof::Certificate(chain) => principal_of(&self.admit(chain, now)?),
        };
        verified.map_err(|error| match error {
            TokenError::Expired(_) => RequestError::new("token_expired", error),
            _ => RequestError::new("invalid_token", error),
        })
    }

    /// Checks a certificate chain against the identity of the realm that it names.
    fn admit(
        &self,
        chain: &[CertificateDer<'static>],
        now: SystemTime,
    ) -> Result<ClientClaims, RequestError> {
        let mut answers = self.identities.iter().map(|identity| identity.admit_client(chain, now));
        let detail = match answers.find(|it| !matches!(it, Err(AdmitError::WrongRealm { .. }))) {
            Some(Ok(claims)) => return Ok(claims),
            Some(Err(error)) => error.to_string(),
            None => "the node is not in the certificate's realm".into(),
        };
        Err(RequestError::new("invalid_certificate", detail))
    }

    /// Verifies `credential` again, and also fails if it is an API key that no longer grants what it
    /// granted to `earlier`.
    pub(crate) fn recheck(
        &self,
        credential: &Credential,
        earlier: &Principal,
    ) -> Result<Principal, RequestError> {
        let current = self.verify(credential)?;
        if self.keys.is_revoked(earlier) {
            let detail = "what the API key grants has changed; connect again";
            return Err(RequestError::new("invalid_token", detail));
        }
        Ok(current)
    }
}

/// Turns the claims of a client certificate into the principal that a token with them would give.
fn principal_of(claims: &ClientClaims) -> Result<Principal, TokenError> {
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

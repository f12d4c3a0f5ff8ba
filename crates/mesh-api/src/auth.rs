//! Finds the credential in an HTTP or gRPC request, and has the ingress check it.

use std::sync::Arc;

use axum::http::{Extensions, HeaderMap, header};
use mesh_ingress::{Caller, Credential, CredentialCache, Ingress, RequestError};
use mesh_pubsub::Error;
use mesh_telemetry::TraceParent;
use rustls_pki_types::CertificateDer;

use crate::liveness::Liveness;
use crate::problem::Problem;

/// What is known of the client at the other end of a connection. Each request has it as an extension.
pub(crate) struct Peer {
    certificate: Option<Credential>,
    credentials: CredentialCache,
    pub(crate) liveness: Arc<Liveness>,
}

impl Peer {
    /// `chain` is the certificate that the client presented in the TLS handshake, if any.
    pub(crate) fn new(chain: Option<&[CertificateDer<'static>]>) -> Self {
        Self {
            certificate: chain.map(Credential::certificate),
            credentials: CredentialCache::default(),
            liveness: Liveness::new(),
        }
    }
}

/// Identifies the caller of each request.
pub(crate) struct Authenticator {
    pub(crate) ingress: Ingress,
    /// The web origins whose pages may use a client certificate.
    pub(crate) origins: Vec<String>,
}

impl Authenticator {
    /// Uses the `Authorization` header if there is one, and otherwise the connection's certificate.
    pub(crate) fn caller(
        &self,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) -> Result<Caller, Problem> {
        let peer = extensions.get::<Arc<Peer>>().ok_or(Error::Closed)?;
        let authorization = headers.get(header::AUTHORIZATION);
        // A browser presents its certificate on behalf of any page that sends a request here.
        if authorization.is_none()
            && peer.certificate.is_some()
            && let Some(origin) = headers.get(header::ORIGIN)
            && !self.origins.iter().any(|allowed| origin == allowed)
        {
            return Err(Problem::new(
                "forbidden",
                "a page may use a client certificate only if `api.cors` names its origin",
            ));
        }
        let parse = || {
            let bearer = authorization.and_then(|value| value.to_str().ok()?.split_once(' '));
            match (bearer, &peer.certificate) {
                (Some((scheme, token)), _) if scheme.eq_ignore_ascii_case("bearer") => {
                    Ok(Credential::bearer(token.trim()))
                }
                (_, Some(certificate)) if authorization.is_none() => Ok(certificate.clone()),
                _ => Err(RequestError::new(
                    "unauthenticated",
                    "send `Authorization: Bearer TOKEN`, with a token from `mesh token issue`",
                )),
            }
        };
        let presented = authorization.map(|value| value.as_bytes());
        let caller = self.ingress.authenticate_cached(&peer.credentials, presented, parse)?;
        let traceparent = headers.get(TraceParent::HEADER).and_then(|value| value.to_str().ok());
        Ok(caller.with_traceparent(traceparent))
    }
}

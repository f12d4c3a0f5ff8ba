//! TLS between a node's API and its clients.

use std::sync::{Arc, OnceLock};

use mesh_tls::crypto_provider;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::version::TLS13;
use rustls::{
    DigitallySignedStruct, DistinguishedName, PeerIncompatible, ServerConfig, SignatureScheme,
};
use rustls_pki_types::{CertificateDer, UnixTime};

use super::{CurrentCertificate, chain, refusal};
use crate::{ClientClaims, Error, Identity, Result, date, trust};

/// Serves HTTP/2 and HTTP/1.1 over TLS 1.3 with the certificate of the first identity.
///
/// A client may present a certificate, and then one of the identities must admit it. To learn who it
/// is, give the connection's chain to [`Identity::admit_client`]. Sessions are never resumed.
pub fn api_server_config(identities: &[Identity]) -> Result<ServerConfig> {
    let none = || Error::Request("the API needs an identity; give one for each realm".into());
    let first = identities.first().ok_or_else(none)?.clone();
    let clients = ApiClientVerifier {
        realms: identities.to_vec(),
        hints: std::array::from_fn(|_| OnceLock::new()),
        algorithms: crypto_provider().signature_verification_algorithms,
    };
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .with_client_cert_verifier(Arc::new(clients))
        .with_cert_resolver(Arc::new(CurrentCertificate(first)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

#[derive(Debug)]
struct ApiClientVerifier {
    realms: Vec<Identity>,
    /// Every set of root names that has been in use. rustls borrows the set, so an old one cannot
    /// be replaced.
    hints: [OnceLock<Vec<DistinguishedName>>; 256],
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ApiClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    /// The names of the trusted roots. Without these hints a browser would offer its user every
    /// certificate that it has. No hints are sent once `hints` has no room for another set.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        let mut now = Vec::new();
        for identity in &self.realms {
            now.extend(identity.state().trust.subjects().map(DistinguishedName::in_sequence));
        }
        let mut sets = self.hints.iter().map(|set| set.get_or_init(|| now.clone()));
        let current =
            sets.find(|set| set.iter().map(AsRef::as_ref).eq(now.iter().map(AsRef::as_ref)));
        current.map_or(&[], Vec::as_slice)
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        let chain = chain(leaf, intermediates);
        let claims =
            trust::leaf(&chain).and_then(|leaf| ClientClaims::read(&leaf)).map_err(refusal)?;
        let realm = self.realms.iter().find(|identity| identity.claims().realm() == claims.realm());
        let admitted = realm
            .unwrap_or(&self.realms[0])
            .admit_client(&chain, date::from_seconds(now.as_secs()));
        admitted.map(|_| ClientCertVerified::assertion()).map_err(refusal)
    }

    handshake_signatures!();
}

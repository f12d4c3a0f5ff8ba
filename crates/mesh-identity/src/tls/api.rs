//! TLS between a node's API and its clients.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::client::WantsClientCert;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, PeerIncompatible,
    RootCertStore, ServerConfig, SignatureScheme,
};
use rustls_pki_types::{CertificateDer, UnixTime};

use super::{Presenter, chain, provider, refusal};
use crate::parts::Parts;
use crate::text::Text;
use crate::{ClientClaims, Error, Identity, Result, date, trust};

/// Serves HTTP/2 and HTTP/1.1 over TLS 1.3 with the certificate of the first identity.
///
/// A client may present a certificate, and then one of the identities must admit it. To learn who it
/// is, give the connection's chain to [`Identity::admit_client`]. Sessions are never resumed.
pub fn api_server_config(identities: &[Identity]) -> Result<ServerConfig> {
    let none = || Error::Request("the API needs an identity; give one for each realm".into());
    let first = identities.first().ok_or_else(none)?.clone();
    let clients = Clients {
        realms: identities.to_vec(),
        hints: std::array::from_fn(|_| OnceLock::new()),
        algorithms: provider().signature_verification_algorithms,
    };
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .with_client_cert_verifier(Arc::new(clients))
        .with_cert_resolver(Arc::new(Presenter(first)));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// Connects to a node's API, checking its host name and trusting only the roots in `ca_file`.
///
/// ALPN is left for the HTTP client to set.
pub fn api_client_config(ca_file: &Path) -> Result<ClientConfig> {
    Ok(trusting(&read_roots(ca_file)?)?.with_no_client_auth())
}

/// Like [`api_client_config`], and presents the client certificate in `folder`. Without `ca_file`
/// it trusts the roots in that folder.
pub fn api_client_config_presenting(folder: &Path, ca_file: Option<&Path>) -> Result<ClientConfig> {
    let parts = Parts::read(folder, "give a folder that `mesh ca client --out` wrote")?;
    let key = parts.certified_key()?;
    // All that the server could say of it is an alert's number.
    let claims = trust::leaf(&key.cert).and_then(|leaf| ClientClaims::read(&leaf));
    claims.map_err(|cause| Error::Refused { place: parts.cert.place.clone(), cause })?;
    let roots = ca_file.map_or(Ok(parts.roots), read_roots)?;
    Ok(trusting(&roots)?.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key))))
}

fn read_roots(ca_file: &Path) -> Result<Text> {
    Text::read(ca_file, "give the ca.pem of the node's realm")
}

fn trusting(text: &Text) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    for der in text.certificates()? {
        let damaged = |_| text.invalid("has a damaged certificate; copy it from the CA again");
        roots.add(der).map_err(damaged)?;
    }
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(Error::crypto)?.with_root_certificates(roots))
}

#[derive(Debug)]
struct Clients {
    realms: Vec<Identity>,
    /// Each set of roots that there has been. rustls borrows it, so none can be replaced.
    hints: [OnceLock<Vec<DistinguishedName>>; 256],
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for Clients {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    /// Without hints a browser would offer its user every certificate that it has. That is also what
    /// happens once there is no room for another set.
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

//! The rustls settings with which a client connects to a node's API.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::sign::SingleCertAndKey;
use rustls::{CipherSuite, ClientConfig, ConfigBuilder, RootCertStore};

use crate::{CertificateFiles, Error, PemText, client_certificate};

/// The cryptography behind every TLS connection of the mesh: ring, with AES-128-GCM preferred.
///
/// The mesh neither reads nor sets the process's default provider.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // AES-128 is as strong as the P-256 keys beside it, and quicker than the default, AES-256.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Settings that check a node's host name, and trust only the roots in `ca_file`.
///
/// ALPN is left for the HTTP client to set.
pub fn client_config(ca_file: &Path) -> Result<ClientConfig, Error> {
    Ok(trusting(&read_roots(ca_file)?)?.with_no_client_auth())
}

/// Like [`client_config`], and also presents the client certificate in `folder`.
///
/// Without `ca_file`, the roots in that folder are trusted. It is an error if the certificate does
/// not have the form of a client's, as when `folder` belongs to a node.
pub fn client_config_with_certificate(
    folder: &Path,
    ca_file: Option<&Path>,
) -> Result<ClientConfig, Error> {
    let files = CertificateFiles::read(folder, "give a folder that `mesh ca client --out` wrote")?;
    let key = files.certified_key()?;
    client_certificate::check(&key.cert).map_err(|problem| {
        files.cert.invalid(format!("cannot be used: the certificate {problem}"))
    })?;
    let roots = ca_file.map_or(Ok(files.roots), read_roots)?;
    Ok(trusting(&roots)?.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key))))
}

fn read_roots(ca_file: &Path) -> Result<PemText, Error> {
    PemText::read(ca_file, "give the ca.pem of the node's realm")
}

fn trusting(text: &PemText) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, Error> {
    let mut roots = RootCertStore::empty();
    for der in text.certificates()? {
        let damaged = |_| text.invalid("has a damaged certificate; copy it from the CA again");
        roots.add(der).map_err(damaged)?;
    }
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::Crypto(error.to_string()))?;
    Ok(builder.with_root_certificates(roots))
}

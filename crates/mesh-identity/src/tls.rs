//! rustls configurations: TLS 1.3 on ring, with no process-wide provider.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_wire::Realm;
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, OtherError,
    PeerIncompatible, RootCertStore, ServerConfig, SignatureScheme, WantsVerifier,
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

use crate::files::Pem;
use crate::{Claims, Error, Identity};

const LINK_PROTOCOL: &[u8] = b"mesh";

fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but needs no cmake to build"
    )]
    let mut provider = rustls::crypto::ring::default_provider();
    // As strong as the P-256 keys beside it, and quicker than the default's AES-256.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn server() -> Result<ConfigBuilder<ServerConfig, WantsVerifier>, Error> {
    let builder = ServerConfig::builder_with_provider(provider());
    builder.with_protocol_versions(&[&rustls::version::TLS13]).map_err(Error::crypto)
}

fn client() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, Error> {
    let builder = ClientConfig::builder_with_provider(provider());
    builder.with_protocol_versions(&[&rustls::version::TLS13]).map_err(Error::crypto)
}

/// The server name by which a dialling node asks for `realm`. It is a hash, because anyone on the
/// path can read it.
pub fn link_server_name(realm: &Realm) -> String {
    format!("r{:.32}.mesh", blake3::hash(realm.as_str().as_bytes()).to_hex().as_str())
}

/// For taking links in all the realms of `identities`.
///
/// A client is checked against the roots of the realm that its certificate names. TLS cannot hold
/// that against the realm that it asked for, so call [`Identity::admit`] after the handshake.
pub fn link_server_config(identities: &[Identity]) -> Result<ServerConfig, Error> {
    let realms = Realms::new(identities)?;
    let mut config = server()?.with_client_cert_verifier(realms.clone()).with_cert_resolver(realms);
    config.alpn_protocols = vec![LINK_PROTOCOL.into()];
    // A resumed session would skip the certificate checks.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// For dialling any node of the realm of `identity`, whatever its host name.
pub fn link_client_config(identity: &Identity) -> Result<ClientConfig, Error> {
    let mut config = client()?
        .dangerous()
        .with_custom_certificate_verifier(Realms::new(std::slice::from_ref(identity))?)
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
            identity.certified_key().clone(),
        )));
    config.alpn_protocols = vec![LINK_PROTOCOL.into()];
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// For serving HTTP/2 and HTTP/1.1 with the node's certificate.
pub fn api_server_config(identity: &Identity) -> Result<ServerConfig, Error> {
    let key = SingleCertAndKey::from(identity.certified_key().clone());
    let mut config = server()?.with_no_client_auth().with_cert_resolver(Arc::new(key));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

/// For a client that trusts the roots in `ca_file` and checks host names. It offers no ALPN.
pub fn api_client_config(ca_file: &Path) -> Result<ClientConfig, Error> {
    let file = Pem::read(ca_file.into(), "give the path of the realm's ca.pem")?;
    let mut roots = RootCertStore::empty();
    for root in file.all("certificate")? {
        roots.add(root).map_err(|error| {
            file.error(format!("holds a certificate that cannot be a root ({error})"))
        })?;
    }
    Ok(client()?.with_root_certificates(roots).with_no_client_auth())
}

/// A node's identities, each with its server name. Never empty.
#[derive(Debug)]
struct Realms {
    identities: Vec<(String, Identity)>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Realms {
    fn new(identities: &[Identity]) -> Result<Arc<Self>, Error> {
        if identities.is_empty() {
            return Err(Error::Request("TLS needs at least one identity".into()));
        }
        let named =
            |identity: &Identity| (link_server_name(identity.claims().realm()), identity.clone());
        let algorithms = provider().signature_verification_algorithms;
        Ok(Arc::new(Self { identities: identities.iter().map(named).collect(), algorithms }))
    }

    /// The identity called `server_name`. The first stands in for a realm that the node is not in,
    /// so that the refusal can say which realms differ.
    fn find(&self, server_name: Option<&str>) -> &Identity {
        let found = self.identities.iter().find(|(name, _)| Some(name.as_str()) == server_name);
        &found.unwrap_or(&self.identities[0]).1
    }

    fn admit(
        &self,
        leaf: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let chain: Vec<_> =
            [leaf].into_iter().chain(rest).map(|der| CertificateDer::from_slice(der)).collect();
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs());
        let admitted = Claims::parse(leaf).and_then(|claims| {
            self.find(Some(&link_server_name(claims.realm()))).admit(&chain, now)
        });
        // This variant alone keeps our sentence, which QUIC then carries to the other side.
        admitted.map(drop).map_err(|error| rustls::Error::Other(OtherError(Arc::new(error))))
    }
}

impl ResolvesServerCert for Realms {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.find(hello.server_name()).certified_key().clone())
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Realms {
    handshake_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.admit(leaf, intermediates, now).map(|()| ClientCertVerified::assertion())
    }
}

impl ServerCertVerifier for Realms {
    handshake_signatures!();

    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.admit(leaf, intermediates, now).map(|()| ServerCertVerified::assertion())
    }
}

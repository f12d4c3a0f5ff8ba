//! rustls configurations: mutual TLS for links between nodes, and the server side of the API.
//!
//! Each follows its [`Identity`], so a reloaded certificate or revocation list applies to the next
//! handshake. All use [`mesh_tls::crypto_provider`]. The API's client side is in `mesh-tls`.
//!
//! A link's verifier fails with [`rustls::Error::Other`] around an [`AdmitError`], the only form
//! in which rustls prints the sentence as it is (after `other error: `).

use std::collections::HashMap;
use std::sync::Arc;

use mesh_tls::crypto_provider;
use mesh_wire::Realm;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, OtherError, PeerIncompatible,
    ServerConfig, SignatureScheme,
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

pub use self::api::api_server_config;
use crate::trust::unverified_claims;
use crate::{AdmitError, Error, Identity, Result, date};

const LINK_ALPN: &[u8] = b"mesh";

/// The server name with which to dial a node of `realm`.
///
/// It is a hash, since the name travels unencrypted. Someone who guesses the realm can confirm it.
pub fn link_server_name(realm: &Realm) -> String {
    let hash = blake3::derive_key("mesh link server name v1", realm.as_str().as_bytes());
    format!("{:.32}.mesh.invalid", blake3::Hash::from_bytes(hash).to_hex().as_str())
}

/// Accepts links for all realms of a node, given one identity for each.
///
/// The server name picks the certificate to present; an unknown name gets the first. The client
/// must present one that some identity admits. rustls does not show a verifier
/// the server name, so after the handshake call [`Identity::admit`] for the link's realm.
pub fn link_server_config(identities: &[Identity]) -> Result<ServerConfig> {
    let realms = Arc::new(LinkIdentities::new(identities)?);
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .with_client_cert_verifier(realms.clone())
        .with_cert_resolver(realms);
    config.alpn_protocols = vec![LINK_ALPN.into()];
    // A resumed session would skip the verifier, and with it expiry and revocation.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config.max_early_data_size = 0;
    Ok(config)
}

/// Dials links in the realm of `identity`. The server is checked by [`Identity::admit`], whatever
/// its host name.
pub fn link_client_config(identity: &Identity) -> Result<ClientConfig> {
    let mut config = ClientConfig::builder_with_provider(crypto_provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(Error::crypto)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(LinkIdentities::new(std::slice::from_ref(
            identity,
        ))?))
        .with_client_cert_resolver(Arc::new(CurrentCertificate(identity.clone())));
    config.alpn_protocols = vec![LINK_ALPN.into()];
    config.resumption = Resumption::disabled();
    config.enable_early_data = false;
    Ok(config)
}

/// The identities at one end of a link. It picks the certificate to present, and verifies the
/// peer's.
#[derive(Debug)]
struct LinkIdentities {
    first: Identity,
    all: Vec<Identity>,
    by_server_name: HashMap<String, Identity>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl LinkIdentities {
    fn new(identities: &[Identity]) -> Result<Self> {
        let none = || Error::Request("a node needs an identity; give one for each realm".into());
        let first = identities.first().ok_or_else(none)?.clone();
        let mut by_server_name = HashMap::new();
        for identity in identities {
            let realm = identity.claims().realm();
            if by_server_name.insert(link_server_name(realm), identity.clone()).is_some() {
                return Err(Error::Request(format!(
                    "two identities are for realm {realm}; give one for each realm"
                )));
            }
        }
        Ok(Self {
            first,
            all: identities.to_vec(),
            by_server_name,
            algorithms: crypto_provider().signature_verification_algorithms,
        })
    }

    fn get(&self, server_name: &str) -> &Identity {
        self.by_server_name.get(server_name).unwrap_or(&self.first)
    }

    fn admit(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let (chain, now) = (chain(leaf, intermediates), date::from_seconds(now.as_secs()));
        let claims = unverified_claims(&chain).map_err(refusal)?;
        let mut first_error = None;
        // Several identities may check one realm, since a federated identity also admits its own
        // realm's gateways.
        for identity in self.all.iter().filter(|identity| identity.checks_realm(claims.realm())) {
            match identity.admit(&chain, now) {
                Ok(_) => return Ok(()),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map_or_else(|| self.first.admit(&chain, now).map(drop), Err).map_err(refusal)
    }
}

fn chain<'a>(
    leaf: &'a CertificateDer<'_>,
    rest: &'a [CertificateDer<'_>],
) -> Vec<CertificateDer<'a>> {
    [&leaf[..]].into_iter().chain(rest.iter().map(|der| &der[..])).map(Into::into).collect()
}

fn refusal(error: AdmitError) -> rustls::Error {
    rustls::Error::Other(OtherError(Arc::new(error)))
}

/// Presents whichever certificate an identity has at the time.
#[derive(Debug)]
struct CurrentCertificate(Identity);

impl ResolvesClientCert for CurrentCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.0.certified_key())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.certified_key())
    }
}

impl ResolvesServerCert for LinkIdentities {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.get(hello.server_name().unwrap_or_default()).certified_key())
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
            Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            rustls::crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

// This module is declared after the macro, which it uses.
mod api;

impl ClientCertVerifier for LinkIdentities {
    /// No hints are sent, because they would tell any stranger which CAs this node trusts.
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

    handshake_signatures!();
}

impl ServerCertVerifier for LinkIdentities {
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

    handshake_signatures!();
}

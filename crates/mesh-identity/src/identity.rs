//! One node's certificate and key, with its realm's trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use mesh_wire::Notary;
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};

use crate::files::Pem;
use crate::notary::CertificateNotary;
use crate::trust::Trust;
use crate::{AdmitError, Claims, Error};

/// What a node needs to take part in one realm. Clones share it.
#[derive(Clone)]
pub struct Identity(Arc<Parts>);

struct Parts {
    claims: Claims,
    key: Arc<CertifiedKey>,
    /// A hash of the private key.
    secret: [u8; 32],
    trust: Trust,
    token_key: Option<Vec<u8>>,
}

pub(crate) struct Sources {
    pub(crate) cert: Pem,
    pub(crate) key: Pem,
    pub(crate) roots: Pem,
    pub(crate) revocations: Option<Pem>,
    pub(crate) token_key: Option<Pem>,
}

impl Identity {
    /// Reads a folder as `mesh ca issue` writes it: `cert.pem` (the node's certificate, then any
    /// intermediates), `key.pem` and `ca.pem`, and `crl.pem` and `token.pub.pem` if they are there.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let remedy = "an identity is a folder that `mesh ca issue --out` wrote";
        Self::assemble(Sources {
            cert: Pem::read(folder.join("cert.pem"), remedy)?,
            key: Pem::read(folder.join("key.pem"), remedy)?,
            roots: Pem::read(folder.join("ca.pem"), remedy)?,
            revocations: Pem::read_optional(folder.join("crl.pem"))?,
            token_key: Pem::read_optional(folder.join("token.pub.pem"))?,
        })
    }

    /// Takes the text of `cert.pem`, `key.pem` and `ca.pem`.
    pub fn from_pem(cert: &str, key: &str, roots: &str) -> Result<Self, Error> {
        Self::assemble(Sources {
            cert: Pem::new("cert.pem", cert),
            key: Pem::new("key.pem", key),
            roots: Pem::new("ca.pem", roots),
            revocations: None,
            token_key: None,
        })
    }

    pub(crate) fn assemble(
        Sources { cert, key, roots, revocations, token_key }: Sources,
    ) -> Result<Self, Error> {
        let unusable = |cause| Error::Certificate { path: cert.path.clone(), cause };
        let chain: Vec<CertificateDer<'static>> = cert.all("certificate")?;
        let realm = Claims::parse(&chain[0]).map_err(unusable)?.realm().clone();
        let trust = Trust::new(realm, &roots, revocations.as_ref())?;
        let claims = trust.admit(&chain, SystemTime::now()).map_err(unusable)?;

        let private: PrivateKeyDer<'static> = key.first("private key")?;
        let secret = blake3::derive_key("mesh 2026 node secret", private.secret_der());
        let signer = rustls::crypto::ring::sign::any_supported_type(&private).map_err(|_| {
            key.error("is not a P-256, P-384, Ed25519 or RSA (2,048 bits or more) key")
        })?;
        let certified = CertifiedKey::new(chain, signer);
        certified.keys_match().map_err(|_| {
            key.error(format!(
                "is not the key of {:?}; use the two that were issued together",
                cert.path
            ))
        })?;
        let token_key = token_key.as_ref().map(public_point).transpose()?;
        Ok(Self(Arc::new(Parts { claims, key: Arc::new(certified), secret, trust, token_key })))
    }

    /// What this node's certificate says.
    pub fn claims(&self) -> &Claims {
        &self.0.claims
    }

    /// This node's certificate, then any intermediates.
    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.0.key.cert
    }

    /// Checks that `chain` admits its holder to this realm at `now`, by this realm's roots alone.
    ///
    /// That the peer has the certificate's key is for the caller to prove, as TLS does.
    pub fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        self.0.trust.admit(chain, now)
    }

    /// Signs records as this node, and checks those of the realm's other nodes.
    pub fn notary(&self) -> Arc<dyn Notary> {
        Arc::new(CertificateNotary::new(self.clone()))
    }

    /// A secret for `purpose` that lasts as long as the private key, and tells nothing of it.
    pub fn derive_secret(&self, purpose: &str) -> [u8; 32] {
        blake3::keyed_hash(&self.0.secret, purpose.as_bytes()).into()
    }

    /// The public key that verifies the realm's tokens, as an uncompressed P-256 point.
    pub fn token_key(&self) -> Option<&[u8]> {
        self.0.token_key.as_deref()
    }

    pub(crate) fn certified_key(&self) -> &Arc<CertifiedKey> {
        &self.0.key
    }
}

fn public_point(file: &Pem) -> Result<Vec<u8>, Error> {
    let der: SubjectPublicKeyInfoDer<'_> = file.first("public key")?;
    let point = SubjectPublicKeyInfo::from_der(&der)
        .ok()
        .map(|(_, key)| key.subject_public_key.data.to_vec());
    point
        .filter(|point| point.len() == 65)
        .ok_or_else(|| file.error("is not a P-256 public key; copy it from the CA"))
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(self.claims()).finish()
    }
}

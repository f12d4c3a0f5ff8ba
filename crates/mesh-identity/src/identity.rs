//! A node's own certificate and key, and whom it trusts.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use mesh_wire::Notary;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, SubjectPublicKeyInfoDer};

use crate::notary::CertificateNotary;
use crate::text::Text;
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Error, Result, folder};

/// A node's membership of one realm. Clones are cheap.
#[derive(Clone)]
pub struct Identity(Arc<Inner>);

struct Inner {
    claims: Claims,
    key: Arc<CertifiedKey>,
    trust: Arc<Trust>,
    notary: Arc<CertificateNotary>,
    seed: [u8; 32],
    token_key: Option<Vec<u8>>,
}

/// The files of an identity's folder.
pub(crate) struct Parts {
    pub(crate) cert: Text,
    pub(crate) key: Text,
    pub(crate) roots: Text,
    pub(crate) crls: Option<Text>,
    pub(crate) token_key: Option<Text>,
}

impl Parts {
    pub(crate) fn new(cert: &[u8], key: &[u8], roots: &[u8]) -> Result<Self> {
        Ok(Self {
            cert: Text::new("the certificate text", cert)?,
            key: Text::new("the key text", key)?,
            roots: Text::new("the CA text", roots)?,
            crls: None,
            token_key: None,
        })
    }
}

impl Identity {
    /// Loads `cert.pem`, `key.pem` and `ca.pem` from `dir`, and `crl.pem` and `token.pub.pem` if
    /// they are there.
    ///
    /// `cert.pem` holds the node's certificate, then any intermediate CAs. `ca.pem` holds one root
    /// or more. A certificate that peers would refuse at this moment is an error.
    pub fn load(dir: impl AsRef<Path>) -> Result<Self> {
        const REMEDY: &str = "give a folder that `mesh ca issue --out` wrote";
        let dir = dir.as_ref();
        folder::require(dir, REMEDY)?;
        let parts = Parts {
            cert: Text::read(&dir.join(folder::CERT), REMEDY)?,
            key: Text::read(&dir.join(folder::KEY), REMEDY)?,
            roots: Text::read(&dir.join(folder::ROOTS), REMEDY)?,
            crls: Text::read_optional(&dir.join(folder::CRL))?,
            token_key: Text::read_optional(&dir.join(folder::TOKEN_PUBLIC))?,
        };
        Self::assemble(&parts, SystemTime::now())
    }

    /// Like [`load`](Self::load), from the contents of `cert.pem`, `key.pem` and `ca.pem`.
    pub fn from_pem(
        cert: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        roots: impl AsRef<[u8]>,
    ) -> Result<Self> {
        Self::assemble(&Parts::new(cert.as_ref(), key.as_ref(), roots.as_ref())?, SystemTime::now())
    }

    pub(crate) fn assemble(parts: &Parts, now: SystemTime) -> Result<Self> {
        let refused = |cause| Error::Refused { place: parts.cert.place.clone(), cause };
        let chain = parts.cert.certificates()?;
        let realm = unverified_claims(&chain).map_err(refused)?.realm().clone();
        let trust = Arc::new(Trust::new(realm, &parts.roots, parts.crls.as_ref(), &chain)?);
        let claims = trust.admit(&chain, now).map_err(|cause| match cause {
            AdmitError::Untrusted { .. } => parts.cert.invalid(format!(
                "is not signed by a CA in {}; take both from one CA, and put any intermediate CA \
                 after the node's certificate",
                parts.roots.place
            )),
            cause => refused(cause),
        })?;

        let secret = parts.key.private_key()?;
        let signing_key = any_supported_type(&secret).map_err(|_| {
            parts.key.invalid(
                "is not a usable key; use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits",
            )
        })?;
        let key = Arc::new(CertifiedKey::new(chain, signing_key));
        key.keys_match().map_err(|_| {
            parts.key.invalid(format!(
                "does not match {}; use the key and the certificate that were issued together",
                parts.cert.place
            ))
        })?;
        Ok(Self(Arc::new(Inner {
            notary: Arc::new(CertificateNotary::new(claims.id(), &key, trust.clone())?),
            seed: blake3::derive_key("mesh identity secrets v1", secret.secret_der()),
            token_key: parts.token_key.as_ref().map(read_token_key).transpose()?,
            claims,
            key,
            trust,
        })))
    }

    /// What this node's certificate says of it.
    pub fn claims(&self) -> &Claims {
        &self.0.claims
    }

    /// This node's certificate, then any intermediate CAs.
    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.0.key.cert
    }

    /// Checks that `chain` names this realm, leads to one of its roots, is valid at `now` and is
    /// not revoked. A chain is at most 8 certificates and 16 KiB.
    ///
    /// That the sender holds the key is for TLS to prove.
    pub fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        self.0.trust.admit(chain, now)
    }

    /// Signs as this node, and checks the signatures of the nodes that it would admit.
    ///
    /// It reads the system clock, and remembers up to 32,768 credentials until they expire.
    pub fn notary(&self) -> Arc<dyn Notary> {
        self.0.notary.clone()
    }

    /// A secret that depends only on the private key and `purpose`, and reveals neither.
    pub fn derive_secret(&self, purpose: &str) -> [u8; 32] {
        blake3::keyed_hash(&self.0.seed, purpose.as_bytes()).into()
    }

    /// The public key that verifies the realm's client tokens, as an uncompressed P-256 point.
    /// `None` if there was no `token.pub.pem`.
    pub fn token_key(&self) -> Option<&[u8]> {
        self.0.token_key.as_deref()
    }

    pub(crate) fn certified_key(&self) -> Arc<CertifiedKey> {
        self.0.key.clone()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("claims", self.claims()).finish_non_exhaustive()
    }
}

fn read_token_key(text: &Text) -> Result<Vec<u8>> {
    use rcgen::PublicKeyData;
    let der = text.blocks::<SubjectPublicKeyInfoDer<'_>>("PUBLIC KEY")?.swap_remove(0);
    match rcgen::SubjectPublicKeyInfo::from_der(&der) {
        Ok(key) if key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256 => {
            Ok(key.der_bytes().to_vec())
        }
        _ => Err(text.invalid("is not a P-256 public key; copy it from the CA's folder")),
    }
}

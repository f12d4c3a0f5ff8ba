//! One reading of an identity's files. A reload makes another, and swaps it in whole.

use std::sync::Arc;
use std::time::SystemTime;

use mesh_tls::CertificateFiles;
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, SubjectPublicKeyInfoDer};

use crate::error::InvalidText;
use crate::federation::Federation;
use crate::notary::CertificateNotary;
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Error, KeyPin, Result};

/// Whom an identity admits.
pub(crate) enum Gate {
    /// The nodes of one realm; of its gateways, if there are pins, only those.
    Realm(Arc<Trust>, Vec<KeyPin>),
    Federation(Federation),
}

impl Gate {
    pub(crate) fn admit(
        &self,
        chain: &[CertificateDer<'_>],
        now: SystemTime,
    ) -> Result<Claims, AdmitError> {
        let (trust, pins) = match self {
            Self::Realm(trust, pins) => (trust, pins),
            Self::Federation(federation) => return federation.admit(chain, now),
        };
        let claims = trust.admit(chain, now)?;
        if claims.is_gateway() && !pins.is_empty() {
            let pin = KeyPin::of(&chain[0])?;
            if !pins.contains(&pin) {
                return Err(AdmitError::NotPinned { name: claims.name().clone(), pin });
            }
        }
        Ok(claims)
    }
}

pub(crate) struct State {
    pub(crate) claims: Claims,
    pub(crate) key: Arc<CertifiedKey>,
    /// Of the realm that the certificate names.
    pub(crate) trust: Arc<Trust>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) notary: CertificateNotary,
    pub(crate) token_key: Option<Vec<u8>>,
}

impl State {
    pub(crate) fn new(
        claims: Claims,
        key: Arc<CertifiedKey>,
        trust: Arc<Trust>,
        gate: Gate,
        token_key: Option<Vec<u8>>,
    ) -> Result<Self> {
        let gate = Arc::new(gate);
        let notary = CertificateNotary::new(claims.id(), &key, gate.clone())?;
        Ok(Self { claims, key, trust, gate, notary, token_key })
    }

    /// Fails if peers would refuse the certificate at `now`.
    pub(crate) fn assemble(
        files: &CertificateFiles,
        pins: Vec<KeyPin>,
        now: SystemTime,
    ) -> Result<Self> {
        let refused = |cause| Error::Refused { place: files.cert.origin().into(), cause };
        let chain = files.cert.certificates()?;
        let realm = unverified_claims(&chain).map_err(refused)?.realm().clone();
        let trust = Arc::new(Trust::new(realm, &files.roots, files.crls.as_ref(), &chain)?);
        let claims = trust.admit(&chain, now).map_err(|cause| match cause {
            AdmitError::Untrusted { .. } => files.cert.invalid(format!(
                "is not signed by a CA in {}; take both from one CA, and put any intermediate CA \
                 after the node's certificate",
                files.roots.origin()
            )),
            cause => refused(cause),
        })?;
        let gate = Gate::Realm(trust.clone(), pins);
        Self::new(claims, Arc::new(files.certified_key()?), trust, gate, token_key(files)?)
    }
}

/// The key in `token.pub.pem` as an uncompressed P-256 point, if the folder has that file.
fn token_key(files: &CertificateFiles) -> Result<Option<Vec<u8>>> {
    use rcgen::PublicKeyData;
    let Some(text) = &files.token_key else { return Ok(None) };
    let der = text.blocks::<SubjectPublicKeyInfoDer<'_>>("PUBLIC KEY")?.swap_remove(0);
    match rcgen::SubjectPublicKeyInfo::from_der(&der) {
        Ok(key) if key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256 => {
            Ok(Some(key.der_bytes().to_vec()))
        }
        _ => Err(text.invalid("is not a P-256 public key; copy it from the CA's folder")),
    }
}

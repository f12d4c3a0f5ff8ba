//! A snapshot of an identity's certificate, key and trust. A reload makes a new one, and swaps it
//! in whole.

use std::sync::Arc;
use std::time::SystemTime;

use mesh_tls::CertificateFiles;
use rustls::sign::CertifiedKey;
use rustls_pki_types::SubjectPublicKeyInfoDer;

use crate::admission::Admission;
use crate::error::InvalidText;
use crate::signer::CertificateSigner;
use crate::trust::{Trust, unverified_claims};
use crate::{AdmitError, Claims, Error, KeyPin, Result};

pub(crate) struct State {
    pub(crate) claims: Claims,
    pub(crate) key: Arc<CertifiedKey>,
    /// The roots and revocation lists of the realm that the certificate names.
    pub(crate) trust: Arc<Trust>,
    pub(crate) admission: Arc<Admission>,
    pub(crate) notary: CertificateSigner,
    pub(crate) token_key: Option<Vec<u8>>,
}

impl State {
    pub(crate) fn new(
        claims: Claims,
        key: Arc<CertifiedKey>,
        trust: Arc<Trust>,
        admission: Admission,
        token_key: Option<Vec<u8>>,
    ) -> Result<Self> {
        let admission = Arc::new(admission);
        let notary = CertificateSigner::new(claims.id(), &key, admission.clone())?;
        Ok(Self { claims, key, trust, admission, notary, token_key })
    }

    /// Builds a snapshot from `files`. It fails if peers would refuse the certificate at `now`.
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
        let admission = Admission::Realm(trust.clone(), pins);
        Self::new(claims, Arc::new(files.certified_key()?), trust, admission, token_key(files)?)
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

//! Certificate signing requests, so that a key never leaves its node.

use std::path::Path;

use mesh_tls::PemText;
use mesh_wire::NodeName;
use rcgen::{CertificateParams, DistinguishedName, DnType, SubjectPublicKeyInfo};
use rustls_pki_types::CertificateSigningRequestDer;
use x509_parser::prelude::{FromDer, X509CertificationRequest};

use crate::error::InvalidText;
use crate::issuing::new_key;
use crate::{Error, Result, folder};

/// A public key whose holder has asked for a certificate, in PKCS#10.
///
/// Only the key is taken from it. What the certificate says is for the CA's operator to decide.
#[derive(Debug)]
pub struct SigningRequest(pub(crate) SubjectPublicKeyInfo);

impl SigningRequest {
    /// Writes a new `key.pem` (mode 0600) and its `request.pem` to `dir`. Replaces nothing.
    pub fn create(name: &NodeName, dir: impl AsRef<Path>) -> Result<()> {
        let (key, mut params) = (new_key()?, CertificateParams::default());
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name.as_str());
        let request = params
            .serialize_request(&key)
            .and_then(|request| request.pem())
            .map_err(Error::crypto)?;
        folder::create(
            dir.as_ref(),
            &[(folder::KEY, &key.serialize_pem()), (folder::REQUEST, &request)],
        )
    }

    /// Reads a request in PEM, and checks that its own key signed it.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let text =
            PemText::read(path.as_ref(), "give the request.pem that `mesh ca request` wrote")?;
        let der =
            text.blocks::<CertificateSigningRequestDer<'_>>("CERTIFICATE REQUEST")?.swap_remove(0);
        let request = X509CertificationRequest::from_der(&der).ok().map(|(_, request)| request);
        let signed = request.filter(|request| request.verify_signature().is_ok());
        let key = signed.and_then(|request| {
            SubjectPublicKeyInfo::from_der(request.certification_request_info.subject_pki.raw).ok()
        });
        key.map(Self).ok_or_else(|| text.invalid("is damaged, or its key is not ECDSA P-256 or P-384, Ed25519 or RSA; make a new request"))
    }
}

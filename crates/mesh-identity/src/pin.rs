//! Key pins: hashes that identify a public key.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use mesh_tls::{CertificateFiles, PemText};
use serde::{Deserialize, Deserializer, de};

use crate::claims::{parse_certificate, quote};
use crate::{AdmitError, Error, Result};

/// The SHA-256 of a public key (its SubjectPublicKeyInfo in DER), written `sha256:` and 64 hex
/// digits. It outlasts the renewal of a certificate that keeps its key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyPin([u8; 32]);

impl KeyPin {
    /// The pin of the first certificate in a PEM file, or in an identity's folder.
    pub fn of_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file =
            if path.is_dir() { CertificateFiles::certificate_path(path) } else { path.into() };
        let text = PemText::read(&file, "give a node's certificate, or its folder")?;
        Self::of(&text.certificates()?[0])
            .map_err(|cause| Error::Refused { place: text.origin().into(), cause })
    }

    pub(crate) fn of(certificate: &[u8]) -> Result<Self, AdmitError> {
        let key = parse_certificate(certificate)?.tbs_certificate.subject_pki.raw;
        let mut pin = [0; 32];
        pin.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, key).as_ref());
        Ok(Self(pin))
    }
}

impl FromStr for KeyPin {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // BLAKE3's type is used only to parse 32 bytes of hex.
        let bytes = blake3::Hash::from_hex(text.strip_prefix("sha256:").unwrap_or(text));
        bytes.map(|bytes| Self(bytes.into())).map_err(|_| {
            Error::Request(format!(
                "invalid pin {}: give what `mesh ca pin` prints, sha256: and 64 hex digits",
                quote(text)
            ))
        })
    }
}

impl<'de> Deserialize<'de> for KeyPin {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for KeyPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("sha256:")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for KeyPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

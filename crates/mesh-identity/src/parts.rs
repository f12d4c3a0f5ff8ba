//! The files of an identity's folder, under the names that various issuers give them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::ring::sign::any_supported_type;
use rustls::sign::CertifiedKey;
use rustls_pki_types::SubjectPublicKeyInfoDer;

use crate::text::Text;
use crate::{Result, folder};

pub(crate) struct Layout {
    pub(crate) cert: &'static str,
    key: &'static str,
    roots: &'static str,
}

/// Ours, cert-manager's, the SPIFFE helper's, and those of step-ca's autocert.
static LAYOUTS: [Layout; 4] = [
    Layout { cert: folder::CERT, key: folder::KEY, roots: folder::ROOTS },
    Layout { cert: "tls.crt", key: "tls.key", roots: "ca.crt" },
    Layout { cert: "svid.pem", key: "svid_key.pem", roots: "svid_bundle.pem" },
    Layout { cert: "site.crt", key: "site.key", roots: "root.crt" },
];

/// What `step ca root` is usually told to write.
const STEP_ROOTS: &str = "root_ca.crt";

impl Layout {
    /// The first whose certificate is in `dir`.
    pub(crate) fn of(dir: &Path) -> &'static Self {
        LAYOUTS.iter().find(|layout| dir.join(layout.cert).exists()).unwrap_or(&LAYOUTS[0])
    }

    /// `ca.pem` wins in every layout, so that the roots can be managed apart from the issuer.
    fn roots(&self, dir: &Path) -> PathBuf {
        let mut paths =
            [folder::ROOTS, self.roots, STEP_ROOTS].into_iter().map(|name| dir.join(name));
        paths.find(|path| path.exists()).unwrap_or_else(|| dir.join(self.roots))
    }
}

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

    pub(crate) fn read(dir: &Path, remedy: &'static str) -> Result<Self> {
        folder::require(dir, remedy)?;
        let layout = Layout::of(dir);
        Ok(Self {
            cert: Text::read(&dir.join(layout.cert), remedy)?,
            key: Text::read(&dir.join(layout.key), remedy)?,
            roots: Text::read(&layout.roots(dir), remedy)?,
            crls: Text::read_optional(&dir.join(folder::CRL))?,
            token_key: Text::read_optional(&dir.join(folder::TOKEN_PUBLIC))?,
        })
    }

    /// Every file that [`read`](Self::read) may look at.
    pub(crate) fn paths(dir: &Path) -> impl Iterator<Item = PathBuf> {
        let names = LAYOUTS.iter().flat_map(|layout| [layout.cert, layout.key, layout.roots]);
        names.chain([STEP_ROOTS, folder::CRL, folder::TOKEN_PUBLIC]).map(|name| dir.join(name))
    }

    /// The chain and its key, if they belong together.
    pub(crate) fn certified_key(&self) -> Result<Arc<CertifiedKey>> {
        let signing_key = any_supported_type(&self.key.private_key()?).map_err(|_| {
            self.key.invalid("is not a usable key; use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits")
        })?;
        let key = CertifiedKey::new(self.cert.certificates()?, signing_key);
        key.keys_match().map_err(|_| {
            self.key.invalid(format!(
                "does not match {}; use the key and the certificate that were issued together",
                self.cert.place
            ))
        })?;
        Ok(Arc::new(key))
    }

    pub(crate) fn token_key(&self) -> Result<Option<Vec<u8>>> {
        use rcgen::PublicKeyData;
        let Some(text) = &self.token_key else { return Ok(None) };
        let der = text.blocks::<SubjectPublicKeyInfoDer<'_>>("PUBLIC KEY")?.swap_remove(0);
        match rcgen::SubjectPublicKeyInfo::from_der(&der) {
            Ok(key) if key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256 => {
                Ok(Some(key.der_bytes().to_vec()))
            }
            _ => Err(text.invalid("is not a P-256 public key; copy it from the CA's folder")),
        }
    }
}

//! The files of a certificate folder, under the names that various issuers give them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustls::crypto::ring::sign::any_supported_type;
use rustls::sign::CertifiedKey;

use crate::{Error, PemText};

const ROOTS: &str = "ca.pem";
const CRL: &str = "crl.pem";
const TOKEN_KEY: &str = "token.pub.pem";
/// The name that `step ca root` is usually told to write.
const STEP_ROOTS: &str = "root_ca.crt";

/// One issuer's names for the three files that every folder has.
struct Layout {
    cert: &'static str,
    key: &'static str,
    roots: &'static str,
}

/// The layouts of `mesh ca`, cert-manager, the SPIFFE helper and step-ca's autocert.
static LAYOUTS: [Layout; 4] = [
    Layout { cert: "cert.pem", key: "key.pem", roots: ROOTS },
    Layout { cert: "tls.crt", key: "tls.key", roots: "ca.crt" },
    Layout { cert: "svid.pem", key: "svid_key.pem", roots: "svid_bundle.pem" },
    Layout { cert: "site.crt", key: "site.key", roots: "root.crt" },
];

impl Layout {
    /// The first layout whose certificate file is in `dir`, or else that of `mesh ca`.
    fn of(dir: &Path) -> &'static Self {
        LAYOUTS.iter().find(|layout| dir.join(layout.cert).exists()).unwrap_or(&LAYOUTS[0])
    }

    /// The file with the roots. `ca.pem` wins in every layout, so that an operator can manage the
    /// roots apart from the issuer.
    fn roots(&self, dir: &Path) -> PathBuf {
        let mut paths = [ROOTS, self.roots, STEP_ROOTS].into_iter().map(|name| dir.join(name));
        paths.find(|path| path.exists()).unwrap_or_else(|| dir.join(self.roots))
    }
}

/// The contents of a node's or a client's certificate folder. Nothing in them is verified yet.
///
/// The folder holds `cert.pem`, `key.pem` and `ca.pem`, or the same under another issuer's names:
/// `tls.crt`, `tls.key` and `ca.crt`; `svid.pem`, `svid_key.pem` and `svid_bundle.pem`; or
/// `site.crt`, `site.key` and `root.crt`.
///
/// ```no_run
/// use mesh_tls::CertificateFiles;
///
/// let files = CertificateFiles::read("meter".as_ref(), "run `mesh ca client`")?;
/// println!("a chain of {} certificates", files.certified_key()?.cert.len());
/// # Ok::<(), mesh_tls::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct CertificateFiles {
    /// The holder's certificate, followed by any intermediate CAs.
    pub cert: PemText,
    /// The holder's private key.
    pub key: PemText,
    /// The root certificates that the holder trusts.
    pub roots: PemText,
    /// The revocation lists in `crl.pem`, if that file exists.
    pub crls: Option<PemText>,
    /// The public key for client tokens in `token.pub.pem`, if that file exists.
    pub token_key: Option<PemText>,
}

impl CertificateFiles {
    /// Takes the three required files from memory.
    pub fn from_pem(cert: &[u8], key: &[u8], roots: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            cert: PemText::new("the certificate text", cert)?,
            key: PemText::new("the key text", key)?,
            roots: PemText::new("the CA text", roots)?,
            crls: None,
            token_key: None,
        })
    }

    /// Reads the folder `dir`. If it or a required file is missing, the error ends with `remedy`.
    pub fn read(dir: &Path, remedy: &'static str) -> Result<Self, Error> {
        require_folder(dir, remedy)?;
        let layout = Layout::of(dir);
        Ok(Self {
            cert: PemText::read(&dir.join(layout.cert), remedy)?,
            key: PemText::read(&dir.join(layout.key), remedy)?,
            roots: PemText::read(&layout.roots(dir), remedy)?,
            crls: PemText::read_optional(&dir.join(CRL))?,
            token_key: PemText::read_optional(&dir.join(TOKEN_KEY))?,
        })
    }

    /// The file in `dir` that [`read`](Self::read) would take the holder's certificate from.
    pub fn certificate_path(dir: &Path) -> PathBuf {
        dir.join(Layout::of(dir).cert)
    }

    /// Every path in `dir` that [`read`](Self::read) may look at. Watch these to notice changes.
    pub fn candidate_paths(dir: &Path) -> Vec<PathBuf> {
        let names = LAYOUTS.iter().flat_map(|layout| [layout.cert, layout.key, layout.roots]);
        names.chain([STEP_ROOTS, CRL, TOKEN_KEY]).map(|name| dir.join(name)).collect()
    }

    /// The chain and its key, ready for rustls. It is an error if they do not belong together.
    pub fn certified_key(&self) -> Result<CertifiedKey, Error> {
        let signing_key = any_supported_type(&self.key.private_key()?).map_err(|_| {
            self.key.invalid(
                "is not a usable key; use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits",
            )
        })?;
        let key = CertifiedKey::new(self.cert.certificates()?, signing_key);
        key.keys_match().map_err(|_| {
            self.key.invalid(format!(
                "does not match {}; use the key and the certificate that were issued together",
                self.cert.origin()
            ))
        })?;
        Ok(key)
    }
}

/// Checks that `dir` is a folder. If it does not exist, the error ends with `remedy`.
pub fn require_folder(dir: &Path, remedy: &'static str) -> Result<(), Error> {
    match fs::metadata(dir) {
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => Err(Error::Invalid {
            origin: format!("{dir:?}"),
            problem: "is a file, not a folder; give the folder that holds it".into(),
        }),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(Error::Missing { path: dir.into(), remedy })
        }
        Err(error) => Err(Error::io(dir)(error)),
    }
}

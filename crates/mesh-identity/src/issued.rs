//! What an authority hands out.

use std::fmt;
use std::path::Path;
use std::time::SystemTime;

use mesh_tls::{CertificateFiles, PemText};
use mesh_wire::NodeName;

use crate::{Error, Identity, Result, folder};

/// A new certificate, and its key unless it was made for a signing request.
pub struct Issued {
    pub(crate) name: NodeName,
    pub(crate) start: SystemTime,
    pub(crate) expires: SystemTime,
    pub(crate) cert: String,
    pub(crate) key: Option<String>,
    pub(crate) roots: String,
    pub(crate) token_key: String,
}

impl Issued {
    /// Writes `cert.pem`, `key.pem` (mode 0600), `ca.pem` and `token.pub.pem` to `dir`, which is
    /// made if need be. If one of them is there already, or writing fails, nothing is changed.
    pub fn write(&self, dir: impl AsRef<Path>) -> Result<()> {
        let mut files = Vec::from_iter(self.key.as_deref().map(|key| (folder::KEY, key)));
        files.extend([
            (folder::ROOTS, &*self.roots),
            (folder::TOKEN_PUBLIC, &self.token_key),
            (folder::CERT, &self.cert),
        ]);
        folder::create(dir.as_ref(), &files)
    }

    /// The node's identity, without files.
    ///
    /// Unlike [`Identity::load`], this does not ask whether the certificate is valid today, so a
    /// test can present an expired one to a peer.
    pub fn identity(&self) -> Result<Identity> {
        let elsewhere = || {
            Error::Request("the key is with whoever asked; write the certificate beside it".into())
        };
        let key = self.key.as_ref().ok_or_else(elsewhere)?;
        let mut files = CertificateFiles::from_pem(
            self.cert.as_bytes(),
            key.as_bytes(),
            self.roots.as_bytes(),
        )?;
        files.token_key = Some(PemText::new("the token key", self.token_key.as_bytes())?);
        Identity::assemble(&files, self.start)
    }

    /// When the certificate ends.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }
}

impl fmt::Debug for Issued {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issued").field("name", &self.name).finish_non_exhaustive()
    }
}

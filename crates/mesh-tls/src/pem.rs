//! Reads PEM text, however an editor or a shell saved it.

use std::fmt;
use std::path::Path;

use mesh_rt::{TextError, decode_text, read_text};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::Error;

/// PEM text together with its origin, so that errors can say which file is at fault.
///
/// The text may be UTF-8 or UTF-16, with any line endings. Neither errors nor `Debug` ever quote
/// it, since it may be a private key.
///
/// ```
/// use mesh_tls::PemText;
///
/// let pem = b"-----BEGIN CERTIFICATE-----\r\nAQID\r\n-----END CERTIFICATE-----\r\n";
/// let text = PemText::new("the CA text", pem)?;
/// assert_eq!(*text.certificates()?[0], [1, 2, 3]);
/// assert!(text.private_key().unwrap_err().to_string().starts_with("the CA text is not"));
/// # Ok::<(), mesh_tls::Error>(())
/// ```
pub struct PemText {
    origin: String,
    text: String,
}

impl PemText {
    /// Decodes text that is already in memory. Errors call it `origin`, such as "the key text".
    pub fn new(origin: &str, bytes: &[u8]) -> Result<Self, Error> {
        let text = decode_text(bytes).ok_or_else(|| Error::not_text(origin.into()))?;
        Ok(Self { origin: origin.into(), text })
    }

    /// Reads a file of at most 16 MiB. If the file does not exist, the error ends with `remedy`.
    pub fn read(path: &Path, remedy: &'static str) -> Result<Self, Error> {
        Self::read_optional(path)?.ok_or_else(|| Error::Missing { path: path.into(), remedy })
    }

    pub(crate) fn read_optional(path: &Path) -> Result<Option<Self>, Error> {
        match read_text(path) {
            Ok(text) => Ok(Some(Self { origin: format!("{path:?}"), text })),
            // A dangling link is another error, so it cannot pass for "nothing is revoked".
            Err(TextError::Missing(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// The file's quoted path, or the description that was given to [`new`](Self::new).
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The decoded text. Every line ends in `\n`, with no spaces or tabs before it.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Every PEM block of type `T`. If there is none, the error asks for a block with `label`.
    pub fn blocks<T: PemObject>(&self, label: &str) -> Result<Vec<T>, Error> {
        match T::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<T>, _>>() {
            Ok(blocks) if blocks.is_empty() => Err(self.invalid(format!(
                "is not the PEM that is needed; it must have a \"-----BEGIN {label}-----\" block"
            ))),
            Ok(blocks) => Ok(blocks),
            // The parser's own message can quote the file, which may be a private key.
            Err(_) => {
                Err(self.invalid("has a PEM block that is cut off or damaged; copy it again"))
            }
        }
    }

    /// The certificates in the text, in order. It is an error if there is none.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        self.blocks("CERTIFICATE")
    }

    /// The first private key in the text. It is an error if the key is encrypted.
    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>, Error> {
        if self.text.contains("BEGIN ENCRYPTED") || self.text.contains("4,ENCRYPTED") {
            return Err(self.invalid("is encrypted; remove the passphrase with `openssl pkey`"));
        }
        Ok(self.blocks("PRIVATE KEY")?.swap_remove(0))
    }

    pub(crate) fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::Invalid { origin: self.origin.clone(), problem: problem.into() }
    }
}

impl fmt::Debug for PemText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PemText").field("origin", &self.origin).finish_non_exhaustive()
    }
}

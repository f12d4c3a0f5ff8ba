//! Reads PEM text, however an editor or a shell saved it.

use std::fmt;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::Error;

const MAX_FILE: u64 = 16 << 20;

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
        let mut pem = Self { origin: origin.into(), text: String::new() };
        let decoded = decode(bytes)
            .ok_or_else(|| pem.invalid("is not text in UTF-8 or UTF-16; save it as UTF-8 text"))?;
        for line in decoded.lines().flat_map(|line| line.trim_end_matches('\r').split('\r')) {
            // Files that were joined with `cat` have a byte order mark at each seam.
            pem.text.push_str(line.trim_start_matches('\u{feff}').trim_end_matches([' ', '\t']));
            pem.text.push('\n');
        }
        Ok(pem)
    }

    /// Reads a file of at most 16 MiB. If the file does not exist, the error ends with `remedy`.
    pub fn read(path: &Path, remedy: &'static str) -> Result<Self, Error> {
        Self::read_optional(path)?.ok_or_else(|| Error::Missing { path: path.into(), remedy })
    }

    pub(crate) fn read_optional(path: &Path) -> Result<Option<Self>, Error> {
        let file = match File::open(path) {
            // A dangling link is an error: it must not pass for "nothing is revoked".
            Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
                return Ok(None);
            }
            other => other.map_err(Error::io(path))?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(Error::io(path))?;
        let origin = format!("{path:?}");
        if bytes.len() as u64 > MAX_FILE {
            let problem = "is larger than 16 MiB; check that it is the right file".into();
            return Err(Error::Invalid { origin, problem });
        }
        Self::new(&origin, &bytes).map(Some)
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

fn decode(bytes: &[u8]) -> Option<String> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.to_owned(),
    };
    (!text.contains('\0')).then_some(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

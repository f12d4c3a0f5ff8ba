//! Reading text and PEM, however an editor or a shell saved it.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::{Error, Result};

pub(crate) const MAX_FILE: u64 = 16 << 20;

/// Reads a text file of at most 16 MiB, in UTF-8 or UTF-16, with or without a byte order mark.
///
/// In the result every line ends in `\n`, with no spaces or tabs before it. Line numbers and
/// indentation are those of the file.
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    Ok(Text::read(path.as_ref(), "check the path")?.body)
}

/// Clean text, and where it came from.
pub(crate) struct Text {
    pub(crate) place: String,
    pub(crate) body: String,
}

impl Text {
    pub(crate) fn new(place: &str, bytes: &[u8]) -> Result<Self> {
        let mut text = Self { place: place.into(), body: String::new() };
        let decoded = decode(bytes)
            .ok_or_else(|| text.invalid("is not text in UTF-8 or UTF-16; save it as UTF-8 text"))?;
        for line in decoded.lines().flat_map(|line| line.trim_end_matches('\r').split('\r')) {
            // Files that were joined with `cat` have a byte order mark at each seam.
            text.body.push_str(line.trim_start_matches('\u{feff}').trim_end_matches([' ', '\t']));
            text.body.push('\n');
        }
        Ok(text)
    }

    pub(crate) fn read(path: &Path, remedy: &'static str) -> Result<Self> {
        Self::read_optional(path)?.ok_or_else(|| Error::Missing { path: path.into(), remedy })
    }

    pub(crate) fn read_optional(path: &Path) -> Result<Option<Self>> {
        let file = match File::open(path) {
            // A dangling link is an error: it must not pass for "nothing is revoked".
            Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
                return Ok(None);
            }
            other => other.map_err(Error::io("read", path))?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(Error::io("read", path))?;
        let place = format!("{path:?}");
        if bytes.len() as u64 > MAX_FILE {
            let problem = "is larger than 16 MiB; check that it is the right file".into();
            return Err(Error::Invalid { place, problem });
        }
        Self::new(&place, &bytes).map(Some)
    }

    pub(crate) fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::Invalid { place: self.place.clone(), problem: problem.into() }
    }

    /// Every PEM block of one kind; at least one.
    pub(crate) fn blocks<T: PemObject>(&self, label: &str) -> Result<Vec<T>> {
        match T::pem_slice_iter(self.body.as_bytes()).collect::<Result<Vec<T>, _>>() {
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

    pub(crate) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        self.blocks("CERTIFICATE")
    }

    pub(crate) fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        if self.body.contains("BEGIN ENCRYPTED") || self.body.contains("4,ENCRYPTED") {
            return Err(self.invalid("is encrypted; remove the passphrase with `openssl pkey`"));
        }
        Ok(self.blocks("PRIVATE KEY")?.swap_remove(0))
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

pub(crate) fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

pub(crate) fn certificate_pem(der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new("CERTIFICATE", der), config)
}

/// What to add to an error on `line`, counted from 1, if it has a space that parsers take for a letter.
/// Text that was copied from a web page often does.
pub fn space_hint(text: &str, line: u64) -> String {
    let row = line.checked_sub(1).and_then(|index| text.lines().nth(index as usize));
    let odd = row.and_then(|row| row.chars().find(|c| c.is_whitespace() && !c.is_ascii()));
    odd.map_or(String::new(), |c| {
        format!("; the line has an unusual space ({}), so type it again", c.escape_unicode())
    })
}

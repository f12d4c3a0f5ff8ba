//! Reading text and PEM, however an editor or a shell saved it.

use std::path::Path;

use mesh_tls::PemText;

use crate::Result;

/// Reads a text file of at most 16 MiB, in UTF-8 or UTF-16, with or without a byte order mark.
///
/// In the result every line ends in `\n`, with no spaces or tabs before it. Line numbers and
/// indentation are those of the file.
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    Ok(PemText::read(path.as_ref(), "check the path")?.as_str().into())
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

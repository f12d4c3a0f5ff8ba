//! Reading a text file, however an editor or a shell saved it.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

/// The size in bytes of the largest file that [`read_text`] accepts: 16 MiB.
pub const MAX_TEXT_FILE: u64 = 16 << 20;

/// Why [`read_text`] failed. The message is one line that includes the cause and a remedy.
#[derive(Debug)]
#[non_exhaustive]
pub enum TextError {
    /// Nothing is at the path. A dangling symbolic link gives [`Io`](Self::Io) instead, so that it
    /// does not pass for an optional file that was left out.
    Missing(PathBuf),
    /// The operating system could not open or read the file.
    Io(PathBuf, io::Error),
    /// The file is larger than [`MAX_TEXT_FILE`].
    TooLarge(PathBuf),
    /// The file is neither UTF-8 nor UTF-16, or holds a NUL character.
    NotText(PathBuf),
}

impl fmt::Display for TextError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(path) => write!(f, "{path:?} does not exist; check the path"),
            Self::Io(path, cause) => {
                write!(f, "cannot read {path:?}: {cause}; check the path and its permissions")
            }
            Self::TooLarge(path) => {
                write!(f, "{path:?} is larger than 16 MiB; check that it is the right file")
            }
            Self::NotText(path) => {
                write!(f, "{path:?} is not text in UTF-8 or UTF-16; save it as UTF-8 text")
            }
        }
    }
}

impl std::error::Error for TextError {}

/// Reads a text file of at most 16 MiB, and normalises it as [`decode_text`] does. It blocks.
pub fn read_text(path: impl AsRef<Path>) -> Result<String, TextError> {
    read(path.as_ref())
}

fn read(path: &Path) -> Result<String, TextError> {
    let file = File::open(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound if !path.is_symlink() => TextError::Missing(path.into()),
        _ => TextError::Io(path.into(), error),
    })?;
    let mut bytes = Vec::new();
    file.take(MAX_TEXT_FILE + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| TextError::Io(path.into(), error))?;
    if bytes.len() as u64 > MAX_TEXT_FILE {
        return Err(TextError::TooLarge(path.into()));
    }
    decode_text(&bytes).ok_or_else(|| TextError::NotText(path.into()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark. Returns `None` for any other bytes,
/// and for text that holds a NUL character.
///
/// In the result every line ends in `\n`, with no spaces or tabs before it. Line numbers and
/// indentation are those of the input.
///
/// ```
/// let saved_on_windows = "\u{feff}realm: shop \r\n  port: 4433";
/// let text = mesh_rt::decode_text(saved_on_windows.as_bytes());
/// assert_eq!(text.as_deref(), Some("realm: shop\n  port: 4433\n"));
/// ```
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let decoded = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.to_owned(),
    };
    if decoded.contains('\0') {
        return None;
    }
    let mut text = String::new();
    for line in decoded.lines().flat_map(|line| line.trim_end_matches('\r').split('\r')) {
        // Files that were joined with `cat` have a byte order mark at the start of each part.
        text.push_str(line.trim_start_matches('\u{feff}').trim_end_matches([' ', '\t']));
        text.push('\n');
    }
    Some(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// Returns a hint to append to a parser's error about `line` (counted from 1) of `text`, if that line
/// has a space that is not ASCII. Otherwise the result is empty.
///
/// Text that was copied from a web page often has such spaces, and parsers take them for letters.
pub fn space_hint(text: &str, line: u64) -> String {
    let row = line.checked_sub(1).and_then(|index| text.lines().nth(index as usize));
    let odd = row.and_then(|row| row.chars().find(|c| c.is_whitespace() && !c.is_ascii()));
    odd.map_or(String::new(), |c| {
        format!("; the line has an unusual space ({}), so type it again", c.escape_unicode())
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_encoding_and_line_ending_gives_the_same_text(
            lines in prop::collection::vec(prop::sample::select(&["a: 1", "  b: é", "# 🦀"][..]), 1..6),
            ending in prop::sample::select(&["\n", "\r\n", "\r", " \t\n"][..]),
            mark in prop::sample::select(&["", "\u{feff}"][..]),
        ) {
            let saved = format!("{mark}{}", lines.join(ending));
            let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect();
            for bytes in [saved.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                prop_assert_eq!(decode_text(&bytes), Some(lines.join("\n") + "\n"));
            }
        }
    }

    #[test]
    fn each_failure_has_its_own_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        assert!(matches!(read_text(&path), Err(TextError::Missing(_))));
        assert!(matches!(read_text(folder.path()), Err(TextError::Io(..))));
        std::fs::write(&path, [0x80, 0x80]).unwrap();
        assert!(matches!(read_text(&path), Err(TextError::NotText(_))));
        File::create(&path).unwrap().set_len(MAX_TEXT_FILE + 1).unwrap();
        assert!(matches!(read_text(&path), Err(TextError::TooLarge(_))));
        #[cfg(unix)]
        {
            let link = folder.path().join("link");
            std::os::unix::fs::symlink("nowhere", &link).unwrap();
            assert!(matches!(read_text(&link), Err(TextError::Io(..))));
        }
    }

    #[test]
    fn only_a_line_with_an_unusual_space_gets_a_hint() {
        let hints = [0, 1, 2, 3].map(|line| space_hint("a: 1\nb:\u{a0}2\n", line));
        assert_eq!(hints.each_ref().map(String::is_empty), [true, true, false, true]);
        assert!(hints[2].contains("\\u{a0}"));
    }
}

//! The names of the trail's files, and the form of their lines.

use std::io;
use std::path::{Path, PathBuf};

pub(super) const VERSION: u64 = 1;
pub(super) const HASH_KEY: &[u8] = b",\"hash\":\"";

pub(super) fn file_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:010}.jsonl"))
}

/// The numbers of the files in `dir`, in order.
pub(super) fn file_numbers(dir: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for name in mesh_rt::fs::list(dir)? {
        let digits = name.strip_suffix(".jsonl").filter(|digits| digits.len() == 10);
        numbers.extend(digits.and_then(|digits| digits.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// The hash of the line whose text before the hash is `body`.
pub(super) fn chain_hash(previous: &blake3::Hash, body: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(previous.as_bytes()).update(body).finalize()
}

/// The fields of a line that the chain depends on: the format, the line's number, and for the first
/// line of a file the hash before it and the oldest file that is kept.
#[derive(serde::Deserialize)]
pub(super) struct Head {
    pub(super) v: u64,
    pub(super) n: u64,
    pub(super) time: Option<String>,
    pub(super) previous: Option<String>,
    pub(super) oldest: Option<u64>,
}

/// Splits a line without its newline into its head, the part that is hashed, and its hash.
pub(super) fn parse(line: &[u8]) -> Option<(Head, &[u8], blake3::Hash)> {
    let (rest, hex) = line.strip_suffix(b"\"}")?.split_last_chunk::<64>()?;
    let hash = blake3::Hash::from_hex(hex).ok().filter(|hash| hash.to_hex().as_bytes() == hex)?;
    Some((serde_json::from_slice(line).ok()?, rest.strip_suffix(HASH_KEY)?, hash))
}

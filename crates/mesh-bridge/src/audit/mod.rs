//! The audit trail: JSON lines in numbered files, each line chained to the one before by a hash.
//!
//! A line is `{"v":1,"n":N,"time":T,"kind":K,..,"hash":H}`. `H` is the BLAKE3 hash of the previous
//! line's `H`, as bytes, and then of this line up to the comma before `"hash"`. Each file starts
//! with a line of kind `opened`, which gives the `previous` hash and the `oldest` file that is kept.

mod chain;
mod entry;
mod read;
mod trail;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub(crate) use entry::{Crossed, Lines, Setback};
#[doc(hidden)]
pub use read::Follower;
pub use read::{Verified, verify};
pub(crate) use trail::{Trail, Unwritten};

const VERSION: u64 = 1;
const HASH_KEY: &[u8] = b",\"hash\":\"";

fn file_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:010}.jsonl"))
}

/// The numbers of the files in `dir`, in order.
fn file_numbers(dir: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        let digits = name
            .to_str()
            .and_then(|name| name.strip_suffix(".jsonl"))
            .filter(|digits| digits.len() == 10);
        numbers.extend(digits.and_then(|digits| digits.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn link(previous: &blake3::Hash, body: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(previous.as_bytes()).update(body).finalize()
}

/// What the chain needs of a line.
#[derive(serde::Deserialize)]
struct Head {
    v: u64,
    n: u64,
    previous: Option<String>,
    oldest: Option<u64>,
}

/// A line without its end, taken apart.
fn parse(line: &[u8]) -> Option<(Head, &[u8], blake3::Hash)> {
    let (rest, hex) = line.strip_suffix(b"\"}")?.split_last_chunk::<64>()?;
    let hash = blake3::Hash::from_hex(hex).ok().filter(|hash| hash.to_hex().as_bytes() == hex)?;
    Some((serde_json::from_slice(line).ok()?, rest.strip_suffix(HASH_KEY)?, hash))
}

pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    // Elsewhere a folder cannot be opened as a file.
    if cfg!(unix) { File::open(dir)?.sync_all() } else { Ok(()) }
}

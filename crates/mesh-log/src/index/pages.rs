//! A stream of bytes stored in small checksummed pages, so that any part can be read and trusted.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry::IndexError;
use crate::storage::File;

const PAGE: usize = 1024;
const CONTENT: usize = PAGE - 8;

fn checksum(content: &[u8], salt: u64, page: u64) -> [u8; 8] {
    xxh3_64_with_seed(content, salt.wrapping_add(page)).to_le_bytes()
}

/// The bytes that a stream of `len` takes in the file.
pub(super) fn stored_len(len: u64) -> u64 {
    len.div_ceil(CONTENT as u64) * PAGE as u64
}

pub(super) fn put_pages(out: &mut Vec<u8>, stream: &[u8], salt: u64) {
    out.reserve_exact(stored_len(stream.len() as u64) as usize);
    for (page, content) in stream.chunks(CONTENT).enumerate() {
        let start = out.len();
        out.extend_from_slice(content);
        out.resize(start + CONTENT, 0);
        out.extend_from_slice(&checksum(&out[start..], salt, page as u64));
    }
}

/// Reads a paged stream, and caches its last four reads. For anything more it relies on the system's
/// cache.
pub(super) struct Pages {
    file: Arc<File>,
    base: u64,
    len: u64,
    salt: u64,
    recent: [(u64, Vec<u8>); 4],
}

impl Pages {
    pub(super) fn new(file: Arc<File>, base: u64, len: u64, salt: u64) -> Self {
        Self { file, base, len, salt, recent: Default::default() }
    }

    pub(super) fn read(&mut self, at: u64, len: u64) -> Result<&[u8], IndexError> {
        let end =
            at.checked_add(len).filter(|&end| end <= self.len).ok_or(IndexError::Damaged(0))?;
        let holds =
            |(start, bytes): &(u64, Vec<u8>)| *start <= at && end <= *start + bytes.len() as u64;
        let slot = match self.recent.iter().position(holds) {
            Some(slot) => slot,
            None => {
                self.recent[3] = self.load(at / CONTENT as u64, end.div_ceil(CONTENT as u64))?;
                3
            }
        };
        self.recent[..=slot].rotate_right(1);
        let (start, bytes) = &self.recent[0];
        Ok(&bytes[(at - start) as usize..(end - start) as usize])
    }

    fn load(&self, first: u64, end: u64) -> Result<(u64, Vec<u8>), IndexError> {
        let count = (end - first) as usize;
        let mut bytes = self.file.read(self.base + first * PAGE as u64, count * PAGE)?;
        for (index, page) in (first..end).enumerate() {
            let (content, check) = bytes[index * PAGE..][..PAGE].split_at(CONTENT);
            if check != checksum(content, self.salt, page) {
                return Err(IndexError::Damaged(self.base + page * PAGE as u64));
            }
            bytes.copy_within(index * PAGE..index * PAGE + CONTENT, index * CONTENT);
        }
        bytes.truncate(count * CONTENT);
        Ok((first * CONTENT as u64, bytes))
    }
}

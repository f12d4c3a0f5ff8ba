//! Writes the trail's files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mesh_gateway::AuditFiles;
use serde_json::json;

use super::read::last_lines;
use super::{HASH_KEY, Lines, VERSION, file_numbers, file_path, link, parse, sync_dir};

/// The last line.
#[derive(Debug, Clone, Copy)]
struct Tip {
    n: u64,
    hash: blake3::Hash,
}

/// `Hash::to_hex` goes by characters, and costs a quarter of what the hash did.
fn hex(hash: &blake3::Hash) -> [[u8; 2]; 32] {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    hash.as_bytes().map(|byte| [digit(byte >> 4), digit(byte & 15)])
}

impl Tip {
    fn extend(&mut self, out: &mut Vec<u8>, lines: &Lines) {
        let time = humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        let (before, after) =
            (format!("{{\"v\":{VERSION},\"n\":"), format!(",\"time\":\"{time}\","));
        let (mut from, mut digits) = (0, itoa::Buffer::new());
        let added = before.len() + 20 + after.len() + HASH_KEY.len() + 67;
        out.reserve(lines.0.len() + added * memchr::memchr_iter(b'\n', &lines.0).count());
        for end in memchr::memchr_iter(b'\n', &lines.0) {
            self.n += 1;
            let start = out.len();
            // The entry goes in without its braces.
            let entry = &lines.0[std::mem::replace(&mut from, end + 1) + 1..end - 1];
            for part in
                [before.as_bytes(), digits.format(self.n).as_bytes(), after.as_bytes(), entry]
            {
                out.extend_from_slice(part);
            }
            self.hash = link(&self.hash, &out[start..]);
            for part in [HASH_KEY, hex(&self.hash).as_flattened(), b"\"}\n"] {
                out.extend_from_slice(part);
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Chain {
    dir: PathBuf,
    tip: Tip,
    /// The newest file, and how much of it is synced. At a length of 0 the next is begun.
    number: u64,
    len: u64,
    /// A write failed, and may have left part of itself.
    torn: bool,
}

impl Chain {
    /// Goes on from the last whole line. Also returns what must be said of the state it was in.
    pub(super) fn open(dir: &Path) -> io::Result<(Self, Lines)> {
        fs::create_dir_all(dir)?;
        let tip = Tip { n: 0, hash: [0; 32].into() };
        let (mut chain, mut found) =
            (Self { dir: dir.into(), tip, number: 0, len: 0, torn: false }, Lines::default());
        if let Some(&number) = file_numbers(dir)?.last() {
            let mut file = File::open(file_path(dir, number))?;
            let (lines, whole) = last_lines(&mut file, 1)?;
            chain.number = number;
            match lines.last().and_then(|line| parse(line)) {
                Some((head, ..)) if head.v > VERSION => {
                    return Err(io::Error::other(format!(
                        "the audit trail has format {}, from a newer release; run that release",
                        head.v
                    )));
                }
                Some((head, _, hash)) if head.n < u64::MAX / 2 => {
                    let torn = file.metadata()?.len() - whole;
                    (chain.tip, chain.len, chain.torn) = (Tip { n: head.n, hash }, whole, torn > 0);
                    if torn > 0 {
                        found.push(&json!({"kind": "torn_line_cut", "bytes": torn}));
                    }
                }
                // The file stays as evidence, and `verify` reports the break.
                _ => found.push(&json!({"kind": "damage_found", "file": number})),
            }
        }
        Ok((chain, found))
    }

    /// Appends and syncs. On an error none of it counts as written.
    pub(super) fn commit<'a>(
        &mut self,
        batches: impl Iterator<Item = &'a Lines>,
        limits: AuditFiles,
    ) -> io::Result<()> {
        let mut file = match self.current()?.filter(|_| self.len < limits.max_file_size()) {
            Some(file) => file,
            None => self.begin_file(limits)?,
        };
        let (mut tip, mut out) = (self.tip, Vec::new());
        for lines in batches {
            tip.extend(&mut out, lines);
        }
        self.torn = true;
        file.write_all(&out)?;
        file.sync_data()?;
        (self.tip, self.len, self.torn) = (tip, self.len + out.len() as u64, false);
        Ok(())
    }

    /// The newest file, unless somebody else has changed it. It is opened for each commit, since
    /// writes to a file that has been deleted would go on succeeding.
    fn current(&mut self) -> io::Result<Option<File>> {
        let file = match OpenOptions::new().append(true).open(file_path(&self.dir, self.number)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        if self.torn && file.metadata()?.len() > self.len {
            file.set_len(self.len)?;
            file.sync_data()?;
        }
        self.torn = false;
        Ok((self.len > 0 && file.metadata()?.len() == self.len).then_some(file))
    }

    fn begin_file(&mut self, limits: AuditFiles) -> io::Result<File> {
        fs::create_dir_all(&self.dir)?;
        let (numbers, number) = (file_numbers(&self.dir)?, self.number + 1);
        // The last claim is carried on, so that a file deleted by hand is not forgiven.
        let claimed =
            super::read::oldest_claimed(&self.dir, self.number).or(numbers.first().copied());
        let oldest =
            claimed.unwrap_or(number).max((number + 1).saturating_sub(limits.max_files() as u64));
        let opened =
            json!({"kind": "opened", "previous": self.tip.hash.to_string(), "oldest": oldest});
        let (mut tip, mut out) = (self.tip, Vec::new());
        tip.extend(&mut out, &Lines::of(&opened));
        // A file never exists without its first line.
        let mut draft = tempfile::NamedTempFile::new_in(&self.dir)?;
        draft.write_all(&out)?;
        draft.as_file().sync_all()?;
        let file = draft.persist_noclobber(file_path(&self.dir, number))?;
        (self.tip, self.number, self.len) = (tip, number, out.len() as u64);
        sync_dir(&self.dir)?;
        for old in numbers.into_iter().take_while(|old| *old < oldest) {
            fs::remove_file(file_path(&self.dir, old))?;
        }
        Ok(file)
    }
}

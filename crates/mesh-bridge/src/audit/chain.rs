//! Writes the trail's files.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mesh_gateway::AuditRetention;
use mesh_rt::fs::{self, Access, File};
use serde_json::json;

use super::entry::Entries;
use super::format::{HASH_KEY, VERSION, chain_hash, file_numbers, file_path, parse};
use super::read::{lines_before, oldest_claimed};
use super::torn::{keep_if_it_has_lines, sound_length};

/// The name of a new file until its first line is synced.
const DRAFT: &str = ".draft";

/// The number and hash of the last line of the chain.
#[derive(Debug, Clone, Copy)]
struct Tip {
    n: u64,
    hash: blake3::Hash,
}

/// Writes a hash in hex. `Hash::to_hex` works one character at a time, and takes a quarter as long
/// as the hashing.
fn hex(hash: &blake3::Hash) -> [[u8; 2]; 32] {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    hash.as_bytes().map(|byte| [digit(byte >> 4), digit(byte & 15)])
}

impl Tip {
    /// Appends `lines` to `out` as the next lines of the chain, and moves on to the last of them.
    fn extend(&mut self, out: &mut Vec<u8>, lines: &Entries, time: SystemTime) {
        let time = humantime::format_rfc3339_micros(time.max(SystemTime::UNIX_EPOCH));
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
            self.hash = chain_hash(&self.hash, &out[start..]);
            for part in [HASH_KEY, hex(&self.hash).as_flattened(), b"\"}\n"] {
                out.extend_from_slice(part);
            }
        }
    }
}

/// Appends lines to the trail's files, and rotates the files.
#[derive(Debug)]
pub(super) struct Chain {
    dir: PathBuf,
    tip: Tip,
    /// The number of the newest file, and how many of its bytes are synced. If that is 0, the next
    /// commit begins a new file.
    number: u64,
    len: u64,
    /// Whether a write has failed, and may have left part of a line behind.
    torn: bool,
    /// Whether the newest file's name is known to be on the disk.
    is_listed: bool,
}

impl Chain {
    /// Opens the trail to go on from its last whole line. Also returns the entries that report any
    /// damage found.
    pub(super) fn open(dir: &Path) -> io::Result<(Self, Entries)> {
        fs::create_folder(dir)?;
        let tip = Tip { n: 0, hash: [0; 32].into() };
        let (mut chain, mut found) = (
            Self { dir: dir.into(), tip, number: 0, len: 0, torn: false, is_listed: false },
            Entries::default(),
        );
        if let Some(&number) = file_numbers(dir)?.last() {
            let mut file = File::open(&file_path(dir, number), Access::Read)?;
            let sound = sound_length(&mut file)?;
            let (lines, whole) = lines_before(&mut file, sound, 1)?;
            chain.number = number;
            match lines.last().and_then(|line| parse(line)) {
                Some((head, ..)) if head.v > VERSION => {
                    return Err(io::Error::other(format!(
                        "the audit trail has format {}, from a newer release; run that release",
                        head.v
                    )));
                }
                Some((head, _, hash)) if head.n < u64::MAX / 2 => {
                    let torn = file.size()? - whole;
                    (chain.tip, chain.len, chain.torn) = (Tip { n: head.n, hash }, whole, torn > 0);
                    if torn > 0 {
                        keep_if_it_has_lines(
                            &mut file,
                            whole,
                            &dir.join(format!("{}.torn", head.n)),
                        )?;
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
        batches: impl Iterator<Item = &'a Entries>,
        limits: AuditRetention,
    ) -> io::Result<()> {
        let file = match self.current()?.filter(|_| self.len < limits.max_file_size()) {
            Some(file) => file,
            None => self.begin_file(limits)?,
        };
        if !self.is_listed {
            mesh_rt::sync_folder(&self.dir)?;
            self.is_listed = true;
        }
        let (mut tip, mut out, time) = (self.tip, Vec::new(), SystemTime::now());
        for lines in batches {
            tip.extend(&mut out, lines, time);
        }
        self.torn = true;
        file.write_all_at(&out, self.len)?;
        file.sync()?;
        (self.tip, self.len, self.torn) = (tip, self.len + out.len() as u64, false);
        Ok(())
    }

    /// Opens the newest file, unless something else has changed or removed it. The file is opened
    /// anew for each commit, since writes to a deleted file would go on succeeding.
    fn current(&mut self) -> io::Result<Option<File>> {
        let file = match File::open(&file_path(&self.dir, self.number), Access::Write) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        if self.torn && file.size()? > self.len {
            file.set_len(self.len)?;
            file.sync()?;
        }
        self.torn = false;
        Ok((self.len > 0 && file.size()? == self.len).then_some(file))
    }

    fn begin_file(&mut self, limits: AuditRetention) -> io::Result<File> {
        fs::create_folder(&self.dir)?;
        let (numbers, number) = (file_numbers(&self.dir)?, self.number + 1);
        // The last file's `oldest` is carried over, so that `verify` still notices a file that was
        // deleted by hand.
        let claimed = oldest_claimed(&self.dir, self.number).or(numbers.first().copied());
        let oldest =
            claimed.unwrap_or(number).max((number + 1).saturating_sub(limits.max_files() as u64));
        let opened =
            json!({"kind": "opened", "previous": self.tip.hash.to_string(), "oldest": oldest});
        let (mut tip, mut out) = (self.tip, Vec::new());
        tip.extend(&mut out, &Entries::of(&opened), SystemTime::now());
        // The first line is written to a draft, so that the file never exists without it.
        let (draft, path) = (self.dir.join(DRAFT), file_path(&self.dir, number));
        if numbers.contains(&number) {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, format!("{path:?} exists")));
        }
        let file = File::open(&draft, Access::CreatePrivate)?;
        file.write_all_at(&out, 0)?;
        file.sync()?;
        fs::rename(&draft, &path)?;
        (self.tip, self.number, self.len) = (tip, number, out.len() as u64);
        self.is_listed = false;
        mesh_rt::sync_folder(&self.dir)?;
        self.is_listed = true;
        for old in numbers.into_iter().take_while(|old| *old < oldest) {
            fs::remove_file(&file_path(&self.dir, old))?;
        }
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, OpenOptions};
    use std::io::Write;

    use mesh_gateway::PolicyFile;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;
    use serde_json::Value;

    use super::super::read::{Tail, verify};
    use super::*;

    /// Commits three times three lines, overwrites a part of the line `number`, and opens the trail again.
    /// Returns whether it verifies, with the number of its last line, and whether lines were set aside.
    fn reopen_with_damage(number: usize, damage: impl Fn(&mut [u8])) -> (Option<u64>, bool) {
        let limits = PolicyFile::parse("gateway: {realms: [a]}").unwrap().audit_retention();
        let dir = tempfile::tempdir().unwrap();
        let (dir, entries) = (dir.path(), Entries::of(&json!({"kind": "test"})));
        let mut chain = Chain::open(dir).unwrap().0;
        for _ in 0..3 {
            let before = SystemTime::now() + std::time::Duration::from_micros(1);
            while SystemTime::now() <= before {}
            chain.commit([&entries; 3].into_iter(), limits).unwrap();
        }
        let mut bytes = fs::read(file_path(dir, 1)).unwrap();
        let start = memchr::memchr_iter(b'\n', &bytes).nth(number - 2).unwrap();
        damage(&mut bytes[start..]);
        fs::write(file_path(dir, 1), bytes).unwrap();

        let (mut chain, found) = Chain::open(dir).unwrap();
        chain.commit([&found].into_iter(), limits).unwrap();
        let last = verify(dir, None, |_, _| {}).ok().map(|verified| verified.last);
        (last, dir.join(format!("{}.torn", number - 1)).exists())
    }

    #[test]
    fn a_hole_in_the_last_commit_is_cut_off_and_one_in_an_earlier_commit_is_reported() {
        // The file's first line comes before the commits, and a line that notes the cut after them.
        let outcomes =
            [8, 9, 10, 5].map(|number| reopen_with_damage(number, |line| line[10..30].fill(0)));
        assert_eq!(outcomes, [(Some(8), true), (Some(9), true), (Some(10), true), (None, false)]);
    }

    #[test]
    fn a_line_that_was_edited_is_reported_even_in_the_last_commit() {
        let edit = |line: &mut [u8]| line[memchr::memmem::find(line, b"test").unwrap()] = b'b';
        assert_eq!([7, 8, 10].map(|number| reopen_with_damage(number, edit)), [(None, false); 3]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(24) })]

        /// After each commit the writer may restart, with or without an unfinished line behind it.
        #[test]
        fn the_trail_holds_what_was_committed_and_shows_any_changed_byte(
            commits in prop::collection::vec((prop::collection::vec("[a\"\n é]{0,9}", 1..4), prop::option::of("[{\"v1]{0,5}")), 1..8),
            (file, byte, flip) in (any::<Index>(), any::<Index>(), 1..=255_u8),
        ) {
            let settings = PolicyFile::parse("gateway: {realms: [a], audit: {max_file_size: 600}}");
            let (limits, dir) = (settings.unwrap().audit_retention(), tempfile::tempdir().unwrap());
            let (dir, mut committed) = (dir.path(), Vec::new());
            let mut chain = Chain::open(dir).unwrap().0;
            for (texts, restart) in commits {
                let mut entries = Entries::default();
                texts.iter().for_each(|text| entries.push(&json!({"kind": "test", "text": text})));
                chain.commit([&entries].into_iter(), limits).unwrap();
                committed.extend(texts);
                if let Some(torn) = restart {
                    let last = OpenOptions::new().append(true).open(file_path(dir, chain.number));
                    last.unwrap().write_all(torn.as_bytes()).unwrap();
                    let found;
                    (chain, found) = Chain::open(dir).unwrap();
                    prop_assert_eq!(found.0.is_empty(), torn.is_empty());
                    chain.commit([&found].into_iter(), limits).unwrap();
                }
            }

            let lines = Tail::open(dir, 1000).unwrap().0;
            let lines: Vec<Value> = lines.iter().map(|it| serde_json::from_str(it).unwrap()).collect();
            prop_assert!(lines.iter().zip(1_u64..).all(|(line, number)| line["n"] == number));
            let texts: Vec<_> = lines.iter().filter_map(|line| line["text"].as_str()).collect();
            prop_assert_eq!(texts, committed);
            let verified = verify(dir, None, |_, _| {}).unwrap();
            prop_assert_eq!((verified.first, verified.last), (1, lines.len() as u64));

            let path = file_path(dir, *file.get(&file_numbers(dir).unwrap()));
            let mut bytes = fs::read(&path).unwrap();
            *byte.get_mut(&mut bytes) ^= flip;
            fs::write(&path, bytes).unwrap();
            let damaged = verify(dir, Some(&verified.head), |_, _| {});
            prop_assert!(damaged.is_err());
        }
    }
}

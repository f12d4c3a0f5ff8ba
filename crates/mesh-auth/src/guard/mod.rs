//! A cache of grants that is cheap enough to ask for every message.

mod table;

use std::fmt;
use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use parking_lot::Mutex;

use self::table::{FIRST_WORDS, HEAD, Table};

const MAX_GRANTS: usize = 1 << 18;
const MAX_NAME_WORDS: usize = 512;
/// The number of table sizes. Each table is twice as large as the one before. Old tables are kept,
/// since a reader may still be using one.
const LEVELS: usize = 10;
/// Values for the low byte of the version that name no level: there are no grants, or a rebuild is
/// under way.
const EMPTY: u64 = 0xfe;
const REBUILDING: u64 = 0xff;

/// What an [`AuthGuard`] knows of a subject and a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// Exactly this pair was authorised, and has not been revoked.
    Allowed,
    /// The pair holds no grant.
    Denied,
    /// The guard cannot tell; ask the rules.
    NeedsFullCheck,
}

/// A name that is hashed and packed for an [`AuthGuard`]. Create it once, and reuse it for every check.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GuardName {
    hash: u64,
    /// The state word of a granted entry for this name: its length, shifted left, with the low bit set.
    state: u64,
    /// The first words of the name, padded with zeros. `rest` has any further words.
    first: [u64; FIRST_WORDS],
    rest: Box<[u64]>,
}

impl GuardName {
    /// Hashes and packs `text`.
    pub fn new(text: &str) -> Self {
        let word =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let mut words = text.as_bytes().chunks(8).map(word);
        Self {
            hash: xxhash_rust::xxh3::xxh3_64(text.as_bytes()),
            state: (text.len() as u64) << 1 | 1,
            first: std::array::from_fn(|_| words.next().unwrap_or(0)),
            rest: words.collect(),
        }
    }

    /// How many words its entry takes in a table.
    #[inline]
    fn size(&self) -> usize {
        HEAD + self.rest.len()
    }
}

/// Remembers which subjects were found to be allowed which names.
///
/// A check first asks a bloom filter, of 4 KiB at first, and then an exact table. Both grow before they
/// fill. [`check`](Self::check) takes no lock and writes nothing. A hash is used only to find a grant:
/// the subject and the whole name are compared before it counts.
///
/// ```
/// use mesh_auth::{AuthGuard, GuardName, Verdict};
///
/// let (guard, name) = (AuthGuard::default(), GuardName::new("sensors/lidar"));
/// assert!(guard.authorize(7, &name));
/// assert_eq!(guard.check(7, &name), Verdict::Allowed);
/// guard.revoke(7, &name);
/// assert_eq!(guard.check(7, &name), Verdict::Denied);
/// ```
pub struct AuthGuard {
    /// The low byte is the level of the table in use. The other bits count changes of table, so that a
    /// reader can tell that one happened during its check.
    version: AtomicU64,
    seed: u64,
    levels: [OnceLock<Table>; LEVELS],
    writer: Mutex<WriterState>,
}

/// The bookkeeping for the table in use, which only writers need.
#[derive(Default)]
struct WriterState {
    /// The key and the position of each entry, including revoked ones.
    entries: Vec<(u64, usize)>,
    end: usize,
    grants: usize,
    grant_words: usize,
}

impl Default for AuthGuard {
    fn default() -> Self {
        Self {
            version: AtomicU64::new(EMPTY),
            seed: std::hash::RandomState::new().hash_one(0),
            levels: Default::default(),
            writer: Mutex::default(),
        }
    }
}

impl AuthGuard {
    /// Checks whether `subject` holds a grant for `name`.
    #[inline]
    pub fn check(&self, subject: u64, name: &GuardName) -> Verdict {
        let version = self.version.load(Acquire);
        let Some(table) = self.table(version) else {
            return if version & 0xff == EMPTY { Verdict::Denied } else { Verdict::NeedsFullCheck };
        };
        let verdict = table.check(self.key(subject, name), subject, name);
        // This pairs with the fence in `rebuild`: a reader that saw any write of a rebuild also sees
        // the new version.
        fence(Acquire);
        if self.version.load(Relaxed) == version { verdict } else { Verdict::NeedsFullCheck }
    }

    /// Records a grant. Returns false, and records nothing, if the guard holds 262,144 grants or
    /// 32 MiB of them, if the name is over 4 KiB, or if dozens of names were made to share its hash.
    pub fn authorize(&self, subject: u64, name: &GuardName) -> bool {
        let (key, size) = (self.key(subject, name), name.size());
        let mut writer = self.writer.lock();
        let table = self.table(self.version.load(Relaxed));
        let known =
            table.and_then(|table| Some((table, table.find(key, subject, name, usize::MAX)?)));
        if known.is_some_and(|(table, at)| table.is_granted(at)) {
            return true;
        }
        if writer.grants == MAX_GRANTS
            || FIRST_WORDS + name.rest.len() > MAX_NAME_WORDS
            || writer.grant_words + size > Table::words(LEVELS - 1) / 2
        {
            return false;
        }
        if let Some((table, at)) = known {
            table.set_granted(at, true);
        } else {
            let table = match table {
                Some(table) if table.has_room(writer.entries.len() + 1, writer.end + size) => table,
                _ => self.rebuild(&mut writer),
            };
            if table.is_crowded(key) {
                return false;
            }
            let head = [subject, name.state].into_iter().chain(name.first);
            writer.add(table, key, head.chain(name.rest.iter().copied()));
        }
        writer.grants += 1;
        writer.grant_words += size;
        true
    }

    /// Revokes a grant, if there is one.
    pub fn revoke(&self, subject: u64, name: &GuardName) {
        let mut writer = self.writer.lock();
        if let Some(table) = self.table(self.version.load(Relaxed))
            && let Some(at) = table.find(self.key(subject, name), subject, name, usize::MAX)
            && table.is_granted(at)
        {
            table.set_granted(at, false);
            writer.grants -= 1;
            writer.grant_words -= name.size();
        }
    }

    /// Revokes every grant.
    pub fn clear(&self) {
        let mut writer = self.writer.lock();
        *writer = WriterState::default();
        self.advance(EMPTY);
    }

    /// The number of grants.
    pub fn len(&self) -> usize {
        self.writer.lock().grants
    }

    /// Whether there are no grants.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn table(&self, version: u64) -> Option<&Table> {
        self.levels.get((version & 0xff) as usize)?.get()
    }

    #[inline]
    fn key(&self, subject: u64, name: &GuardName) -> u64 {
        let pair = name.hash ^ self.seed ^ subject.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let product = u128::from(pair) * 0xd6e8_feb8_6659_fd93;
        product as u64 ^ (product >> 64) as u64
    }

    fn advance(&self, level: u64) {
        self.version.store((self.version.load(Relaxed) | 0xff) + 1 + level, Release);
    }

    /// Moves the grants to the smallest table that they fill at most half of, and drops the revoked
    /// entries.
    fn rebuild(&self, writer: &mut WriterState) -> &Table {
        let mut kept = Vec::new();
        if let Some(old) = self.table(self.version.load(Relaxed)) {
            let granted = writer.entries.iter().filter(|&&(_, at)| old.is_granted(at));
            kept.extend(granted.map(|&(key, at)| (key, old.entry(at))));
        }
        let fits = |&level: &usize| {
            writer.grants * 2 <= Table::entries(level)
                && writer.grant_words * 2 <= Table::words(level)
        };
        let level = (0..LEVELS).find(fits).unwrap_or(LEVELS - 1);
        let table = self.levels[level].get_or_init(|| Table::new(level));
        self.advance(REBUILDING);
        fence(Release);
        table.wipe();
        writer.entries.clear();
        writer.end = 0;
        for (key, words) in kept {
            writer.add(table, key, words.into_iter());
        }
        self.advance(level as u64);
        table
    }
}

impl WriterState {
    fn add(&mut self, table: &Table, key: u64, words: impl Iterator<Item = u64>) {
        self.entries.push((key, self.end));
        self.end = table.insert(key, self.end, words);
    }
}

impl fmt::Debug for AuthGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthGuard").field("grants", &self.len()).finish_non_exhaustive()
    }
}

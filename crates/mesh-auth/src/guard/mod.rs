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
/// Each table is twice the one before. Old ones are kept, since a reader may still be in one.
const LEVELS: usize = 10;
/// In the low byte of the version, in place of a level.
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

/// A name made ready for an [`AuthGuard`]. Make it once, and keep it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GuardName {
    hash: u64,
    /// What an entry with a grant has for its length.
    state: u64,
    /// The first bytes, filled up with zeros, and any others.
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

    /// The words of its entry.
    #[inline]
    fn size(&self) -> usize {
        HEAD + self.rest.len()
    }
}

/// Remembers which subjects were found to be allowed which names.
///
/// A bloom filter, 4 KiB at first, stands before an exact table, and both grow before they fill.
/// [`check`](Self::check) takes no lock and writes nothing. A hash only finds a grant: the subject
/// and the whole name are compared before it counts.
pub struct AuthGuard {
    /// A count of rebuilds, and in the low byte the level in use.
    version: AtomicU64,
    seed: u64,
    levels: [OnceLock<Table>; LEVELS],
    book: Mutex<Book>,
}

/// What only writers need to know of the table in use.
#[derive(Default)]
struct Book {
    /// The key and the place of each entry, revoked ones too.
    entries: Vec<(u64, usize)>,
    end: usize,
    grants: usize,
    grant_words: usize,
}

impl Default for AuthGuard {
    fn default() -> Self {
        Self {
            version: AtomicU64::new(EMPTY),
            seed: foldhash::quality::RandomState::default().hash_one(0),
            levels: Default::default(),
            book: Mutex::default(),
        }
    }
}

impl AuthGuard {
    /// Looks the pair up.
    #[inline]
    pub fn check(&self, subject: u64, name: &GuardName) -> Verdict {
        let version = self.version.load(Acquire);
        let Some(table) = self.table(version) else {
            return if version & 0xff == EMPTY { Verdict::Denied } else { Verdict::NeedsFullCheck };
        };
        let verdict = table.check(self.key(subject, name), subject, name);
        // Pairs with the fence in `rebuild`: whoever saw any of its writes sees its version.
        fence(Acquire);
        if self.version.load(Relaxed) == version { verdict } else { Verdict::NeedsFullCheck }
    }

    /// Records a grant. Returns false, and records nothing, if the guard holds 262,144 grants or
    /// 32 MiB of them, if the name is over 4 KiB, or if dozens of names were made to share its hash.
    pub fn authorize(&self, subject: u64, name: &GuardName) -> bool {
        let (key, size) = (self.key(subject, name), name.size());
        let mut book = self.book.lock();
        let table = self.table(self.version.load(Relaxed));
        let known =
            table.and_then(|table| Some((table, table.find(key, subject, name, usize::MAX)?)));
        if known.is_some_and(|(table, at)| table.is_granted(at)) {
            return true;
        }
        if book.grants == MAX_GRANTS
            || FIRST_WORDS + name.rest.len() > MAX_NAME_WORDS
            || book.grant_words + size > Table::words(LEVELS - 1) / 2
        {
            return false;
        }
        if let Some((table, at)) = known {
            table.set_granted(at, true);
        } else {
            let table = match table {
                Some(table) if table.has_room(book.entries.len() + 1, book.end + size) => table,
                _ => self.rebuild(&mut book),
            };
            if table.is_crowded(key) {
                return false;
            }
            let head = [subject, name.state].into_iter().chain(name.first);
            book.add(table, key, head.chain(name.rest.iter().copied()));
        }
        book.grants += 1;
        book.grant_words += size;
        true
    }

    /// Takes a grant back, if there is one.
    pub fn revoke(&self, subject: u64, name: &GuardName) {
        let mut book = self.book.lock();
        if let Some(table) = self.table(self.version.load(Relaxed))
            && let Some(at) = table.find(self.key(subject, name), subject, name, usize::MAX)
            && table.is_granted(at)
        {
            table.set_granted(at, false);
            book.grants -= 1;
            book.grant_words -= name.size();
        }
    }

    /// Takes every grant back.
    pub fn clear(&self) {
        let mut book = self.book.lock();
        *book = Book::default();
        self.advance(EMPTY);
    }

    /// The number of grants.
    pub fn len(&self) -> usize {
        self.book.lock().grants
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

    /// Moves the grants to the smallest table that they half fill, and forgets revoked ones.
    fn rebuild(&self, book: &mut Book) -> &Table {
        let mut kept = Vec::new();
        if let Some(old) = self.table(self.version.load(Relaxed)) {
            let granted = book.entries.iter().filter(|&&(_, at)| old.is_granted(at));
            kept.extend(granted.map(|&(key, at)| (key, old.entry(at))));
        }
        let fits = |&level: &usize| {
            book.grants * 2 <= Table::entries(level) && book.grant_words * 2 <= Table::words(level)
        };
        let level = (0..LEVELS).find(fits).unwrap_or(LEVELS - 1);
        let table = self.levels[level].get_or_init(|| Table::new(level));
        self.advance(REBUILDING);
        fence(Release);
        table.wipe();
        book.entries.clear();
        book.end = 0;
        for (key, words) in kept {
            book.add(table, key, words.into_iter());
        }
        self.advance(level as u64);
        table
    }
}

impl Book {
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

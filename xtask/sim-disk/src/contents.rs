//! What a disk holds, in its cache and for good, and what a power cut leaves of that.

use std::collections::BTreeMap;

/// The size of a sector. It is far smaller than a real one, so that even a short commit can tear in the
/// middle.
const SECTOR: usize = 64;

#[derive(Debug, Clone)]
pub(crate) enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Inode {
    pub(crate) durable: Vec<u8>,
    pub(crate) cached: Vec<u8>,
    pub(crate) unsynced: Vec<Change>,
}

impl Inode {
    fn synced(bytes: Vec<u8>) -> Self {
        Self { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() }
    }

    fn after_power_cut(&self, percent: usize, below: &mut impl FnMut(usize) -> usize) -> Self {
        let mut bytes = self.durable.clone();
        for change in &self.unsynced {
            match change {
                Change::Resize(len) if below(100) < percent => bytes.resize(*len, 0),
                Change::Resize(_) => {}
                Change::Write(start, data) => {
                    for (at, sector) in (*start..).step_by(SECTOR).zip(data.chunks(SECTOR)) {
                        if below(100) < percent {
                            write(&mut bytes, at, sector);
                        } else if percent > 0 && at >= bytes.len() && below(3) == 0 {
                            bytes.extend(sector.iter().map(|_| below(256) as u8));
                        }
                    }
                }
            }
        }
        Self::synced(bytes)
    }
}

/// What a path refers to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entry {
    File(usize),
    Folder,
}

impl Entry {
    pub(crate) fn inode(self) -> Option<usize> {
        match self {
            Self::File(inode) => Some(inode),
            Self::Folder => None,
        }
    }
}

type Names = BTreeMap<String, Entry>;

/// Removes the first name and links the second, atomically. Both are in the same folder.
type Relink = (Option<String>, Option<(String, Entry)>);

/// What a disk holds. A clone is what the next process would find if the present one were killed.
#[derive(Debug, Clone, Default)]
pub struct Contents {
    pub(crate) inodes: BTreeMap<usize, Inode>,
    durable: Names,
    pub(crate) cached: Names,
    unsynced: Vec<Relink>,
}

pub(crate) fn write(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(at + data.len()), 0);
    bytes[at..at + data.len()].copy_from_slice(data);
}

/// Splits a path into its folder and its last part.
pub(crate) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn relink(names: &mut Names, (from, to): Relink) {
    from.map(|name| names.remove(&name));
    names.extend(to);
}

impl Contents {
    /// Returns what a power cut might leave. Each unsynced sector, truncation and change of name is
    /// kept or lost at random. Space that a file gained without its data holds zeros or noise.
    ///
    /// `below` returns a random number that is less than its argument.
    pub fn after_power_cut(&self, mut below: impl FnMut(usize) -> usize) -> Self {
        let percent = [0, 30, 70, 95][below(4)];
        let mut kept = self.durable.clone();
        for change in self.unsynced.iter().filter(|_| below(100) < percent) {
            relink(&mut kept, change.clone());
        }
        // A folder sorts before its entries, which are lost with it.
        let mut names = Names::new();
        for (path, entry) in kept {
            if split(&path).0.is_empty() || names.contains_key(split(&path).0) {
                names.insert(path, entry);
            }
        }
        let inodes = names.values().filter_map(|entry| entry.inode());
        let inodes = inodes.map(|id| (id, self.inodes[&id].after_power_cut(percent, &mut below)));
        Self { inodes: inodes.collect(), durable: names.clone(), cached: names, unsynced: vec![] }
    }

    /// Returns a backup: all that a program could read at this moment, synced.
    pub fn backup(&self) -> Self {
        let inodes = self.cached.values().filter_map(|entry| entry.inode());
        let inodes = inodes.map(|id| (id, Inode::synced(self.inodes[&id].cached.clone())));
        let names = self.cached.clone();
        Self { inodes: inodes.collect(), durable: names.clone(), cached: names, unsynced: vec![] }
    }

    /// The path and the bytes of each file, as a program would read them.
    pub fn files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let files = self.cached.iter().filter_map(|(path, entry)| Some((path, entry.inode()?)));
        files.map(|(path, id)| (path.as_str(), self.inodes[&id].cached.as_slice()))
    }

    /// Inverts one bit of a file, in the cache and on the medium.
    ///
    /// # Panics
    ///
    /// If there is no such file, or it is shorter than that.
    pub fn flip_bit(&mut self, path: &str, bit: usize) {
        let inode = self.cached[path].inode().and_then(|id| self.inodes.get_mut(&id));
        let inode = inode.expect("the path is that of a file");
        inode.cached[bit / 8] ^= 1 << (bit % 8);
        if let Some(byte) = inode.durable.get_mut(bit / 8) {
            *byte ^= 1 << (bit % 8);
        }
    }

    /// The bytes that the files take.
    pub fn used(&self) -> usize {
        self.files().map(|(_, bytes)| bytes.len()).sum()
    }

    /// Returns the contents without the files that no name refers to, even after a power cut.
    pub(crate) fn reachable(&self) -> Self {
        let linked = self.unsynced.iter().filter_map(|(_, to)| to.as_ref().map(|(_, entry)| entry));
        let ids = self.durable.values().chain(linked).filter_map(|entry| entry.inode());
        Self {
            inodes: ids.map(|id| (id, self.inodes[&id].clone())).collect(),
            durable: self.durable.clone(),
            cached: self.cached.clone(),
            unsynced: self.unsynced.clone(),
        }
    }

    pub(crate) fn relink(&mut self, change: Relink) {
        relink(&mut self.cached, change.clone());
        self.unsynced.push(change);
    }

    pub(crate) fn sync_folder(&mut self, folder: &str) {
        let is_inside = |(from, to): &mut Relink| {
            from.iter().chain(to.iter().map(|(path, _)| path)).any(|path| split(path).0 == folder)
        };
        for change in self.unsynced.extract_if(.., is_inside) {
            relink(&mut self.durable, change);
        }
    }
}

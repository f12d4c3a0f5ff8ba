//! The operations on a disk, and the ways in which they fail.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::contents::{Change, Contents, Entry, Inode, split, write};

/// A disk's contents, its faults and its counters.
#[derive(Debug, Default)]
pub struct DiskState {
    /// What the disk holds.
    pub contents: Contents,
    /// Counts creations, writes, truncations, syncs, renames and removals.
    pub steps: usize,
    /// If set, a copy of the contents is added before each step.
    pub history: Option<Vec<Contents>>,
    /// The steps that fail.
    pub failing: Range<usize>,
    /// Whether every sync of a file fails.
    pub failing_syncs: bool,
    /// The most bytes that the files can take.
    pub capacity: Option<usize>,
    /// Syncs do nothing for the files whose names end with this. "/" stands for the folders.
    pub skipped_sync: Option<&'static str>,
    /// How much has been read of each file.
    pub bytes_read: BTreeMap<String, usize>,
}

impl DiskState {
    fn step(&mut self) -> io::Result<()> {
        if let Some(history) = &mut self.history {
            history.push(self.contents.reachable());
        }
        self.steps += 1;
        if self.failing.contains(&(self.steps - 1)) {
            Err(io::Error::other("injected"))
        } else {
            Ok(())
        }
    }

    fn inode_at(&self, path: &str) -> io::Result<usize> {
        let entry = self.contents.cached.get(path).ok_or(ErrorKind::NotFound)?;
        Ok(entry.inode().ok_or(ErrorKind::IsADirectory)?)
    }

    fn check_folder(&self, path: &str) -> io::Result<()> {
        match self.contents.cached.get(path) {
            Some(Entry::File(_)) => Err(ErrorKind::NotADirectory.into()),
            None if !path.is_empty() => Err(ErrorKind::NotFound.into()),
            _ => Ok(()),
        }
    }
}

/// A simulated disk. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Disk(Arc<Mutex<DiskState>>);

impl Disk {
    /// A healthy disk that holds `contents`.
    pub fn with(contents: Contents) -> Self {
        Self(Arc::new(Mutex::new(DiskState { contents, ..DiskState::default() })))
    }

    /// Gives access to the state. Every operation waits while it is held.
    pub fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock()
    }

    /// The names in a folder.
    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let state = self.state();
        state.check_folder(folder)?;
        let paths = state.contents.cached.keys().map(|path| split(path));
        Ok(paths.filter(|(parent, _)| *parent == folder).map(|(_, name)| name.into()).collect())
    }

    /// Opens an existing file.
    pub fn open(&self, path: &str) -> io::Result<File> {
        Ok(File { disk: self.clone(), path: path.into(), inode: self.state().inode_at(path)? })
    }

    /// Makes an empty file, in place of any that has the name.
    pub fn create(&self, path: &str) -> io::Result<File> {
        let mut state = self.state();
        state.step()?;
        state.check_folder(split(path).0)?;
        let inode = state.contents.inodes.last_key_value().map_or(0, |(id, _)| id + 1);
        state.contents.inodes.insert(inode, Inode::default());
        state.contents.relink((None, Some((path.into(), Entry::File(inode)))));
        Ok(File { disk: self.clone(), path: path.into(), inode })
    }

    /// Renames a file within its folder.
    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        assert_eq!(split(from).0, split(to).0, "a file can only be renamed within its folder");
        let mut state = self.state();
        state.step()?;
        let entry = Entry::File(state.inode_at(from)?);
        state.contents.relink((Some(from.into()), Some((to.into(), entry))));
        Ok(())
    }

    /// Removes a file. Those who have it open can go on using it.
    pub fn remove(&self, path: &str) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.inode_at(path)?;
        state.contents.relink((Some(path.into()), None));
        Ok(())
    }

    /// Whether there is a folder at `path`.
    pub fn is_folder(&self, path: &str) -> bool {
        self.state().check_folder(path).is_ok()
    }

    /// Makes a folder in an existing one, unless it is there.
    pub fn create_folder(&self, path: &str) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.check_folder(split(path).0)?;
        if !state.contents.cached.contains_key(path) {
            state.contents.relink((None, Some((path.into(), Entry::Folder))));
        }
        state.check_folder(path)
    }

    /// Makes the creations, renames and removals in one folder durable.
    pub fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.check_folder(folder)?;
        if state.skipped_sync != Some("/") {
            state.contents.sync_folder(folder);
        }
        Ok(())
    }
}

/// An open file.
#[derive(Debug)]
pub struct File {
    disk: Disk,
    path: String,
    inode: usize,
}

impl File {
    fn inode<'a>(&self, state: &'a mut DiskState) -> &'a mut Inode {
        state.contents.inodes.get_mut(&self.inode).expect("a disk keeps its open files")
    }

    /// The length in bytes.
    pub fn size(&self) -> u64 {
        self.inode(&mut self.disk.state()).cached.len() as u64
    }

    /// Reads from the byte `at`, and returns how many bytes it read.
    pub fn read_at(&self, buffer: &mut [u8], at: u64) -> usize {
        let mut state = self.disk.state();
        let rest = self.inode(&mut state).cached.get(at as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        *state.bytes_read.entry(self.path.clone()).or_default() += len;
        len
    }

    /// Writes from the byte `at`. A write that fails leaves its first part behind.
    pub fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let (mut state, at) = (self.disk.state(), at as usize);
        let mut outcome = state.step();
        let free = state.capacity.map(|capacity| capacity.saturating_sub(state.contents.used()));
        let inode = self.inode(&mut state);
        let mut len = if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 };
        if let Some(room) = free.map(|free| (inode.cached.len() + free).saturating_sub(at))
            && room < len
        {
            (len, outcome) = (room, Err(ErrorKind::StorageFull.into()));
        }
        write(&mut inode.cached, at, &bytes[..len]);
        inode.unsynced.push(Change::Write(at, bytes[..len].to_vec()));
        outcome
    }

    /// Cuts the file off, or extends it with zeros.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        state.step()?;
        let inode = self.inode(&mut state);
        inode.cached.resize(len as usize, 0);
        inode.unsynced.push(Change::Resize(len as usize));
        Ok(())
    }

    /// Makes the writes durable. As on Linux, a sync that fails drops its writes for good, yet leaves
    /// them in the cache, and the next sync succeeds without them.
    pub fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let failed = state.step().is_err() || state.failing_syncs;
        if state.skipped_sync.is_some_and(|end| self.path.ends_with(end)) {
            return Ok(());
        }
        let inode = self.inode(&mut state);
        if failed {
            inode.unsynced.retain(|change| matches!(change, Change::Resize(_)));
            return Err(io::Error::other("injected"));
        }
        for change in inode.unsynced.drain(..) {
            match change {
                Change::Write(at, data) => write(&mut inode.durable, at, &data),
                Change::Resize(len) => inode.durable.resize(len, 0),
            }
        }
        inode.durable.resize(inode.cached.len(), 0);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The files that are left if the power cut keeps nothing that is unsynced.
    fn survivors(disk: &Disk) -> Vec<(String, Vec<u8>)> {
        let left = disk.state().contents.after_power_cut(|_| 0);
        left.files().map(|(path, bytes)| (path.into(), bytes.into())).collect()
    }

    #[test]
    fn a_write_survives_only_once_its_file_and_every_folder_above_it_are_synced() {
        let disk = Disk::default();
        disk.create_folder("a").unwrap();
        let file = disk.create("a/b").unwrap();
        file.write_at(b"kept", 0).unwrap();
        disk.sync_folder("a").unwrap();
        assert_eq!(survivors(&disk), []);
        disk.sync_folder("").unwrap();
        assert_eq!(survivors(&disk), [("a/b".into(), vec![])]);
        file.sync().unwrap();
        assert_eq!(survivors(&disk), [("a/b".into(), b"kept".into())]);
    }

    #[test]
    fn a_backup_has_unsynced_writes_and_none_of_the_later_damage() {
        let disk = Disk::default();
        disk.create("a").unwrap().write_at(b"a", 0).unwrap();
        let backup = disk.state().contents.backup();
        disk.state().contents.flip_bit("a", 1);
        assert_eq!(survivors(&Disk::with(backup)), [("a".into(), b"a".into())]);
        assert_eq!(disk.state().contents.files().next(), Some(("a", &b"c"[..])));
    }
}

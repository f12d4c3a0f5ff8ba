//! A disk in memory that loses power, fills up and fails.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::Rng;
use crate::storage::{Access, Folder, Storage, StorageFile};

/// The size of a sector. It is far smaller than a real one, so that even a short commit can tear in the
/// middle.
const SECTOR: usize = 64;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Clone, Default)]
struct Inode {
    durable: Vec<u8>,
    cached: Vec<u8>,
    unsynced: Vec<Change>,
}

/// Removes the first name and links the second, atomically.
type Relink = (Option<String>, Option<(String, usize)>);

/// What a disk holds.
#[derive(Clone, Default)]
pub(super) struct Contents {
    inodes: BTreeMap<usize, Inode>,
    durable: BTreeMap<String, usize>,
    cached: BTreeMap<String, usize>,
    unsynced: Vec<Relink>,
}

fn write(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(at + data.len()), 0);
    bytes[at..at + data.len()].copy_from_slice(data);
}

fn relink(names: &mut BTreeMap<String, usize>, (from, to): Relink) {
    from.map(|name| names.remove(&name));
    names.extend(to);
}

impl Contents {
    /// Returns what a power cut might leave. Each unsynced sector, truncation and change of name is
    /// kept or lost at random. Space that a file gained without its data holds zeros or noise.
    pub(super) fn after_power_cut(&self, rng: &mut Rng) -> Contents {
        let percent = [0, 30, 70, 95][rng.below(4)];
        let mut names = self.durable.clone();
        for change in self.unsynced.iter().filter(|_| rng.below(100) < percent) {
            relink(&mut names, change.clone());
        }
        let mut inodes = BTreeMap::new();
        for &id in names.values() {
            let mut bytes = self.inodes[&id].durable.clone();
            for change in &self.inodes[&id].unsynced {
                match change {
                    Change::Resize(len) if rng.below(100) < percent => bytes.resize(*len, 0),
                    Change::Resize(_) => {}
                    Change::Write(start, data) => {
                        for (at, sector) in (*start..).step_by(SECTOR).zip(data.chunks(SECTOR)) {
                            if rng.below(100) < percent {
                                write(&mut bytes, at, sector);
                            } else if percent > 0 && at >= bytes.len() && rng.below(3) == 0 {
                                bytes.extend(sector.iter().map(|_| rng.below(256) as u8));
                            }
                        }
                    }
                }
            }
            inodes
                .insert(id, Inode { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() });
        }
        Contents { inodes, durable: names.clone(), cached: names, unsynced: Vec::new() }
    }

    fn used(&self) -> usize {
        self.cached.values().map(|id| self.inodes[id].cached.len()).sum()
    }

    /// Returns the contents without the files that no name refers to, even after a power cut.
    fn reachable(&self) -> Contents {
        let linked = self.unsynced.iter().filter_map(|(_, to)| to.as_ref().map(|(_, id)| id));
        let ids = self.durable.values().chain(linked);
        Contents {
            inodes: ids.map(|id| (*id, self.inodes[id].clone())).collect(),
            durable: self.durable.clone(),
            cached: self.cached.clone(),
            unsynced: self.unsynced.clone(),
        }
    }

    fn relink(&mut self, change: Relink) {
        relink(&mut self.cached, change.clone());
        self.unsynced.push(change);
    }
}

#[derive(Default)]
pub(super) struct Machine {
    pub(super) contents: Contents,
    /// Counts creations, writes, truncations, syncs, renames and removals.
    pub(super) steps: usize,
    /// If set, a copy of the contents is added before each step.
    pub(super) history: Option<Vec<Contents>>,
    /// The steps that fail.
    pub(super) failing: Range<usize>,
    pub(super) failing_syncs: bool,
    pub(super) capacity: Option<usize>,
    /// Syncs do nothing for the files whose names end with this. "/" stands for the folder itself.
    pub(super) skipped_sync: Option<&'static str>,
    pub(super) bytes_read: BTreeMap<String, usize>,
}

impl Machine {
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

    pub(super) fn used(&self) -> usize {
        self.contents.used()
    }
}

#[derive(Clone, Default)]
pub(super) struct Disk(Arc<Mutex<Machine>>);

impl Disk {
    pub(super) fn with(contents: Contents) -> Self {
        Self(Arc::new(Mutex::new(Machine { contents, ..Machine::default() })))
    }

    pub(super) fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock()
    }

    pub(super) fn folder(&self) -> Folder {
        Folder::new("sim".into(), Arc::new(self.clone()))
    }
}

impl Storage for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.machine().contents.cached.keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn StorageFile>> {
        let mut machine = self.machine();
        if access == Access::Create {
            machine.step()?;
            let id = machine.contents.inodes.last_key_value().map_or(0, |(id, _)| id + 1);
            machine.contents.inodes.insert(id, Inode::default());
            machine.contents.relink((None, Some((name.into(), id))));
        }
        let id = *machine.contents.cached.get(name).ok_or(ErrorKind::NotFound)?;
        Ok(Box::new(Handle { disk: self.clone(), name: name.into(), id }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step()?;
        let id = *machine.contents.cached.get(from).ok_or(ErrorKind::NotFound)?;
        machine.contents.relink((Some(from.into()), Some((to.into(), id))));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step()?;
        machine.contents.cached.get(name).ok_or(ErrorKind::NotFound)?;
        machine.contents.relink((Some(name.into()), None));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step()?;
        if machine.skipped_sync != Some("/") {
            machine.contents.durable = machine.contents.cached.clone();
            machine.contents.unsynced.clear();
        }
        Ok(())
    }

    fn unlock(&self) {}
}

struct Handle {
    disk: Disk,
    name: String,
    id: usize,
}

impl Handle {
    fn inode<'a>(&self, machine: &'a mut Machine) -> &'a mut Inode {
        machine.contents.inodes.get_mut(&self.id).unwrap()
    }
}

impl StorageFile for Handle {
    fn len(&self) -> io::Result<u64> {
        Ok(self.inode(&mut self.disk.machine()).cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        let mut machine = self.disk.machine();
        let rest = self.inode(&mut machine).cached.get(at as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        *machine.bytes_read.entry(self.name.clone()).or_default() += len;
        Ok(len)
    }

    /// A write that fails leaves its first part behind.
    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let (mut machine, at) = (self.disk.machine(), at as usize);
        let mut outcome = machine.step();
        let free = machine.capacity.map(|capacity| capacity.saturating_sub(machine.used()));
        let inode = self.inode(&mut machine);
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

    fn set_len(&self, len: u64) -> io::Result<()> {
        let mut machine = self.disk.machine();
        machine.step()?;
        let inode = self.inode(&mut machine);
        inode.cached.resize(len as usize, 0);
        inode.unsynced.push(Change::Resize(len as usize));
        Ok(())
    }

    /// As on Linux, a sync that fails drops its writes for good, yet leaves them in the cache, and
    /// the next sync succeeds without them.
    fn sync(&self) -> io::Result<()> {
        let mut machine = self.disk.machine();
        let failed = machine.step().is_err() || machine.failing_syncs;
        if machine.skipped_sync.is_some_and(|end| self.name.ends_with(end)) {
            return Ok(());
        }
        let inode = self.inode(&mut machine);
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

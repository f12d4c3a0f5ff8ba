//! All of the log's file access. It goes through two traits, so that tests can substitute a disk that
//! fails.

use std::collections::VecDeque;
use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mesh_rt::fs;
use parking_lot::Mutex;

use crate::error::{Error, Result};

/// How many files a log keeps open for reading.
const OPEN_FILES: usize = 32;
pub(crate) const TEMPORARY: &str = ".tmp";
const LOCK: &str = "lock";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Makes an empty file, or empties the one that is there.
    Create,
}

/// One flat folder.
pub(crate) trait Storage: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn StorageFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes creations, renames and removals durable.
    fn sync(&self) -> io::Result<()>;
    fn unlock(&self);
}

pub(crate) trait StorageFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A [`Storage`] whose errors name their file.
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    storage: Arc<dyn Storage>,
    /// The cache of files that are open for reading. The most recently used is last.
    open: Mutex<VecDeque<(String, Arc<File>)>>,
}

impl Folder {
    pub(crate) fn new(path: PathBuf, storage: Arc<dyn Storage>) -> Self {
        Self { path, storage, open: Mutex::default() }
    }

    /// Creates the folder if necessary, and takes its lock exclusively.
    pub(crate) fn exclusive(path: &Path) -> Result<Self> {
        let failed = |action| move |cause| Error::io(action, path.into(), cause);
        let path = std::path::absolute(path).map_err(failed("find"))?;
        fs::create_folder(&path).map_err(failed("create"))?;
        let lock =
            fs::File::open(&path.join(LOCK), fs::Access::CreatePrivate).map_err(failed("lock"))?;
        Self::locked(path, lock.try_lock(), Some(lock))
    }

    /// Takes the folder's lock shared, which keeps writers out. It creates nothing.
    pub(crate) fn read_only(path: &Path) -> Result<Self> {
        match fs::File::open(&path.join(LOCK), fs::Access::Read) {
            Ok(lock) => Self::locked(path.into(), lock.try_lock_shared(), Some(lock)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Self::locked(path.into(), Ok(()), None)
            }
            Err(cause) => Err(Error::io("lock", path.into(), cause)),
        }
    }

    fn locked(
        path: PathBuf,
        attempt: Result<(), TryLockError>,
        lock: Option<fs::File>,
    ) -> Result<Self> {
        match attempt {
            Ok(()) => Ok(Self::new(path.clone(), Arc::new(Disk { path, lock }))),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path)),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", path, cause)),
        }
    }

    pub(crate) fn list(&self) -> Result<Vec<String>> {
        self.storage.list().map_err(|cause| Error::io("list", self.path.clone(), cause))
    }

    pub(crate) fn open(&self, name: &str, access: Access) -> Result<File> {
        let path = self.path.join(name);
        match self.storage.open(name, access) {
            Ok(inner) => Ok(File { inner, path }),
            Err(cause) => Err(Error::io("open", path, cause)),
        }
    }

    /// Opens a file for reading, through the cache.
    pub(crate) fn reader(&self, name: &str) -> Result<Arc<File>> {
        {
            let mut open = self.open.lock();
            let at = open.iter().rposition(|(other, _)| other == name);
            if let Some((name, file)) = at.and_then(|at| open.remove(at)) {
                open.push_back((name, file.clone()));
                return Ok(file);
            }
        }
        let file = Arc::new(self.open(name, Access::Read)?);
        let mut open = self.open.lock();
        open.push_back((name.into(), file.clone()));
        let evicted = (open.len() > OPEN_FILES).then(|| open.pop_front());
        drop(open);
        drop(evicted);
        Ok(file)
    }

    /// Writes a whole file so that a crash leaves the old one or the new one. If `fill` gives
    /// `None`, or anything fails before the rename, nothing changes.
    pub(crate) fn replace<T>(
        &self,
        name: &str,
        fill: impl FnOnce(&File) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let temporary = format!("{name}{TEMPORARY}");
        let filled = self.open(&temporary, Access::Create).and_then(|file| {
            let Some(value) = fill(&file)? else { return Ok(None) };
            file.sync()?;
            let renamed = self.storage.rename(&temporary, name);
            renamed.map_err(|cause| Error::io("rename", file.path, cause))?;
            Ok(Some(value))
        });
        if let Ok(Some(_)) = filled {
            self.forget(name);
            self.sync()?;
        } else {
            // If this fails too, the next start removes the file.
            _ = self.remove(&temporary);
        }
        filled
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.replace(name, |file| file.write_at(bytes, 0).map(Some)).map(drop)
    }

    /// Removes a file if it is there.
    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let removed = self.storage.remove(name);
        self.forget(name);
        match removed {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::io("remove", self.path.join(name), cause))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn forget(&self, name: &str) {
        // Closing a removed file frees its blocks, which is too slow to do under the lock.
        let mut open = self.open.lock();
        let (closing, kept): (VecDeque<_>, _) =
            open.drain(..).partition(|(other, _)| other == name);
        *open = kept;
        drop(open);
        drop(closing);
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.storage.sync().map_err(|cause| Error::io("sync", self.path.clone(), cause))
    }

    pub(crate) fn release(&self) {
        self.open.lock().clear();
        self.storage.unlock();
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing the file would not release the lock while a child process shares it, between fork and
        // exec.
        self.storage.unlock();
    }
}

pub(crate) struct File {
    inner: Box<dyn StorageFile>,
    pub(crate) path: PathBuf,
}

impl File {
    fn named<T>(&self, action: &'static str, result: io::Result<T>) -> Result<T> {
        result.map_err(|cause| Error::io(action, self.path.clone(), cause))
    }

    pub(crate) fn len(&self) -> Result<u64> {
        self.named("measure", self.inner.len())
    }

    /// Reads `len` bytes. Bytes past the end of the file read as zeros, which no checksum accepts.
    pub(crate) fn read(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let (mut buffer, mut filled) = (vec![0; len], 0);
        while filled < len {
            match self.inner.read_at(&mut buffer[filled..], at + filled as u64) {
                Ok(0) => break,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                count => filled += self.named("read", count)?,
            }
        }
        Ok(buffer)
    }

    pub(crate) fn write_at(&self, bytes: &[u8], at: u64) -> Result<()> {
        self.named("write", self.inner.write_at(bytes, at))
    }

    pub(crate) fn set_len(&self, len: u64) -> Result<()> {
        self.named("truncate", self.inner.set_len(len))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.named("sync", self.inner.sync())
    }
}

struct Disk {
    path: PathBuf,
    lock: Option<fs::File>,
}

impl Storage for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::list(&self.path)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn StorageFile>> {
        let access = match access {
            Access::Read => fs::Access::Read,
            Access::Write => fs::Access::Write,
            Access::Create => fs::Access::CreatePrivate,
        };
        Ok(Box::new(fs::File::open(&self.path.join(name), access)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(&self.path.join(from), &self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(&self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        mesh_rt::sync_folder(&self.path)
    }

    fn unlock(&self) {
        if let Some(lock) = &self.lock {
            _ = lock.unlock();
        }
    }
}

impl StorageFile for fs::File {
    fn len(&self) -> io::Result<u64> {
        self.size()
    }

    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        fs::File::read_at(self, buffer, at)
    }

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.write_all_at(bytes, at)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::sync(self)
    }
}

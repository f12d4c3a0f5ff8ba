//! The files in which a node keeps its state.
//!
//! These are the few operations of [`std::fs`] that a node needs, in a form that a simulation can
//! replace. All of them block.
//!
//! ```
//! use mesh_rt::fs::{self, Access, File};
//!
//! let root = tempfile::tempdir()?;
//! let folder = root.path().join("state");
//! fs::create_folder(&folder)?;
//! let file = File::open(&folder.join("position"), Access::CreatePrivate)?;
//! file.write_all_at(b"41", 0)?;
//! file.sync()?;
//! mesh_rt::sync_folder(&folder)?;
//! assert_eq!(fs::read(&folder.join("position"))?, b"41");
//! # Ok::<(), std::io::Error>(())
//! ```

use std::fs::{self, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

pub use crate::file_access::Access;

/// Returns the result of `$call` on the simulated file system, if `$path` lies on one.
macro_rules! simulate {
    ($path:expr, |$files:ident| $call:expr) => {
        #[cfg(feature = "unstable-sim")]
        if let Some($files) = crate::sim::file_system($path) {
            return $call;
        }
    };
}

/// An open file. [`Read`] and [`Seek`] use a position that the other methods leave alone.
#[derive(Debug)]
pub struct File {
    backing: Backing,
    position: u64,
}

#[derive(Debug)]
enum Backing {
    System(fs::File),
    #[cfg(feature = "unstable-sim")]
    Simulated(Box<dyn crate::sim::File>),
}

impl File {
    /// Opens the file at `path`.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let new = |backing| Self { backing, position: 0 };
        simulate!(path, |files| files.open(path, access).map(Backing::Simulated).map(new));
        let create = matches!(access, Access::Create | Access::CreatePrivate);
        let mut options = fs::OpenOptions::new();
        options.read(true).write(access != Access::Read).create(create).truncate(create);
        #[cfg(unix)]
        if access == Access::CreatePrivate {
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        options.open(path).map(Backing::System).map(new)
    }

    /// The file's length in bytes.
    pub fn size(&self) -> io::Result<u64> {
        match &self.backing {
            Backing::System(file) => Ok(file.metadata()?.len()),
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(file) => file.size(),
        }
    }

    /// Reads from the byte `at`, and returns how many bytes it read. That is 0 at the file's end.
    pub fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        match &self.backing {
            #[cfg(unix)]
            Backing::System(file) => std::os::unix::fs::FileExt::read_at(file, buffer, at),
            #[cfg(windows)]
            Backing::System(file) => std::os::windows::fs::FileExt::seek_read(file, buffer, at),
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(file) => file.read_at(buffer, at),
        }
    }

    /// Writes all of `bytes` from the byte `at`. After an error, a part may have been written.
    pub fn write_all_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        match &self.backing {
            #[cfg(unix)]
            Backing::System(file) => std::os::unix::fs::FileExt::write_all_at(file, bytes, at),
            #[cfg(windows)]
            Backing::System(file) => {
                let mut file: &fs::File = file;
                file.seek(SeekFrom::Start(at))?;
                io::Write::write_all(&mut file, bytes)
            }
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(file) => file.write_all_at(bytes, at),
        }
    }

    /// Cuts the file off at `len` bytes, or extends it with zeros.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        match &self.backing {
            Backing::System(file) => file.set_len(len),
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(file) => file.set_len(len),
        }
    }

    /// Makes the file's contents and length survive a power cut. Its name needs
    /// [`sync_folder`](crate::sync_folder).
    pub fn sync(&self) -> io::Result<()> {
        match &self.backing {
            Backing::System(file) => file.sync_data(),
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(file) => file.sync(),
        }
    }

    /// Takes the file's lock for this handle alone, or fails at once.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        self.lockable().map_or(Ok(()), fs::File::try_lock)
    }

    /// Takes the file's lock together with other readers, or fails at once.
    pub fn try_lock_shared(&self) -> Result<(), TryLockError> {
        self.lockable().map_or(Ok(()), fs::File::try_lock_shared)
    }

    /// Releases the lock, even if a child process shares the handle.
    pub fn unlock(&self) -> io::Result<()> {
        self.lockable().map_or(Ok(()), fs::File::unlock)
    }

    /// A simulated machine runs one process at a time, so its files need no locks.
    fn lockable(&self) -> Option<&fs::File> {
        match &self.backing {
            Backing::System(file) => Some(file),
            #[cfg(feature = "unstable-sim")]
            Backing::Simulated(_) => None,
        }
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.read_at(buffer, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
            SeekFrom::End(by) => self.size()?.checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// Reads a whole file.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path, Access::Read)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The names in a folder, in no particular order. Bytes that are not UTF-8 are replaced.
pub fn list(folder: &Path) -> io::Result<Vec<String>> {
    simulate!(folder, |files| files.list(folder));
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    fs::read_dir(folder)?.map(|entry| entry.map(name)).collect()
}

/// Renames a file within its folder, atomically. A file at `to` is replaced.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    simulate!(from, |files| files.rename(from, to));
    fs::rename(from, to)
}

/// Removes a file.
pub fn remove_file(path: &Path) -> io::Result<()> {
    simulate!(path, |files| files.remove_file(path));
    fs::remove_file(path)
}

/// Whether there is a folder at `path`.
pub fn is_folder(path: &Path) -> bool {
    simulate!(path, |files| files.is_folder(path));
    path.is_dir()
}

/// Creates a folder and its missing parents, so that they survive a power cut. Only their owner can
/// enter the new ones. It is no error if the folder exists.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent() else { return Ok(()) };
    if is_folder(&path) {
        // An earlier call may have made it and then failed. The parent need not be readable, though.
        let _ = sync_folder(parent);
        return Ok(());
    }
    create_folder(parent)?;
    create_one_folder(&path)?;
    sync_folder(parent)
}

fn create_one_folder(path: &Path) -> io::Result<()> {
    simulate!(path, |files| files.create_folder(path));
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    // With `recursive`, it is no error if another thread has just made the folder.
    builder.recursive(true).create(path)
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    simulate!(folder, |files| files.sync_folder(folder));
    if cfg!(unix) { fs::File::open(folder)?.sync_all() } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_in_order_ignores_the_positions_of_other_reads_and_writes() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = File::open(&folder.path().join("a"), Access::Create).unwrap();
        file.write_all_at(b"abcdef", 0).unwrap();
        assert_eq!(file.seek(SeekFrom::End(-4)).unwrap(), 2);
        assert_eq!(file.read_at(&mut [0; 9], 5).unwrap(), 1);
        assert_eq!(io::read_to_string(&mut file).unwrap(), "cdef");
        assert!(file.seek(SeekFrom::Current(-7)).is_err());
    }

    #[test]
    #[cfg(unix)]
    fn new_folders_and_private_files_are_closed_to_others() {
        use std::os::unix::fs::PermissionsExt;
        let root = tempfile::tempdir().unwrap();
        create_folder(&root.path().join("a/b")).unwrap();
        File::open(&root.path().join("a/b/c"), Access::CreatePrivate).unwrap();
        for name in ["a", "a/b", "a/b/c"] {
            assert_eq!(root.path().join(name).metadata().unwrap().permissions().mode() & 0o77, 0);
        }
        assert!(create_folder(&root.path().join("a/b/c/d")).is_err());
    }
}

//! The node's data folder: its lock, the boot count, and a folder for each realm's logs.

use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use mesh_rt::fs::{self, Access, File};
use mesh_rt::{Durability, replace_file};

use crate::{Realm, StartError};

/// The first word of the boot file. It is followed, on the same line, by the format version and the
/// boot count.
const BOOT_MARK: &str = "mesh-boot";
const BOOT_VERSION: &str = "1";

/// A data folder that this process alone is using.
#[derive(Debug)]
pub(crate) struct DataDir {
    path: PathBuf,
    lock: File,
    boot: Mutex<u64>,
}

impl DataDir {
    /// Creates and locks the folder, and raises the boot count for this start.
    pub(crate) fn open(path: &Path) -> Result<Self, StartError> {
        let failed = |path: &Path, cause| StartError::DataDir { path: path.into(), cause };
        let lock =
            fs::create_folder(path).and_then(|()| File::open(&path.join("lock"), Access::Create));
        let lock = lock.map_err(|cause| failed(path, cause))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StartError::DataDirInUse(path.into()),
            TryLockError::Error(cause) => failed(path, cause),
        })?;

        let file = path.join("boot");
        let stored = read_boot(&file).map_err(|cause| failed(&file, cause))?;
        // The time keeps the count rising even if the folder is lost or restored from a backup.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let data = Self { path: path.into(), lock, boot: Mutex::new(0) };
        data.raise_boot(stored.saturating_add(1).max(now)).map_err(|cause| failed(&file, cause))?;
        Ok(data)
    }

    /// The folder for the logs of `realm`. Every valid realm name is a safe folder name.
    pub(crate) fn of_realm(&self, realm: &Realm) -> PathBuf {
        self.path.join("realms").join(realm.as_str())
    }

    pub(crate) fn boot(&self) -> u64 {
        *self.boot.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Stores `boot`, if it is the highest yet.
    pub(crate) fn raise_boot(&self, boot: u64) -> io::Result<()> {
        let mut highest = self.boot.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if boot > *highest {
            let line = format!("{BOOT_MARK} {BOOT_VERSION} {boot}\n");
            replace_file(&self.path.join("boot"), line.as_bytes(), Durability::Eventual)?;
            *highest = boot;
        }
        Ok(())
    }

    /// Unlocks the folder for the next node, even though handles on this node may remain.
    pub(crate) fn release(&self) {
        // If this fails, the lock is still released when the file is closed.
        let _ = self.lock.unlock();
    }
}

fn read_boot(file: &Path) -> io::Result<u64> {
    let bytes = match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        other => other?,
    };
    let text = String::from_utf8_lossy(&bytes);
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [BOOT_MARK, BOOT_VERSION, count] if count.parse::<u64>().is_ok() => {
            Ok(count.parse().unwrap_or(0))
        }
        [BOOT_MARK, version, ..] if version.parse::<u32>().is_ok_and(|version| version > 1) => {
            Err(io::Error::other(format!(
                "it has format {version}, from a newer release; run that release"
            )))
        }
        _ => {
            // The count is safe to lose, since peers tell a node when its count is too low.
            tracing::warn!("{file:?} is damaged, and is written anew");
            Ok(0)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn open_with(boot: &str) -> (tempfile::TempDir, Result<DataDir, StartError>) {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("boot"), boot).unwrap();
        let data = DataDir::open(dir.path());
        (dir, data)
    }

    #[test]
    fn the_count_rises_even_when_the_clock_is_behind_it() {
        let (dir, data) = open_with("mesh-boot 1 9000000000000000\n");
        assert_eq!(data.unwrap().boot(), 9_000_000_000_000_001);
        assert_eq!(DataDir::open(dir.path()).unwrap().boot(), 9_000_000_000_000_002);
    }

    #[test]
    fn a_newer_format_is_refused_and_left_alone() {
        let (dir, data) = open_with("mesh-boot 2 x");
        assert!(data.unwrap_err().to_string().contains("format 2, from a newer release"));
        assert_eq!(fs::read_to_string(dir.path().join("boot")).unwrap(), "mesh-boot 2 x");
    }

    #[test]
    fn a_damaged_count_does_not_stop_the_node() {
        assert!(open_with("\0\0\0").1.unwrap().boot() > 1_700_000_000_000);
    }

    #[test]
    fn two_nodes_cannot_share_a_folder() {
        let (dir, _first) = open_with("mesh-boot 1 7");
        assert!(matches!(DataDir::open(dir.path()), Err(StartError::DataDirInUse(_))));
    }
}

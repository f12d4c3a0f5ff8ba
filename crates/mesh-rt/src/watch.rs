//! Noticing that files have changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

/// Counts the calls of [`FileWatch::invalidate_all`]. It is global because a signal such as SIGHUP
/// addresses the whole process.
static INVALIDATIONS: AtomicU64 = AtomicU64::new(0);

/// Reports when some files have changed and then stopped changing, so that none is read half written.
///
/// It follows symbolic links, and a file that appears or disappears counts as a change. Create the
/// watch before the files are first read, and call [`poll`](Self::poll) about every 500 ms.
///
/// ```
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("rules.yaml");
/// let mut watch = mesh_rt::FileWatch::new([&path]);
/// std::fs::write(&path, "tenants: []")?;
/// assert_eq!([watch.poll(), watch.poll(), watch.poll()], [false, true, false]);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct FileWatch {
    paths: Vec<PathBuf>,
    reported: Stamps,
    previous: Stamps,
}

impl FileWatch {
    /// Starts to watch `paths`. Their present state does not count as a change.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let paths: Vec<PathBuf> = paths.into_iter().map(Into::into).collect();
        let reported = stamps(&paths);
        Self { paths, previous: reported.clone(), reported }
    }

    /// Returns `true` once for each change, at the first poll that finds the files as the previous poll
    /// did. It blocks while it reads their metadata.
    pub fn poll(&mut self) -> bool {
        let now = stamps(&self.paths);
        let settled = now == self.previous && now != self.reported;
        if settled {
            self.reported.clone_from(&now);
        }
        self.previous = now;
        settled
    }

    /// Makes every watch in this process report a change, as a program does on SIGHUP. Each still waits
    /// until its files have stopped changing.
    pub fn invalidate_all() {
        INVALIDATIONS.fetch_add(1, Relaxed);
    }

    /// Whether no change is waiting to be reported, as of the last poll.
    pub fn is_settled(&self) -> bool {
        self.previous == self.reported
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// The inode number and its change time. They reveal a copy that kept the length and the
    /// modification time.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Stamps {
    files: Vec<Option<Stamp>>,
    invalidations: u64,
}

fn stamps(paths: &[PathBuf]) -> Stamps {
    let files = paths.iter().map(|path| stamp(path)).collect();
    Stamps { files, invalidations: INVALIDATIONS.load(Relaxed) }
}

fn stamp(path: &Path) -> Option<Stamp> {
    #[cfg(unix)]
    use std::os::unix::fs::MetadataExt;
    let found = fs::metadata(path).ok()?;
    Some(Stamp {
        len: found.len(),
        modified: found.modified().ok(),
        #[cfg(unix)]
        inode: (found.ino(), found.ctime(), found.ctime_nsec()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_reported_once_after_the_file_has_stopped_changing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let mut watch = FileWatch::new([&path]);
        assert!(!watch.poll());
        for text in ["h", "half", "half and more"] {
            fs::write(&path, text).unwrap();
            assert!(!watch.poll() && !watch.is_settled());
        }
        assert_eq!([watch.poll(), watch.poll(), watch.is_settled()], [true, false, true]);
        fs::remove_file(&path).unwrap();
        assert_eq!([watch.poll(), watch.poll(), watch.poll()], [false, true, false]);
        FileWatch::invalidate_all();
        assert_eq!([watch.poll(), watch.poll(), watch.poll()], [false, true, false]);
    }
}

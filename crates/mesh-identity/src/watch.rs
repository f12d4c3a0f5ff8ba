//! Noticing that files have changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

/// Counts the calls of [`Watch::invalidate_all`]. It is global because the signal behind it is.
static INVALIDATIONS: AtomicU64 = AtomicU64::new(0);

/// Tells when some files have changed and then stood still, so that none is read half written.
///
/// It looks through symbolic links, and a file that comes or goes is a change. Make it before the
/// files are first read, and call [`poll`](Self::poll) about every 500 ms.
#[derive(Debug)]
pub struct Watch {
    paths: Vec<PathBuf>,
    reported: Stamps,
    previous: Stamps,
}

impl Watch {
    /// Takes the files as they are now for known.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let paths: Vec<PathBuf> = paths.into_iter().map(Into::into).collect();
        let reported = stamps(&paths);
        Self { paths, previous: reported.clone(), reported }
    }

    /// Whether the files differ from when this last said so, and not from the previous poll.
    pub fn poll(&mut self) -> bool {
        let now = stamps(&self.paths);
        let settled = now == self.previous && now != self.reported;
        if settled {
            self.reported.clone_from(&now);
        }
        self.previous = now;
        settled
    }

    /// Makes every watch in this process take its files for changed, as a program does on SIGHUP. Each
    /// still waits for its files to stand still.
    pub fn invalidate_all() {
        INVALIDATIONS.fetch_add(1, Relaxed);
    }

    /// Whether the last poll found the files as they were last reported.
    pub(crate) fn is_settled(&self) -> bool {
        self.previous == self.reported
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// The inode and its time of change, which a copy that keeps the other two cannot keep.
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

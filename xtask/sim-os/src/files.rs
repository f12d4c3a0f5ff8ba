//! Gives programs their machine's disk, and makes it take time.

use std::io;
use std::path::Path;
use std::time::Duration;

use mesh_rt::fs::Access;
use mesh_rt::sim::{File, FileSystem};
use mesh_sim_disk::Disk;
use rand::RngExt;

use crate::machine::Machine;
use crate::simulation::{nanos, scheduler, thread, world};

/// Where each program finds its machine's disk. Nothing can exist there on a real system, so code that
/// bypasses [`mesh_rt::fs`] gets an error.
pub const DISK: &str = "/dev/null/disk";

/// How long a disk takes at most. Other threads run meanwhile.
#[derive(Debug, Clone, Copy)]
pub struct DiskSpeed {
    /// For a sync.
    pub sync: Duration,
    /// For one read or write in ten. The others are served by the cache at once.
    pub access: Duration,
}

impl Default for DiskSpeed {
    fn default() -> Self {
        Self { sync: Duration::from_millis(2), access: Duration::from_micros(500) }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Files(pub(crate) Machine);

fn relative(path: &Path) -> &str {
    let inside = path.strip_prefix(DISK).ok().and_then(Path::to_str);
    inside.expect("the path is on the simulated disk")
}

impl Files {
    fn wait(longest: Duration) {
        let span = scheduler().rng.random_range(0..=nanos(longest));
        thread().sleep(span);
    }

    fn before_access(self) {
        if scheduler().rng.random_ratio(1, 10) {
            let speed = world().machines[self.0.0].disk_speed;
            Self::wait(speed.access);
        }
    }

    fn before_sync(self) -> Disk {
        let speed = world().machines[self.0.0].disk_speed;
        Self::wait(speed.sync);
        self.before_change()
    }

    /// Cuts the power, if that is due.
    fn before_change(self) -> Disk {
        let mut world = world();
        match &mut world.machines[self.0.0].changes_until_power_cut {
            Some(0) => {
                drop(world);
                self.0.cut_power();
                unreachable!("a dead thread gets no turn");
            }
            Some(left) => *left -= 1,
            None => {}
        }
        world.machines[self.0.0].disk.clone()
    }
}

impl FileSystem for Files {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        self.before_access();
        let file = match access {
            Access::Read | Access::Write => self.0.disk().open(relative(path)),
            _ => self.before_change().create(relative(path)),
        };
        Ok(Box::new(OpenFile { files: *self, file: file? }))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        self.0.disk().list(relative(folder))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.before_change().rename(relative(from), relative(to))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.before_change().remove(relative(path))
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.0.disk().is_folder(relative(path))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.before_change().create_folder(relative(path))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.before_sync().sync_folder(relative(folder))
    }
}

#[derive(Debug)]
struct OpenFile {
    files: Files,
    file: mesh_sim_disk::File,
}

impl File for OpenFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.size())
    }

    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        self.files.before_access();
        Ok(self.file.read_at(buffer, at))
    }

    fn write_all_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.files.before_access();
        self.files.before_change();
        self.file.write_at(bytes, at)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.files.before_change();
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.files.before_sync();
        self.file.sync()
    }
}

//! Lets a log use the simulated disk.

use std::io;
use std::sync::Arc;

use mesh_sim_disk::{Contents, Disk, File};

use super::Rng;
use crate::storage::{Access, Folder, Storage, StorageFile};

/// The root folder of `disk`.
pub(super) fn folder(disk: &Disk) -> Folder {
    Folder::new("sim".into(), Arc::new(disk.clone()))
}

/// A disk with what a power cut might leave of `contents`.
pub(super) fn cut_power(contents: &Contents, rng: &mut Rng) -> Disk {
    Disk::with(contents.after_power_cut(|bound| rng.below(bound)))
}

impl Storage for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        Disk::list(self, "")
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn StorageFile>> {
        let file =
            if access == Access::Create { self.create(name) } else { Disk::open(self, name) };
        Ok(Box::new(file?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Disk::rename(self, from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Disk::remove(self, name)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_folder("")
    }

    fn unlock(&self) {}
}

impl StorageFile for File {
    fn len(&self) -> io::Result<u64> {
        Ok(self.size())
    }

    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        Ok(File::read_at(self, buffer, at))
    }

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        File::write_at(self, bytes, at)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        File::sync(self)
    }
}

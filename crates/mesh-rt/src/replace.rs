//! Replacing a file atomically.

use std::io;
use std::path::Path;

use crate::fs::{self, Access, File};

/// When a file that [`replace_file`] wrote is sure to survive a power cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// As soon as the call returns, because the folder is synced too.
    Immediate,
    /// Once the system has written the folder out. Until then a power cut may bring back the old
    /// file, whole. This saves one sync.
    Eventual,
}

/// Creates or replaces the file at `path`, so that a crash leaves either all of the old contents or
/// all of the new. It blocks.
///
/// The contents are written and synced to a draft, which is `path` with the extension `new`, and the
/// draft is then renamed. So only one caller at a time may write a path. The file gets the process's
/// default permissions, which do not suit a secret.
///
/// ```
/// use mesh_rt::{Durability, replace_file};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("position");
/// replace_file(&path, b"41", Durability::Immediate)?;
/// assert_eq!(std::fs::read(&path)?, b"41");
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn replace_file(path: &Path, contents: &[u8], durability: Durability) -> io::Result<()> {
    let draft = path.with_extension("new");
    let file = File::open(&draft, Access::Create)?;
    file.write_all_at(contents, 0)?;
    file.sync()?;
    fs::rename(&draft, path)?;
    match durability {
        Durability::Immediate => {
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
            sync_folder(folder.unwrap_or(Path::new(".")))
        }
        Durability::Eventual => Ok(()),
    }
}

/// Makes the creations, renames and removals in `folder` survive a power cut. It blocks. It does
/// nothing except on Unix, since other systems cannot open a folder as a file.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    fs::sync_folder(folder)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_stale_draft_is_overwritten_and_none_is_left() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.json");
        for (contents, durability) in [("one", Durability::Immediate), ("2", Durability::Eventual)]
        {
            fs::write(folder.path().join("state.new"), "left by a crash").unwrap();
            replace_file(&path, contents.as_bytes(), durability).unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), contents);
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }

    #[test]
    fn a_failed_write_keeps_the_old_contents() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        fs::write(&path, "old").unwrap();
        fs::create_dir(folder.path().join("state.new")).unwrap();
        assert!(replace_file(&path, b"new", Durability::Immediate).is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    }
}

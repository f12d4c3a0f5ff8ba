//! The folders of nodes and authorities, written whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::{Error, Result};

pub(crate) const CERT: &str = "cert.pem";
pub(crate) const KEY: &str = "key.pem";
pub(crate) const ROOTS: &str = "ca.pem";
pub(crate) const CRL: &str = "crl.pem";
pub(crate) const TOKEN_PUBLIC: &str = "token.pub.pem";
pub(crate) const REQUEST: &str = "request.pem";
pub(crate) const CA_KEY: &str = "ca.key.pem";
pub(crate) const TOKEN_KEY: &str = "token.key.pem";
pub(crate) const ISSUANCE_LOG: &str = "issued.json";
pub(crate) const LOCK: &str = "issued.lock";

/// Adds `files` (name and text) to `dir`, which is made if need be. Replaces nothing.
pub(crate) fn create(dir: &Path, files: &[(&str, &str)]) -> Result<()> {
    let dir = &std::path::absolute(dir).map_err(Error::io("create", dir))?;
    let absent = |path: &&Path| path.symlink_metadata().is_err();
    let missing: Vec<&Path> = dir.ancestors().take_while(absent).collect();
    let Some(parent) = dir.parent().filter(|_| !missing.is_empty()) else {
        return fill(dir, files);
    };
    // A new folder is filled under another name, so that not even a crash shows half of it.
    let result = (|| {
        fs::create_dir_all(parent).map_err(Error::io("create", parent))?;
        let mut stage = temporary().tempdir_in(parent).map_err(Error::io("create", dir))?;
        fill(stage.path(), files)?;
        fs::rename(stage.path(), dir).map_err(Error::io("create", dir))?;
        stage.disable_cleanup(true);
        missing.iter().filter_map(|made| made.parent()).try_for_each(sync_dir)
    })();
    if result.is_err() {
        for made in &missing[1..] {
            // Only empty folders are removed. A failure here is ignored, since the first error is
            // the one to report.
            let _ = fs::remove_dir(made);
        }
    }
    result
}

fn fill(dir: &Path, files: &[(&str, &str)]) -> Result<()> {
    let mut paths = files.iter().map(|(name, _)| dir.join(name));
    if let Some(path) = paths.find(|path| path.symlink_metadata().is_ok()) {
        return Err(Error::Exists { path });
    }
    let mut made: Vec<PathBuf> = Vec::new();
    let written = files.iter().try_for_each(|&(name, text)| {
        let path = dir.join(name);
        let file = create_new(&path, matches!(name, KEY | CA_KEY | TOKEN_KEY))?;
        made.push(path.clone());
        write_synced(&file, text).map_err(Error::io("write", &path))
    });
    written.and_then(|()| sync_dir(dir)).inspect_err(|_| {
        for path in &made {
            let _ = fs::remove_file(path);
        }
    })
}

fn create_new(path: &Path, private: bool) -> Result<File> {
    let mut options = OpenOptions::new();
    if private {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options.write(true).create_new(true).open(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::Exists { path: path.into() },
        _ => Error::io("create", path)(error),
    })
}

/// Replaces a file that holds no secret. A reader sees all of the old text or all of the new.
pub(crate) fn replace(dir: &Path, name: &str, text: &str) -> Result<()> {
    let path = dir.join(name);
    let replace = || {
        let stage = temporary().make_in(dir, |path| File::create_new(path))?;
        write_synced(stage.as_file(), text)?;
        stage.persist(&path).map_err(|failure| failure.error)
    };
    replace().map_err(Error::io("write", &path))?;
    sync_dir(dir)
}

fn temporary() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".mesh-");
    builder
}

fn write_synced(mut file: &File, text: &str) -> io::Result<()> {
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

fn sync_dir(dir: &Path) -> Result<()> {
    mesh_rt::sync_folder(dir).map_err(Error::io("sync", dir))
}

//! Reading files as people save them, and writing keys so that none is lost or exposed.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use rustls_pki_types::pem::PemObject;

use crate::Error;

const MAX_TEXT: u64 = 16 << 20;

/// Reads a text file of up to 16 MiB: UTF-8, or UTF-16 with a byte-order mark.
///
/// The mark is dropped, and every line ends in `\n`.
pub fn read_text(path: impl AsRef<Path>) -> Result<String, Error> {
    let (path, mut bytes) = (path.as_ref(), Vec::new());
    let read = File::open(path).and_then(|file| file.take(MAX_TEXT + 1).read_to_end(&mut bytes));
    if read.map_err(Error::io(path))? as u64 > MAX_TEXT {
        return Err(Error::file(
            path,
            "is over the limit of 16 MiB; check that it is the right file",
        ));
    }
    let text = decode(&bytes)
        .map_err(|problem| Error::file(path, format!("{problem}; save it as UTF-8")))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text =
            char::decode_utf16(pairs.iter().map(|pair| unit(*pair))).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or("is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line =
                1 + bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count();
            format!("is not UTF-8 at line {line}")
        })?,
    };
    if text.contains('\0') {
        Err("holds NUL bytes, so it is binary or in a wide encoding".into())
    } else {
        Ok(text)
    }
}

/// PEM text, and the path that errors name.
pub(crate) struct Pem {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
}

impl Pem {
    pub(crate) fn new(path: impl Into<PathBuf>, text: &str) -> Self {
        let lines = text.trim_start_matches('\u{feff}').lines();
        Self { path: path.into(), text: lines.flat_map(|line| [line.trim(), "\n"]).collect() }
    }

    pub(crate) fn read_optional(path: PathBuf) -> Result<Option<Self>, Error> {
        match read_text(&path) {
            Err(Error::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            text => Ok(Some(Self::new(path, &text?))),
        }
    }

    /// `remedy` says how to get the file if it is missing.
    pub(crate) fn read(path: PathBuf, remedy: &str) -> Result<Self, Error> {
        Self::read_optional(path.clone())?
            .ok_or_else(|| Error::file(&path, format!("does not exist; {remedy}")))
    }

    /// Every `T` in the text: at least one.
    pub(crate) fn all<T: PemObject>(&self, what: &str) -> Result<Vec<T>, Error> {
        match T::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(found) if !found.is_empty() => Ok(found),
            Ok(_) if self.text.contains("ENCRYPTED") => {
                Err(self.error("is encrypted; store it without a passphrase"))
            }
            Ok(_) => {
                Err(self
                    .error(format!("holds no {what} in PEM form; check that it is the right file")))
            }
            // The parser's own message may quote the file, which may be a key.
            Err(_) => Err(self.error("is damaged or cut short PEM; copy it again")),
        }
    }

    pub(crate) fn first<T: PemObject>(&self, what: &str) -> Result<T, Error> {
        Ok(self.all(what)?.swap_remove(0))
    }

    pub(crate) fn error(&self, problem: impl Into<String>) -> Error {
        Error::file(&self.path, problem)
    }
}

pub(crate) const PRIVATE: u32 = 0o600;
pub(crate) const PUBLIC: u32 = 0o644;

/// Writes all of `files`, each a name, a mode and a text, or none. It never replaces one.
pub(crate) fn create_all(folder: &Path, files: &[(&str, u32, &str)]) -> Result<(), Error> {
    fs::create_dir_all(folder).map_err(Error::io(folder))?;
    let mut created = Vec::new();
    let written = files.iter().try_for_each(|&(name, mode, text)| {
        let path = folder.join(name);
        let mut file = create(&path, mode).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => Error::Exists(path.clone()),
            _ => Error::io(&path)(cause),
        })?;
        created.push(path.clone());
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(Error::io(&path))
    });
    written.and_then(|()| sync_folder(folder)).inspect_err(|_| {
        // The first error is the one worth reporting.
        created.iter().for_each(|path| drop(fs::remove_file(path)));
    })
}

/// Replaces a file that holds no secret, so that a reader sees the old or the new.
pub(crate) fn replace(folder: &Path, name: &str, text: &str) -> Result<(), Error> {
    let (draft, path) = (folder.join(format!("{name}.new")), folder.join(name));
    File::create(&draft)
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .and_then(|()| fs::rename(&draft, &path))
        .map_err(Error::io(&path))?;
    sync_folder(folder)
}

fn create(path: &Path, #[cfg_attr(not(unix), allow(unused))] mode: u32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    options.write(true).create_new(true).open(path)
}

fn sync_folder(folder: &Path) -> Result<(), Error> {
    if cfg!(unix) {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::io(folder))?;
    }
    Ok(())
}

//! The file that holds a pseudonym key: 64 hex digits.

use std::io::{self, Write};
use std::path::Path;

use mesh_gateway::PseudonymKey;

use crate::Error;

/// Reads a key.
pub(crate) fn read(path: &Path) -> Result<PseudonymKey, Error> {
    if !path.try_exists().map_err(Error::io(path))? {
        return Err(Error::Invalid(format!(
            "the pseudonym key {path:?} does not exist; copy another gateway's, or make one with `mesh policy key`"
        )));
    }
    let text = mesh_rt::read_text(path).map_err(mesh_identity::Error::from)?;
    let bytes = blake3::Hash::from_hex(text.trim()).map_err(|_| {
        Error::Invalid(format!("{path:?} is not a pseudonym key of 64 hex digits; restore it, since a new key changes every pseudonym"))
    })?;
    Ok(PseudonymKey::from_bytes(bytes.into()))
}

/// Writes a new random key to `path`, for use as a policy's `pseudonym_key_file`. It blocks.
///
/// Only the file's owner can read it. If the file exists already, it is left alone, and this fails.
pub fn create_pseudonym_key(path: &Path) -> Result<PseudonymKey, Error> {
    let write = || {
        let random = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new());
        let bytes =
            random.map_err(|_| io::Error::other("the system has no random source"))?.expose();
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(draft, "{}", blake3::Hash::from_bytes(bytes))?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(&path)?;
        mesh_rt::sync_folder(folder)?;
        Ok(PseudonymKey::from_bytes(bytes))
    };
    write().map_err(Error::io(path))
}

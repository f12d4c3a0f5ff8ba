//! The file that holds a pseudonym key: 64 hex digits.

use std::io::{self, Write};
use std::path::Path;

use mesh_gateway::PseudonymKey;

use crate::Error;

/// Reads a key.
pub fn read(path: &Path) -> Result<PseudonymKey, Error> {
    if !path.try_exists().map_err(Error::io(path))? {
        return Err(Error::Invalid(format!(
            "the pseudonym key {path:?} does not exist; copy another gateway's, or make one with `mesh policy key`"
        )));
    }
    let bytes = blake3::Hash::from_hex(mesh_identity::read_text(path)?.trim()).map_err(|_| {
        Error::Invalid(format!("{path:?} is not a pseudonym key of 64 hex digits; restore it, since a new key changes every pseudonym"))
    })?;
    Ok(PseudonymKey::from_bytes(bytes.into()))
}

/// Writes a new random key that only its owner can read. Replaces nothing.
pub fn create(path: &Path) -> Result<PseudonymKey, Error> {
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
        crate::audit::sync_dir(folder)?;
        Ok(PseudonymKey::from_bytes(bytes))
    };
    write().map_err(Error::io(path))
}

//! The authority's record of what it has issued and revoked.

use std::fs::{File, OpenOptions};
use std::path::Path;

use mesh_tls::PemText;
use mesh_wire::NodeName;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::InvalidText;
use crate::{Error, Result, folder};

const VERSION: u64 = 1;
/// Keeps the file under the size that can be read back, even with the longest names.
const MAX_ENTRIES: usize = 50_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct IssuanceLog {
    version: u64,
    /// The number of the last revocation list.
    pub(crate) crl_number: u64,
    pub(crate) issued: Vec<Entry>,
    /// Fields that a later release added, kept when this one rewrites the file.
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

/// Whom a certificate is for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    #[default]
    Node,
    Client,
    Intermediate,
}

impl Kind {
    fn is_node(&self) -> bool {
        *self == Self::Node
    }
}

/// One certificate. Times are seconds since 1970.
#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) name: NodeName,
    #[serde(default, skip_serializing_if = "Kind::is_node")]
    pub(crate) kind: Kind,
    #[serde(with = "hex")]
    pub(crate) serial: u128,
    expires: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) revoked: Option<u64>,
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

impl IssuanceLog {
    pub(crate) fn new() -> Self {
        Self { version: VERSION, crl_number: 0, issued: Vec::new(), unknown: Map::new() }
    }

    /// Keeps other processes out of the issuance log in `dir` until the result is dropped.
    pub(crate) fn lock(dir: &Path) -> Result<File> {
        let path = dir.join(folder::LOCK);
        let file = OpenOptions::new().create(true).append(true).open(&path);
        file.and_then(|file| file.lock().map(|()| file)).map_err(Error::io("lock", &path))
    }

    pub(crate) fn read(dir: &Path) -> Result<Self> {
        const REMEDY: &str = "restore it from a backup, since revocation depends on it";
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let text = PemText::read(&dir.join(folder::ISSUANCE_LOG), REMEDY)?;
        let damaged = |error: serde_json::Error| {
            text.invalid(format!("is damaged at line {}; {REMEDY}", error.line()))
        };
        match serde_json::from_str(text.as_str()).map_err(damaged)? {
            Versioned { version: VERSION } => serde_json::from_str(text.as_str()).map_err(damaged),
            Versioned { version } => Err(text.invalid(format!(
                "has format version {version}, and this release reads {VERSION}; upgrade mesh"
            ))),
        }
    }

    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a log has only string keys") + "\n"
    }

    pub(crate) fn add(
        &mut self,
        kind: Kind,
        name: NodeName,
        serial: u128,
        expires: u64,
        now: u64,
    ) -> Result<()> {
        // Expired entries are dropped only when the issuance log is full. Otherwise a clock that is set
        // ahead could undo revocations.
        if self.issued.len() >= MAX_ENTRIES {
            // While a renewer exists, a node's expired entry is kept: its certificate may live on
            // in renewals, which can be revoked only through its serial.
            let renewers = self
                .issued
                .iter()
                .any(|entry| entry.kind == Kind::Intermediate && entry.expires >= now);
            self.issued
                .retain(|entry| entry.expires >= now || renewers && entry.kind == Kind::Node);
        }
        if self.issued.len() >= MAX_ENTRIES {
            return Err(Error::Request(format!(
                "this CA has {MAX_ENTRIES} certificates that may be in use, which is its limit; add another CA"
            )));
        }
        self.issued.push(Entry { name, kind, serial, expires, revoked: None, unknown: Map::new() });
        Ok(())
    }
}

/// Serials are written as `openssl x509 -serial` prints them.
mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(serial: &u128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_args!("{serial:032X}"))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u128, D::Error> {
        u128::from_str_radix(&String::deserialize(from)?, 16).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ledger_can_be_read_back_and_makes_room_only_from_expired_entries() {
        let name = NodeName::new(&"n".repeat(NodeName::MAX_LEN)).unwrap();
        let (mut log, end) = (IssuanceLog::new(), 9_999_999_999);
        let mut sizes = [0; 2];
        for size in &mut sizes {
            log.add(Kind::Intermediate, name.clone(), 1, end, 0).unwrap();
            log.issued.iter_mut().for_each(|entry| entry.revoked = Some(end));
            *size = log.to_json().len();
        }
        assert!((sizes[0] + (sizes[1] - sizes[0]) * MAX_ENTRIES) as u64 <= mesh_rt::MAX_TEXT_FILE);
        while log.issued.len() < MAX_ENTRIES {
            log.add(Kind::Intermediate, name.clone(), 1, end, 0).unwrap();
        }
        assert!(log.add(Kind::Intermediate, name.clone(), 2, end + 9, end).is_err());
        log.add(Kind::Intermediate, name, 2, end + 9, end + 1).unwrap();
        assert_eq!(log.issued.len(), 1);
    }
}

//! An aggregating route's state on disk.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use mesh_gateway::Aggregator;
use mesh_log::Source;
use mesh_wire::Topic;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// A result that has its number, and may not be in the export log yet.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Due {
    pub(super) sequence: u64,
    pub(super) timestamp: u64,
    pub(super) topic: Topic,
    pub(super) payload: String,
}

/// Written before its results are exported, so a restart neither repeats nor loses one.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    format: u32,
    /// Of the source that results appear under.
    pub(super) epoch: u64,
    /// The sequence and timestamp of the last result.
    pub(super) last: (u64, u64),
    /// How far each source is counted in `windows`.
    #[serde(with = "pairs")]
    pub(super) positions: std::collections::BTreeMap<Source, u64>,
    pub(super) windows: Aggregator,
    pub(super) due: Vec<Due>,
    /// A time that had passed when it was written; 0 if that is not known.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(super) time: u64,
    /// There was no file, so nothing was ever exported under `epoch`.
    #[serde(skip)]
    is_new: bool,
}

fn is_zero(time: &u64) -> bool {
    *time == 0
}

/// JSON has only strings for keys.
mod pairs {
    use std::collections::BTreeMap;

    use super::*;

    pub(super) fn serialize<S: serde::Serializer>(
        map: &BTreeMap<Source, u64>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_seq(map)
    }

    pub(super) fn deserialize<'de, D: serde::Deserializer<'de>>(
        from: D,
    ) -> Result<BTreeMap<Source, u64>, D::Error> {
        Vec::<(Source, u64)>::deserialize(from).map(BTreeMap::from_iter)
    }
}

impl Checkpoint {
    /// A fresh one if there is no file. Blocks.
    pub(super) fn read(path: &Path) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self {
                    format: FORMAT,
                    epoch: mesh_log::now(),
                    last: (0, 0),
                    positions: Default::default(),
                    windows: Aggregator::default(),
                    due: Vec::new(),
                    time: 0,
                    is_new: true,
                });
            }
            other => other.map_err(|error| format!("{path:?}: {error}"))?,
        };
        let damaged = |error| {
            format!(
                "{path:?} is damaged ({error}); remove it to aggregate all stored readings again"
            )
        };
        match serde_json::from_slice::<Head>(&bytes).map_err(damaged)?.format {
            FORMAT => serde_json::from_slice(&bytes).map_err(damaged),
            format => {
                Err(format!("{path:?} has format {format}, from a newer release; run that release"))
            }
        }
    }

    /// Numbers further results from the time `now`. The file may be from a backup, and readers would
    /// pass over results with the sequences that were used after that.
    pub(super) fn start_run(&mut self, now: u64) {
        if !self.is_new {
            self.last.0 = self.last.0.max(now);
        }
    }

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    /// Blocks.
    pub(super) fn write(path: &Path, encoded: &[u8]) -> io::Result<()> {
        let (folder, draft) = (path.parent().unwrap_or(path), path.with_extension("new"));
        fs::create_dir_all(folder)?;
        let mut file = fs::File::create(&draft)?;
        file.write_all(encoded)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        crate::audit::sync_dir(folder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_written_and_a_newer_one_is_refused() {
        let stored = format!(
            r#"{{"format":1,"epoch":2,"last":[3,4],"positions":[[{{"origin":"{}","epoch":5}},6]],"windows":[1,7,[],[]],"due":[{{"sequence":3,"timestamp":4,"topic":"t","payload":"{{}}"}}]}}"#,
            "07".repeat(32)
        );
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("route.json");
        Checkpoint::write(&path, stored.as_bytes()).unwrap();
        assert_eq!(Checkpoint::read(&path).unwrap().encode().unwrap(), stored.as_bytes());

        Checkpoint::write(&path, br#"{"format":2}"#).unwrap();
        assert!(Checkpoint::read(&path).unwrap_err().contains("format 2, from a newer release"));
    }
}

//! An aggregating route's state on disk.

use std::io;
use std::path::Path;

use mesh_gateway::Aggregator;
use mesh_log::Source;
use mesh_rt::{Durability, replace_file};
use mesh_wire::Topic;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// A result that has been given its sequence, and may not be in the export log yet.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct PendingResult {
    pub(super) sequence: u64,
    pub(super) timestamp: u64,
    pub(super) topic: Topic,
    pub(super) payload: String,
}

/// A route's open windows, and how far it has read. A checkpoint is written before its results are
/// exported, so a restart neither repeats nor loses a result.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    format: u32,
    /// The epoch of the source that the results appear under.
    pub(super) epoch: u64,
    /// The sequence and timestamp of the last result.
    pub(super) last: (u64, u64),
    /// For each source, the sequence through which its readings are counted in `windows`.
    #[serde(with = "pairs")]
    pub(super) positions: std::collections::BTreeMap<Source, u64>,
    pub(super) windows: Aggregator,
    /// The results that are still to be exported.
    pub(super) due: Vec<PendingResult>,
    /// A time that had surely passed when the checkpoint was written, or 0 if none is known.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(super) time: u64,
    /// Whether there was no file, in which case nothing has been exported under `epoch`.
    #[serde(skip)]
    is_new: bool,
}

fn is_zero(time: &u64) -> bool {
    *time == 0
}

/// Writes a map as a list of pairs, since a key in JSON must be a string.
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
    /// Reads the checkpoint, or makes an empty one if there is no file. It blocks.
    pub(super) fn read(path: &Path) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let bytes = match mesh_rt::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self {
                    format: FORMAT,
                    epoch: mesh_rt::now_micros(),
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

    /// Makes the sequences of further results start from the time `now`. The file may have been
    /// restored from a backup, and readers would skip a result whose sequence was already used
    /// after that backup.
    pub(super) fn start_run(&mut self, now: u64) {
        if !self.is_new {
            self.last.0 = self.last.0.max(now);
        }
    }

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    /// Replaces the file with an encoded checkpoint. It blocks.
    pub(super) fn write(path: &Path, encoded: &[u8]) -> io::Result<()> {
        mesh_rt::fs::create_folder(path.parent().unwrap_or(path))?;
        replace_file(path, encoded, Durability::Immediate)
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

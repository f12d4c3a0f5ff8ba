//! Each tenant's meter on this node, and the file that carries the counts over a restart.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use mesh_auth::{Meter, MeterSnapshot, Usage};
use mesh_rt::{Durability, replace_file};
use mesh_wire::TenantId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::Error;

const FORMAT: u32 = 1;
/// A crash loses the counts of at most this long, so they may be too low and never too high.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    tenants: T,
}

/// The file's path, and the usage that was last written to it.
type Saved = (PathBuf, Vec<(TenantId, Usage)>);

/// The tenants' meters. Only a CA or a token issuer can name a tenant, so a client cannot make the table
/// grow.
pub(crate) struct Meters {
    meters: Mutex<BTreeMap<TenantId, Arc<Meter>>>,
    saved: Option<Arc<Mutex<Saved>>>,
}

impl Meters {
    pub(super) fn open(dir: Option<&Path>) -> Result<Self, Error> {
        let Some(path) = dir.map(|dir| dir.join("usage.json")) else {
            return Ok(Self { meters: Mutex::default(), saved: None });
        };
        let tenants =
            read(&path).map_err(|cause| Error::Config(format!("cannot use {path:?}: {cause}")))?;
        let meters = tenants
            .into_iter()
            .map(|(tenant, snapshot)| (tenant, Arc::new(Meter::restore(snapshot))));
        let meters = Self { meters: Mutex::new(meters.collect()), saved: None };
        Ok(Self { saved: Some(Arc::new(Mutex::new((path, meters.usage())))), ..meters })
    }

    /// The tenant's meter, and whether it is new.
    pub(super) fn of(&self, tenant: &TenantId) -> (Arc<Meter>, bool) {
        let mut meters = self.meters.lock();
        let is_new = !meters.contains_key(tenant);
        (meters.entry(tenant.clone()).or_default().clone(), is_new)
    }

    /// Shows `look` the tenants that have a meter. None is added meanwhile.
    pub(super) fn with_tenants(&self, look: impl FnOnce(&mut dyn Iterator<Item = &TenantId>)) {
        look(&mut self.meters.lock().keys());
    }

    pub(crate) fn usage(&self) -> Vec<(TenantId, Usage)> {
        self.meters.lock().iter().map(|(tenant, meter)| (tenant.clone(), meter.usage())).collect()
    }

    pub(crate) async fn keep_saved(&self) {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            self.save().await;
        }
    }

    pub(crate) async fn save(&self) {
        let meters = self.meters.lock().clone();
        let Some(saved) = self.saved.clone().filter(|_| !meters.is_empty()) else { return };
        let save = move || {
            // Held throughout, so that a later save cannot be overtaken by this one.
            let (path, saved) = &mut *saved.lock();
            let usage: Vec<_> =
                meters.iter().map(|(tenant, meter)| (tenant.clone(), meter.usage())).collect();
            if usage != *saved {
                match write(
                    path,
                    meters.iter().map(|(tenant, meter)| (tenant, meter.snapshot())).collect(),
                ) {
                    Ok(()) => *saved = usage,
                    Err(error) => {
                        tracing::warn!("cannot store tenants' usage in {path:?}: {error}");
                    }
                }
            }
        };
        // This fails only if the runtime is shutting down, and leaving the realm must then go on.
        let _ = tokio::task::spawn_blocking(save).await;
    }
}

fn read(path: &Path) -> io::Result<BTreeMap<TenantId, MeterSnapshot>> {
    let bytes = match mesh_rt::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeMap::new()),
        other => other?,
    };
    let damaged = |error| {
        io::Error::other(format!(
            "it is damaged ({error}); restore it, or remove it to count from zero"
        ))
    };
    match serde_json::from_slice::<Stored<serde::de::IgnoredAny>>(&bytes).map_err(damaged)?.format {
        FORMAT => Ok(serde_json::from_slice::<Stored<_>>(&bytes).map_err(damaged)?.tenants),
        format => Err(io::Error::other(format!(
            "it has format {format}, from a newer release; run that release"
        ))),
    }
}

fn write(path: &Path, tenants: BTreeMap<&TenantId, MeterSnapshot>) -> io::Result<()> {
    replace_file(
        path,
        &serde_json::to_vec(&Stored { format: FORMAT, tenants })?,
        Durability::Eventual,
    )
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn format_1_is_read_and_written_and_a_newer_one_is_refused() {
        const STORED: &str = r#"{"format":1,"tenants":{"t":{"usage":{"messages":1,"bytes":2,"calls":3,"refused":4,"topics":1},"topics":["t.x"]}}}"#;
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("usage.json");
        fs::write(&path, STORED).unwrap();
        let tenants = read(&path).unwrap();
        write(&path, tenants.iter().map(|(id, meter)| (id, meter.clone())).collect()).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), STORED);
        assert_eq!(Meters::open(Some(dir.path())).unwrap().usage()[0].1.calls, 3);

        fs::write(&path, r#"{"format":2,"tenants":[]}"#).unwrap();
        assert!(read(&path).unwrap_err().to_string().contains("format 2, from a newer release"));
    }
}

//! Appends records that already have their sequences.

use mesh_log::{Log, Mark, Record};

/// Stores copies and waits for the sync.
pub(crate) async fn store_copies(
    log: &Log,
    records: &[Record],
    mark: Option<Mark>,
) -> Result<(), mesh_log::Error> {
    loop {
        match log.append_copies(records.to_vec(), mark.clone()) {
            Err(mesh_log::Error::QueueFull) => log.room().await,
            queued => return queued?.await.map(drop),
        }
    }
}

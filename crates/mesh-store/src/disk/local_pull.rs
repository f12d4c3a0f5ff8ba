//! Reads one of this node's logs from async code.

use mesh_log::{Log, Source};
use mesh_rt::blocking;

use crate::disk::reader::Reader;
use crate::wire::protocol::{Batch, Pull, TransferError};

/// Reads one of this node's logs, off the runtime's threads.
pub(crate) struct LocalPull {
    log: Log,
    source: Source,
    /// `None` while a blocking task has the reader.
    reader: Option<Reader>,
    reading: Option<tokio::task::JoinHandle<(Reader, Result<Batch, TransferError>)>>,
    at_end: bool,
}

impl LocalPull {
    pub(crate) async fn open(log: &Log, pull: Pull) -> Result<Self, TransferError> {
        let (source, read) = (pull.source, log.clone());
        let reader = blocking(move || Reader::open(read, pull)).await?;
        Ok(Self { log: log.clone(), source, reader: Some(reader), reading: None, at_end: false })
    }

    /// After a batch that reached the end, waits for more.
    pub(crate) async fn ready(&self) -> Result<(), TransferError> {
        if let Some(reader) = self.reader.as_ref().filter(|_| self.at_end) {
            self.log.wait_past(self.source, reader.position()).await?;
        }
        Ok(())
    }

    /// The next batch, once there is one. Safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<Batch, TransferError> {
        self.ready().await?;
        if let Some(mut reader) = self.reader.take() {
            self.reading = Some(tokio::task::spawn_blocking(move || {
                let batch = reader.next();
                (reader, batch)
            }));
        }
        let read = self.reading.as_mut().ok_or(TransferError::Silent)?.await;
        self.reading = None;
        let (reader, batch) = read.map_err(|_| TransferError::Silent)?;
        (self.reader, self.at_end) = (Some(reader), batch.as_ref().is_ok_and(|batch| batch.end));
        batch
    }
}

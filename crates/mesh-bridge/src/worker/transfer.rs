//! The description of one thing that crosses.

use mesh_gateway::{Crossing, Name};
use mesh_log::Record;

/// What the audit trail and the rate limit need to know of one event, call or reply that crosses.
pub(crate) struct Transfer<'a> {
    /// The name on the near side.
    pub(crate) original: &'a Name,
    /// The name on the far side.
    pub(crate) name: &'a Name,
    /// The sequence of a stored event, and 0 for anything else.
    pub(crate) sequence: u64,
    pub(crate) payload: &'a [u8],
    /// The bytes that are charged to the rate limit.
    pub(crate) size: usize,
}

impl<'a> Transfer<'a> {
    pub(crate) fn of_record(original: &'a Name, name: &'a Name, record: &'a Record) -> Self {
        let size = record.headers.encoded_len()
            + record.payload.len()
            + record.key.as_ref().map_or(0, |key| key.len());
        Self { original, name, sequence: record.sequence, payload: &record.payload, size }
    }

    pub(crate) fn new(crossing: &'a Crossing, payload: &'a [u8]) -> Self {
        Self {
            original: crossing.original(),
            name: crossing.name(),
            sequence: 0,
            payload,
            size: payload.len(),
        }
    }
}

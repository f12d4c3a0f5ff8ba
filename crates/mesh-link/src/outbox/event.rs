//! An event on its way into the queues.

use bytes::Bytes;
use mesh_wire::{Headers, Topic};

/// An event to send. It is borrowed, so that one event serves any number of peers.
#[derive(Debug, Clone, Copy)]
pub struct OutgoingEvent<'a> {
    pub(super) topic: &'a Topic,
    pub(super) sequence: u64,
    pub(super) timestamp: u64,
    pub(super) headers: &'a Headers,
    pub(super) payload: &'a Bytes,
}

impl<'a> OutgoingEvent<'a> {
    /// Makes an event. `sequence` is its number at the node that publishes it, and `timestamp` is
    /// in microseconds since 1970.
    #[inline]
    pub fn new(
        topic: &'a Topic,
        sequence: u64,
        timestamp: u64,
        headers: &'a Headers,
        payload: &'a Bytes,
    ) -> Self {
        Self { topic, sequence, timestamp, headers, payload }
    }
}

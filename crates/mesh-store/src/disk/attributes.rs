//! What this crate keeps in a record's attributes, and the conversions between records and events.

use std::sync::Arc;

use bytes::Bytes;
use mesh_event::Event;
use mesh_event::delivery::{EventSubject, MetadataCache, Stamp};
use mesh_log::Record;
use mesh_wire::codec;

/// The attributes of a *stub*. A replica keeps a stub in place of an event that was published without
/// replicas.
pub(crate) const STUB: &[u8] = &[0];
/// The first byte of an event's attributes. A [`Stamp`] follows, and later releases may append more.
const STAMPED: u8 = 1;

pub(crate) fn of_stamp(stamp: &Stamp) -> Bytes {
    codec::encode(&(STAMPED, stamp))
}

/// Makes the event that `record` stands for. `lane` is the id of the listener that gets it.
#[inline]
pub(crate) fn event_of(
    record: Record,
    subject: Arc<EventSubject>,
    lane: u64,
    extras: &mut MetadataCache,
) -> Event {
    let stamp = match record.attributes.as_deref() {
        Some([STAMPED, stamp @ ..]) => codec::decode(stamp).ok(),
        _ => None,
    };
    let key = record.key.as_deref().map(Bytes::copy_from_slice);
    let mut event =
        Event::new(subject, record.sequence, record.timestamp, record.headers, record.payload);
    event.subscription_id = lane;
    event.with_stored_parts(Some(record.offset), key, stamp, extras)
}

/// Turns a stored event back into a record of `source`. Returns `None` for an event that is not stored.
pub fn record_of(event: &Event, source: mesh_log::Source) -> Option<Record> {
    let mut record = Record::new(
        source,
        event.sequence,
        event.wire().clone(),
        event.offset?,
        event.timestamp,
        event.payload.clone(),
    );
    (record.headers, record.key, record.attributes) =
        (event.headers.clone(), event.key().cloned(), event.stamp().as_ref().map(of_stamp));
    Some(record)
}

/// Returns the attributes that `record` gets in another realm. Only its stamp is kept, with the producer's
/// id mapped by `producer`.
pub fn restamp(record: &Record, producer: impl FnOnce(u64) -> u64) -> Option<Bytes> {
    let [STAMPED, stamp @ ..] = record.attributes.as_deref()? else { return None };
    let stamp: Stamp = codec::decode(stamp).ok()?;
    Some(of_stamp(&Stamp { producer: producer(stamp.producer), ..stamp }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_keeps_its_stored_bytes() {
        let stamp = Stamp { producer: 7, connection: 2, sequence: 300, in_flight: 4, retry: true };
        assert_eq!(of_stamp(&stamp), [1, 7, 2, 251, 44, 1, 4, 1][..]);
    }
}

//! The body of a call that sends messages to a queue, in a form in which a gateway can find each
//! payload.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_wire::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Builds a body from a `head` and payloads, such that [`unpack`] can return the payloads without
/// copying.
///
/// The body is the byte `format`, a 32-bit length, the encoded sizes of the payloads and `head` (which
/// together have that length), and then the payloads.
pub fn pack<'a>(
    format: u8,
    head: &impl Serialize,
    payloads: impl Iterator<Item = &'a Bytes> + Clone,
) -> Bytes {
    let sizes: Vec<_> = payloads.clone().map(Bytes::len).collect();
    let head = codec::encode(&(&sizes, head));
    let mut body = BytesMut::with_capacity(5 + head.len() + sizes.iter().sum::<usize>());
    body.put_u8(format);
    body.put_u32_le(head.len() as u32);
    body.put_slice(&head);
    payloads.for_each(|payload| body.put_slice(payload));
    body.freeze()
}

/// Reverses [`pack`]. Returns `None` for another format, or a body that is too long or too short.
pub fn unpack<T: DeserializeOwned>(format: u8, mut body: Bytes) -> Option<(T, Vec<Bytes>)> {
    body.try_get_u8().ok().filter(|found| *found == format)?;
    let len = body.try_get_u32_le().ok()? as usize;
    let mut take = |len: usize| (len <= body.len()).then(|| body.split_to(len));
    let (sizes, head): (Vec<usize>, T) = codec::decode(&take(len)?).ok()?;
    let payloads = sizes.into_iter().map(take).collect::<Option<_>>()?;
    body.is_empty().then_some((head, payloads))
}

/// One message of a [`QueueBatch`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BatchEntry {
    /// The message's number at its sender, which rises from each message to the next.
    pub sequence: u64,
    /// Whether the next entry was sent together with this one, so that a queue takes both or neither.
    pub more: bool,
    /// The message's payload.
    pub payload: Bytes,
}

/// The body of a call that sends messages to a queue. An empty batch only asks whether the queue can be
/// reached.
///
/// Its fields, and those of its entries, are those of a wire format, and will not change.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct QueueBatch {
    /// The secret id of the sending outbox, by which the queue recognises duplicates.
    pub sender: Option<[u8; 16]>,
    /// A token for the only node that may accept the batch, if it is bound to one.
    pub host: Option<[u8; 16]>,
    /// The messages, in order.
    pub entries: Vec<BatchEntry>,
}

impl QueueBatch {
    const FORMAT: u8 = 1;

    /// Encodes the batch as the body of a call.
    pub fn encode(&self) -> Bytes {
        let heads: Vec<_> = self.entries.iter().map(|entry| (entry.sequence, entry.more)).collect();
        pack(
            Self::FORMAT,
            &(self.sender, self.host, heads),
            self.entries.iter().map(|entry| &entry.payload),
        )
    }

    /// Decodes a body that [`encode`](Self::encode) wrote. Returns `None` for any other.
    pub fn decode(body: Bytes) -> Option<Self> {
        let ((sender, host, heads), payloads): ((_, _, Vec<_>), _) = unpack(Self::FORMAT, body)?;
        let entry = |((sequence, more), payload)| BatchEntry { sequence, more, payload };
        (heads.len() == payloads.len()).then(|| Self {
            sender,
            host,
            entries: heads.into_iter().zip(payloads).map(entry).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_keeps_its_bytes_and_one_of_another_length_is_refused() {
        let entry = |sequence, more, payload: &'static str| BatchEntry {
            sequence,
            more,
            payload: payload.into(),
        };
        let batch = QueueBatch {
            sender: Some([9; 16]),
            host: None,
            entries: vec![entry(7, true, "ab"), entry(8, false, "")],
        };
        let bytes = batch.encode();
        assert_eq!(
            bytes,
            [&[1, 26, 0, 0, 0, 2, 2, 0, 1][..], &[9; 16], &[0, 2, 7, 1, 8, 0], b"ab"].concat()
        );
        assert_eq!(QueueBatch::decode(bytes.clone()), Some(batch));
        assert!((0..bytes.len()).all(|len| QueueBatch::decode(bytes.slice(..len)).is_none()));
        assert_eq!(QueueBatch::decode([&bytes[..], b"x"].concat().into()), None);
    }
}

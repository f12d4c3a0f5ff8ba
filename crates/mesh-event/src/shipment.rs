//! Messages on their way to a queue, in a form in which a gateway can find each payload.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_wire::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A body is `format`, the length of what describes the payloads, that, and the payloads.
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

/// Undoes [`pack`]. `None` for another format, or a body with a byte too many or too few.
pub fn unpack<T: DeserializeOwned>(format: u8, mut body: Bytes) -> Option<(T, Vec<Bytes>)> {
    body.try_get_u8().ok().filter(|found| *found == format)?;
    let len = body.try_get_u32_le().ok()? as usize;
    let mut take = |len: usize| (len <= body.len()).then(|| body.split_to(len));
    let (sizes, head): (Vec<usize>, T) = codec::decode(&take(len)?).ok()?;
    let payloads = sizes.into_iter().map(take).collect::<Option<_>>()?;
    body.is_empty().then_some((head, payloads))
}

/// One message of a [`Shipment`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parcel {
    /// Rises from one of a sender's messages to the next.
    pub sequence: u64,
    /// Whether the next was sent with it, so that a queue takes both or neither.
    pub more: bool,
    /// What was sent.
    pub payload: Bytes,
}

/// The body of a call that sends to a queue. With no parcels it only asks whether the way is open.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Shipment {
    /// The secret of an outbox, by which the queue knows repeats.
    pub sender: Option<[u8; 16]>,
    /// Stands for the one node that may take it.
    pub host: Option<[u8; 16]>,
    /// In order.
    pub parcels: Vec<Parcel>,
}

impl Shipment {
    const FORMAT: u8 = 1;

    /// Its bytes.
    pub fn encode(&self) -> Bytes {
        let heads: Vec<_> =
            self.parcels.iter().map(|parcel| (parcel.sequence, parcel.more)).collect();
        pack(
            Self::FORMAT,
            &(self.sender, self.host, heads),
            self.parcels.iter().map(|parcel| &parcel.payload),
        )
    }

    /// `None` for any other body.
    pub fn decode(body: Bytes) -> Option<Self> {
        let ((sender, host, heads), payloads): ((_, _, Vec<_>), _) = unpack(Self::FORMAT, body)?;
        let parcel = |((sequence, more), payload)| Parcel { sequence, more, payload };
        (heads.len() == payloads.len()).then(|| Self {
            sender,
            host,
            parcels: heads.into_iter().zip(payloads).map(parcel).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shipment_keeps_its_bytes_and_one_of_another_length_is_refused() {
        let parcel = |sequence, more, payload: &'static str| Parcel {
            sequence,
            more,
            payload: payload.into(),
        };
        let shipment = Shipment {
            sender: Some([9; 16]),
            host: None,
            parcels: vec![parcel(7, true, "ab"), parcel(8, false, "")],
        };
        let bytes = shipment.encode();
        assert_eq!(
            bytes,
            [&[1, 26, 0, 0, 0, 2, 2, 0, 1][..], &[9; 16], &[0, 2, 7, 1, 8, 0], b"ab"].concat()
        );
        assert_eq!(Shipment::decode(bytes.clone()), Some(shipment));
        assert!((0..bytes.len()).all(|len| Shipment::decode(bytes.slice(..len)).is_none()));
        assert_eq!(Shipment::decode([&bytes[..], b"x"].concat().into()), None);
    }
}

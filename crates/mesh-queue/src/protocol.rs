//! The bodies of calls to a queue, and of its replies. A send is a [`QueueBatch`](mesh_event::encoding::QueueBatch).

use std::time::Duration;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::encoding::{pack, seal, unpack, unseal};
use mesh_event::{Fault, QueueOptions, QueueStatus};
use mesh_wire::{NodeId, Topic};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::entry::Secret;
use crate::ledger::Lease;

/// The first byte of an operation, of a reply, and of a receipt. That of a shipment is 1.
const OPERATION: u8 = 2;
const REPLY: u8 = 3;
const RECEIPT: u8 = 160;

/// The most messages or receipts in one operation.
pub(crate) const MAX_BATCH: usize = 1000;
/// The longest that a receive waits.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(60);
/// The part of a call's body that is kept for what describes it. Each message takes 64 bytes more.
pub(crate) const FRAMING: usize = 192;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Operation {
    /// Answered with whether the queue is new.
    Declare(QueueOptions),
    Delete,
    /// Answered with a [`Holdings`].
    Status,
    /// Answered with a [`Deliveries`], and the payloads.
    Receive {
        max: u32,
        wait: Duration,
        ticket: Secret,
    },
    /// The receive with this ticket has no caller any more.
    Abandon(Secret),
    /// Answered with how many leases counted.
    Settle(Verdict, Vec<Lease>),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Ack,
    Nack(Duration),
    Extend(Duration),
}

impl Operation {
    pub(crate) fn action(&self) -> Action {
        if matches!(self, Self::Declare(_) | Self::Delete) {
            Action::Register
        } else {
            Action::Subscribe
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        pack(OPERATION, self, [].iter())
    }

    pub(crate) fn decode(body: Bytes) -> Option<Self> {
        Some(unpack(OPERATION, body)?.0)
    }
}

/// The answer to a shipment.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Landing {
    /// Who answers. If the shipment was for another, nothing was taken.
    pub(crate) host: [u8; 16],
    /// The queue has had its parcels up to this sequence.
    pub(crate) through: u64,
}

/// The answer to a receive.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Deliveries {
    /// Each message's lease, and how often it has been delivered.
    pub(crate) taken: Vec<(Lease, u32)>,
    /// For how long the messages are hidden. The answer of an older node ends before this field.
    pub(crate) lease: Option<Duration>,
}

impl Deliveries {
    pub(crate) fn read(body: Bytes) -> Result<(Self, Vec<Bytes>), Error> {
        read_reply(body.clone()).or_else(|_| {
            read_reply(body).map(|(taken, payloads)| (Self { taken, lease: None }, payloads))
        })
    }
}

/// What one node holds of a queue.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Holdings {
    pub(crate) ready: u64,
    pub(crate) in_flight: u64,
    pub(crate) bytes: u64,
    /// Last, as in a `Declare`, so that a reader can pass over options that are newer than it.
    pub(crate) options: QueueOptions,
}

impl From<QueueStatus> for Holdings {
    fn from(QueueStatus { ready, in_flight, bytes, options, .. }: QueueStatus) -> Self {
        Self { ready, in_flight, bytes, options }
    }
}

/// Stands for `node` as a holder of `queue`, without telling other realms its id.
pub(crate) fn host_tag(node: &NodeId, queue: &Topic) -> [u8; 16] {
    let input = [node.as_bytes(), queue.as_str().as_bytes()].concat();
    blake3::derive_key("mesh 2026 queue host", &input).as_chunks().0[0]
}

pub(crate) fn reply(head: &impl Serialize, payloads: &[Bytes]) -> Bytes {
    pack(REPLY, head, payloads.iter())
}

pub(crate) fn read_reply<T: DeserializeOwned>(body: Bytes) -> Result<(T, Vec<Bytes>), Error> {
    let unread = || {
        Fault::new(
            "storage_failed",
            "the queue's node answered in a form that this release does not know; upgrade",
        )
    };
    unpack(REPLY, body).ok_or_else(|| Error::Realm(unread().into()))
}

pub(crate) fn receipt(node: NodeId, lease: Lease) -> String {
    seal(RECEIPT, &(node, lease))
}

pub(crate) fn read_receipt(text: &str) -> Result<(NodeId, Lease), Error> {
    unseal(RECEIPT, text)
        .map_err(|_| Error::Invalid("a receipt is damaged; pass it just as the receive gave it"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_keep_their_bytes() {
        let (second, secret) = (Duration::from_secs(1), [7; 16]);
        let cases = [
            (Operation::Declare(QueueOptions::new().max_deliveries(3)), vec![0, 0, 1, 3, 0, 0, 0]),
            (Operation::Delete, vec![1]),
            (Operation::Status, vec![2]),
            (
                Operation::Receive { max: 9, wait: second, ticket: secret },
                [&[3, 9, 1, 0][..], &secret].concat(),
            ),
            (Operation::Abandon(secret), [&[4][..], &secret].concat()),
            (
                Operation::Settle(Verdict::Extend(second), vec![Lease { id: 8, token: secret }]),
                [&[5, 2, 1, 0, 1, 8][..], &secret].concat(),
            ),
        ];
        for (operation, bytes) in cases {
            assert_eq!(
                operation.encode(),
                [&[2, bytes.len() as u8 + 1, 0, 0, 0, 0][..], &bytes].concat()
            );
            assert_eq!(Operation::decode(operation.encode()), Some(operation));
        }
    }

    #[test]
    fn holdings_keep_their_bytes_and_may_be_followed_by_more() {
        let options = QueueOptions::new().max_deliveries(3);
        let holdings = Holdings { ready: 7, in_flight: 8, bytes: 9, options };
        assert_eq!(format!("{:x}", reply(&holdings, &[])), "030a00000000070809000103000000");
        let (read, _) = read_reply::<Holdings>(reply(&(holdings, Some(1)), &[])).unwrap();
        assert_eq!((read.bytes, read.options), (9, options));
    }

    #[test]
    fn old_and_new_nodes_read_each_others_deliveries() {
        let taken = vec![(Lease { id: 8, token: [7; 16] }, 2)];
        let new = Deliveries { taken: taken.clone(), lease: Some(Duration::from_secs(3)) };
        assert_eq!(Deliveries::read(reply(&new, &[])).unwrap().0, new);
        assert_eq!(read_reply::<Vec<(Lease, u32)>>(reply(&new, &[])).unwrap().0, taken);
        let (old, _) = Deliveries::read(reply(&taken, &[])).unwrap();
        assert_eq!(old, Deliveries { taken, lease: None });
    }

    #[test]
    fn receipts_and_landings_keep_their_bytes() {
        let (node, lease) = (NodeId::from_bytes([1; 32]), Lease { id: 8, token: [7; 16] });
        let landing = Landing { host: host_tag(&node, &"q".parse().unwrap()), through: 9 };
        assert_eq!(read_receipt(&receipt(node, lease)).unwrap(), (node, lease));
        assert_eq!(
            format!("{} {:x}", receipt(node, lease), reply(&landing, &[])),
            "oAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBCAcHBwcHBwcHBwcHBwcHBwczM_By 03120000000000b041748cda7097e28d07d728356aa709"
        );
    }
}

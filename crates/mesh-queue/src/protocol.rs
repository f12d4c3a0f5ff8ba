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

/// The first byte of a command, of a reply, and of a receipt. The first byte of a send is 1.
const COMMAND: u8 = 2;
const REPLY: u8 = 3;
const RECEIPT: u8 = 160;

/// The most messages or receipts in one operation.
pub(crate) const MAX_BATCH: usize = 1000;
/// The longest that a receive waits.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(60);
/// The bytes of a call's body that are reserved for its head. Each message takes 64 bytes on top of
/// its payload.
pub(crate) const FRAMING: usize = 192;

/// One delivery of a message: the message's id, and a secret that only this delivery's consumer
/// has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) id: u64,
    pub(crate) token: Secret,
}

/// Each call to a queue other than a send. The order of the variants is the wire format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Creates or changes the queue. The reply says whether it is new.
    Declare(QueueOptions),
    Delete,
    /// The reply is a [`StatusReply`].
    Status,
    /// The reply is a [`ReceiveReply`], followed by the payloads.
    Receive {
        max: u32,
        wait: Duration,
        ticket: Secret,
    },
    /// Says that the caller of the receive with this ticket has gone, so its messages must be
    /// released.
    Abandon(Secret),
    /// The reply says how many of the leases were valid.
    Settle(Settlement, Vec<Lease>),
}

/// What a consumer does with the messages that it has leased.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Settlement {
    Ack,
    Nack(Duration),
    Extend(Duration),
}

impl Command {
    /// The right that a caller needs for this.
    pub(crate) fn action(&self) -> Action {
        if matches!(self, Self::Declare(_) | Self::Delete) {
            Action::Register
        } else {
            Action::Subscribe
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        pack(COMMAND, self, [].iter())
    }

    pub(crate) fn decode(body: Bytes) -> Option<Self> {
        Some(unpack(COMMAND, body)?.0)
    }
}

/// The reply to a batch of sends.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SendReply {
    /// The tag of the node that replies. If the batch was meant for another node, nothing was
    /// taken.
    pub(crate) host: [u8; 16],
    /// The queue has the sender's messages up to this sequence.
    pub(crate) through: u64,
}

/// The reply to a receive.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReceiveReply {
    /// Each message's lease, and how often it has been delivered.
    pub(crate) taken: Vec<(Lease, u32)>,
    /// How long the messages are hidden. The reply of an older node ends before this field.
    pub(crate) lease: Option<Duration>,
}

impl ReceiveReply {
    pub(crate) fn read(body: Bytes) -> Result<(Self, Vec<Bytes>), Error> {
        read_reply(body.clone()).or_else(|_| {
            read_reply(body).map(|(taken, payloads)| (Self { taken, lease: None }, payloads))
        })
    }
}

/// What one node holds of a queue.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StatusReply {
    pub(crate) ready: u64,
    pub(crate) in_flight: u64,
    pub(crate) bytes: u64,
    /// The options come last, as in a `Declare`, so that a reader can skip any that are newer than
    /// it.
    pub(crate) options: QueueOptions,
}

impl From<QueueStatus> for StatusReply {
    fn from(QueueStatus { ready, in_flight, bytes, options, .. }: QueueStatus) -> Self {
        Self { ready, in_flight, bytes, options }
    }
}

/// A tag that identifies `node` as a holder of `queue`, without revealing its id to other realms.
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

/// The text that a consumer gets for a lease at `node`.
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
            (Command::Declare(QueueOptions::new().max_deliveries(3)), vec![0, 0, 1, 3, 0, 0, 0]),
            (Command::Delete, vec![1]),
            (Command::Status, vec![2]),
            (
                Command::Receive { max: 9, wait: second, ticket: secret },
                [&[3, 9, 1, 0][..], &secret].concat(),
            ),
            (Command::Abandon(secret), [&[4][..], &secret].concat()),
            (
                Command::Settle(Settlement::Extend(second), vec![Lease { id: 8, token: secret }]),
                [&[5, 2, 1, 0, 1, 8][..], &secret].concat(),
            ),
        ];
        for (command, bytes) in cases {
            assert_eq!(
                command.encode(),
                [&[2, bytes.len() as u8 + 1, 0, 0, 0, 0][..], &bytes].concat()
            );
            assert_eq!(Command::decode(command.encode()), Some(command));
        }
    }

    #[test]
    fn status_replies_keep_their_bytes_and_may_be_followed_by_more() {
        let options = QueueOptions::new().max_deliveries(3);
        let status = StatusReply { ready: 7, in_flight: 8, bytes: 9, options };
        assert_eq!(format!("{:x}", reply(&status, &[])), "030a00000000070809000103000000");
        let (read, _) = read_reply::<StatusReply>(reply(&(status, Some(1)), &[])).unwrap();
        assert_eq!((read.bytes, read.options), (9, options));
    }

    #[test]
    fn old_and_new_nodes_read_each_others_deliveries() {
        let taken = vec![(Lease { id: 8, token: [7; 16] }, 2)];
        let new = ReceiveReply { taken: taken.clone(), lease: Some(Duration::from_secs(3)) };
        assert_eq!(ReceiveReply::read(reply(&new, &[])).unwrap().0, new);
        assert_eq!(read_reply::<Vec<(Lease, u32)>>(reply(&new, &[])).unwrap().0, taken);
        let (old, _) = ReceiveReply::read(reply(&taken, &[])).unwrap();
        assert_eq!(old, ReceiveReply { taken, lease: None });
    }

    #[test]
    fn receipts_and_send_replies_keep_their_bytes() {
        let (node, lease) = (NodeId::from_bytes([1; 32]), Lease { id: 8, token: [7; 16] });
        let send_reply = SendReply { host: host_tag(&node, &"q".parse().unwrap()), through: 9 };
        assert_eq!(read_receipt(&receipt(node, lease)).unwrap(), (node, lease));
        assert_eq!(
            format!("{} {:x}", receipt(node, lease), reply(&send_reply, &[])),
            "oAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBCAcHBwcHBwcHBwcHBwcHBwczM_By 03120000000000b041748cda7097e28d07d728356aa709"
        );
    }
}

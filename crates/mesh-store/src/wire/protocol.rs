//! The frames that carry stored events on channels, whose two ends have proved who they are.
//!
//! The questions and answers about logs, which travel in envelopes, are in [`super::notice`].

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use mesh_event::delivery::LogKey;
use mesh_link::{ChannelReceiver, ChannelSender, LinkError};
use mesh_log::{Record, Source};
use mesh_wire::{Pattern, WireError, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Opens a channel: a [`Pull`].
pub(crate) const PULL: u8 = 1;
/// Opens a channel with a [`Source`] that the receiver is to keep as a replica. If the sender is not the
/// origin, a flag follows that says whether the origin accepts gateways.
pub(crate) const REPLICATE: u8 = 2;
/// A [`Batch`].
const BATCH: u8 = 3;
/// The sequence through which the receiver of batches has synced them.
pub(crate) const ACK: u8 = 4;
/// The node does not have what was asked for.
pub(crate) const NOT_HELD: u8 = mesh_realm::REFUSED_FRAME;

/// The most patterns in a request.
pub(crate) const MAX_WANTS: usize = 256;
/// The most records in a batch, and the most bytes unless it has only one.
pub(crate) const PAGE_RECORDS: u32 = 4096;
pub(crate) const PAGE_BYTES: usize = 1 << 20;
/// The largest frame other than a batch.
pub(crate) const MAX_REQUEST: usize = 128 << 10;
const MAX_BATCH: usize = Record::MAX_ENCODED + 4 * PAGE_BYTES;
/// The most nodes that hold one event. The ids of the others fit in a log's mark.
pub(crate) const MAX_REPLICAS: u8 = 7;

/// Returns the key under which a cursor keeps its position in `source`.
pub(crate) fn key_of(source: Source) -> LogKey {
    LogKey::new(&source.origin, source.epoch)
}

/// How much of a source a node has. The variants are ordered from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum HolderKind {
    /// The node is the writer, and has everything.
    Origin,
    /// The node has the events that were published with replicas, and stubs where the others were.
    Replica,
    /// The node has only the events that its own subscribers wanted.
    Partial,
}

/// What one node has of one source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    /// The log.
    pub(crate) source: Source,
    /// What kind of copy the node has.
    pub(crate) kind: HolderKind,
    /// The last sequence.
    pub(crate) through: u64,
}

/// The events that match `pattern`, past both a sequence and a time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    /// The topics.
    pub pattern: Pattern,
    /// Only events after this sequence are wanted.
    pub after: u64,
    /// Only events stamped after this time are wanted, in microseconds since the Unix epoch.
    pub since: u64,
}

/// A request for events of one source.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pull {
    /// The log.
    pub source: Source,
    /// Which of the holder's logs to read.
    pub(crate) kind: HolderKind,
    /// An event is sent if any of these asks for it.
    pub wants: Vec<Want>,
    /// The first offset to send. It applies only if there is a single want, for a single topic.
    pub offset: Option<u64>,
    /// The last sequence.
    pub until: u64,
    /// The most records in a batch.
    pub limit: u32,
    /// Whether the origin goes on sending as it gets more. Otherwise one batch is the answer.
    pub follow: bool,
    /// The origin will give out no new sequence up to this one, so a reader may stand there although
    /// the log does not go so far. The origin sets it.
    #[serde(skip)]
    pub(crate) used_through: u64,
}

impl Want {
    /// All events after the sequence `after`.
    pub(crate) fn everything(after: u64) -> Vec<Self> {
        everything().into_iter().map(|pattern| Self { pattern, after, since: 0 }).collect()
    }
}

/// Patterns that match every topic of a node's log.
pub(crate) fn everything() -> Vec<Pattern> {
    Pattern::new("**").into_iter().collect()
}

impl Pull {
    /// The sequence after which it wants anything.
    pub(crate) fn after(&self) -> u64 {
        self.wants.iter().map(|want| want.after).min().unwrap_or(0)
    }

    /// Makes a request for one batch of what `wants` ask for.
    pub fn of(source: Source, wants: Vec<Want>) -> Self {
        Self::new(source, HolderKind::Origin, condense(wants))
    }

    pub(crate) fn new(source: Source, kind: HolderKind, wants: Vec<Want>) -> Self {
        Self {
            source,
            kind,
            wants,
            offset: None,
            until: u64::MAX,
            limit: PAGE_RECORDS,
            follow: false,
            used_through: 0,
        }
    }
}

/// Widens patterns until there are at most [`MAX_WANTS`], merging those that become equal.
pub(crate) fn condense(mut wants: Vec<Want>) -> Vec<Want> {
    for depth in [usize::MAX, 3, 2, 1, 0] {
        for want in wants.iter_mut().filter(|want| want.pattern.segments().count() > depth) {
            // No wildcard stands for a reserved segment.
            let depth = depth.max(mesh_wire::scoped::is_reserved(want.pattern.as_str()).into());
            let kept =
                want.pattern.segments().take(depth).chain(["**"]).collect::<Vec<_>>().join(".");
            // One that would grow too long waits for the next round.
            want.pattern = Pattern::new(&kept).unwrap_or(want.pattern.clone());
        }
        wants.sort_by(|a, b| a.pattern.cmp(&b.pattern));
        wants.dedup_by(|other, kept| {
            let same = other.pattern == kept.pattern;
            if same {
                (kept.after, kept.since) =
                    (kept.after.min(other.after), kept.since.min(other.since));
            }
            same
        });
        if wants.len() <= MAX_WANTS {
            break;
        }
    }
    wants
}

/// Why events are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    /// They were removed.
    Retention,
    /// They cannot be read.
    Damage,
    /// The origin may have them, and this holder does not.
    Elsewhere,
}

/// Sequences among which wanted events are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hole {
    /// Why the events are missing.
    pub loss: Loss,
    /// The first sequence of the range.
    pub first: u64,
    /// The last sequence of the range, inclusive.
    pub last: u64,
}

impl Hole {
    /// How many events it has at most. A hole that spans a restart of its origin also spans sequences
    /// that were never used, so the size of a very wide one says nothing.
    pub fn size(&self) -> Option<u64> {
        Some(self.last.saturating_sub(self.first).saturating_add(1)).filter(|size| *size < 1 << 26)
    }
}

/// The next wanted records of one source, in order.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// All that is wanted up to this sequence is in this batch or an earlier one, or in a hole.
    pub through: u64,
    /// Whether the holder has no more for now.
    pub end: bool,
    /// The holes, ordered by their first sequence.
    pub holes: Vec<Hole>,
    /// The records, ordered by sequence.
    #[serde(skip)]
    pub records: Vec<Record>,
}

impl Batch {
    /// Encodes the batch as the length of its head, the head (every field but the records), and the records.
    pub(crate) fn encode(&self) -> Bytes {
        let head = codec::encode(self);
        let size = self.records.iter().map(|record| record.payload.len() + 128).sum::<usize>();
        let mut out = BytesMut::with_capacity(4 + head.len() + size);
        out.put_u32_le(head.len() as u32);
        out.put_slice(&head);
        self.records.iter().for_each(|record| record.encode(&mut out));
        out.freeze()
    }

    /// Decodes a batch, and refuses it unless its records are of `source` and in order.
    fn decode(mut body: Bytes, source: Source) -> Result<Self, TransferError> {
        let head_len =
            body.try_get_u32_le().ok().map(|len| len as usize).filter(|len| *len <= body.len());
        let mut batch: Self =
            codec::decode(&body.split_to(head_len.ok_or(WireError::Truncated("batch"))?))?;
        while !body.is_empty() {
            let record = Record::decode(&mut body)?;
            let previous = batch.records.last().map_or(0, |record| record.sequence);
            let in_place = previous < record.sequence && record.sequence <= batch.through;
            if record.source != source || !in_place || batch.records.len() >= PAGE_RECORDS as usize
            {
                return Err(WireError::Invalid("order of records").into());
            }
            batch.records.push(record);
        }
        Ok(batch)
    }

    pub(crate) async fn send(&self, sender: &mut ChannelSender) -> Result<(), TransferError> {
        Ok(sender.send(BATCH, self.encode()).await?)
    }

    /// Receives one batch. It also returns the size of the frame, all of which the records keep in memory.
    async fn receive(
        receiver: &mut ChannelReceiver,
        source: Source,
    ) -> Result<(usize, Self), TransferError> {
        let body = expect(receiver, BATCH, MAX_BATCH).await?;
        Ok((body.len(), Self::decode(body, source)?))
    }

    /// The next batch and those that have arrived behind it, so that one sync serves them all. Safe
    /// to cancel.
    pub(crate) async fn receive_all(
        receiver: &mut ChannelReceiver,
        source: Source,
    ) -> Result<Self, TransferError> {
        let (mut bytes, mut batch) = Self::receive(receiver, source).await?;
        while batch.records.len() + batch.holes.len() < 4 * PAGE_RECORDS as usize
            && bytes < 2 * PAGE_BYTES
            && let Some(next) = Self::receive(receiver, source).now_or_never()
        {
            // A channel that has ended says so again at the next call.
            let (size, next) = match next {
                Err(TransferError::Link(_)) => break,
                next => next?,
            };
            bytes += size;
            (batch.through, batch.end) = (next.through, next.end);
            batch.holes.extend(next.holes);
            batch.records.extend(next.records);
        }
        Ok(batch)
    }

    /// Drops the records and holes from `sequence` on.
    pub(crate) fn cut_at(&mut self, sequence: u64) {
        self.records.retain(|record| record.sequence < sequence);
        self.holes.retain(|hole| hole.first < sequence);
        self.holes.iter_mut().for_each(|hole| hole.last = hole.last.min(sequence - 1));
        (self.through, self.end) = (self.through.min(sequence.saturating_sub(1)), false);
    }
}

/// Why a pull, a copy or a purge failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TransferError {
    #[error("the node does not hold that log")]
    NotHeld,
    #[error("the node did not answer")]
    Silent,
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error(transparent)]
    Log(#[from] mesh_log::Error),
}

pub(crate) async fn send_frame(
    sender: &mut ChannelSender,
    kind: u8,
    message: &(impl Serialize + Sync),
) -> Result<(), TransferError> {
    Ok(sender.send(kind, codec::encode(message)).await?)
}

pub(crate) async fn receive_frame<T: DeserializeOwned>(
    receiver: &mut ChannelReceiver,
    kind: u8,
) -> Result<T, TransferError> {
    Ok(codec::decode(&expect(receiver, kind, MAX_REQUEST).await?)?)
}

/// Receives the next frame of type `kind`. Frames of other types are from a later version, and are skipped.
async fn expect(
    receiver: &mut ChannelReceiver,
    kind: u8,
    max_body: usize,
) -> Result<Bytes, TransferError> {
    loop {
        match receiver.recv(max_body).await? {
            (NOT_HELD, _) => return Err(TransferError::NotHeld),
            (found, body) if found == kind => return Ok(body),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use mesh_wire::NodeId;
    use proptest::prelude::*;

    use super::*;

    const SOURCE: Source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };

    fn want(pattern: &str, after: u64, since: u64) -> Want {
        Want { pattern: pattern.parse().unwrap(), after, since }
    }

    #[test]
    fn messages_keep_their_bytes() {
        let source = [&[7; 32][..], &[9]].concat();
        let pull = Pull {
            until: 200,
            limit: 10,
            ..Pull::new(SOURCE, HolderKind::Replica, vec![want("a", 3, 4)])
        };
        assert_eq!(
            codec::encode(&pull),
            [&source[..], &[1, 1, 1, b'a', 3, 4, 0, 200, 10, 0]].concat()
        );

        let holes = vec![Hole { loss: Loss::Elsewhere, first: 2, last: 3 }];
        let batch = Batch { through: 4, end: true, holes, records: Vec::new() };
        assert_eq!(batch.encode(), [6, 0, 0, 0, 4, 1, 1, 2, 2, 3][..]);
    }

    #[test]
    fn a_batch_must_be_of_the_source_asked_for_and_in_order() {
        let batch = |sequences: &[u64]| {
            let record =
                |sequence: &u64| Record::new(SOURCE, *sequence, "t".parse().unwrap(), 0, 1, "x");
            Batch {
                through: 5,
                records: sequences.iter().map(record).collect(),
                ..Batch::default()
            }
        };
        assert_eq!(Batch::decode(batch(&[2, 5]).encode(), SOURCE).unwrap(), batch(&[2, 5]));
        assert!(Batch::decode(batch(&[2]).encode(), Source { epoch: 1, ..SOURCE }).is_err());
        for sequences in [[2, 2], [3, 2], [2, 6]] {
            assert!(Batch::decode(batch(&sequences).encode(), SOURCE).is_err());
        }
    }

    #[test]
    fn many_patterns_condense_to_few_that_ask_for_no_less() {
        let many =
            (0..1000).map(|n| want(&format!("site{}.device{n}.power", n % 2), 10 + n, 2000 - n));
        let condensed = condense(many.chain([want("solo", 1, 1)]).collect());
        assert_eq!(
            condensed,
            [want("site0.**", 10, 1002), want("site1.**", 11, 1001), want("solo", 1, 1)]
        );
        assert_eq!(
            condense((0..300).map(|n| want(&n.to_string(), 1, 1)).collect()),
            [want("**", 1, 1)]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn condensing_loses_no_topic_and_starts_no_later(
            wants in prop::collection::vec((0..40, 0..40, 0..9_u64, 0..9_u64), 200..400),
        ) {
            let topic = |a, b| format!("s{a}.d{b}.x.y");
            let all = wants.iter().map(|&(a, b, after, since)| want(&topic(a, b), after, since));
            let condensed = condense(all.collect());
            prop_assert!(condensed.len() <= MAX_WANTS);
            for (a, b, after, since) in wants {
                let topic = topic(a, b).parse().unwrap();
                let mut early = condensed.iter().filter(|it| it.after <= after && it.since <= since);
                prop_assert!(early.any(|it| it.pattern.matches(&topic)));
            }
        }
    }
}

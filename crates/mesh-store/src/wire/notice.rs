//! The questions and answers that nodes exchange about logs, in envelopes.
//!
//! A message is a [`Notice`], followed by an [`InquiryKind`] and a [`Report`]. A node of protocol 1.0 reads
//! only the notice and skips the rest, so its answers have no report.

use bytes::Bytes;
use mesh_log::Source;
use mesh_realm::clock::ClockOffset;
use mesh_wire::{Pattern, WireError, codec};
use serde::{Deserialize, Serialize};

use crate::wire::protocol::{Holding, everything};
use crate::wire::summary::{Extent, Summary};

/// The most holdings in one notice, and the most of each list in a report.
pub(crate) const MAX_HOLDINGS: usize = 4096;
pub(crate) const MAX_REPORTED: usize = 256;

/// Each question has a random id, and is repeated until it is answered.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Notice {
    Question(u64, Question),
    Answer(u64, Vec<Holding>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Asks for the sources with events that match `patterns` and are stamped after `since`. The receiver
    /// must also stamp all its further events later than `now`.
    Inquiry { patterns: Vec<Pattern>, since: u64, now: u64 },
    /// Lists holdings of the sender that the receiver may want. The answer is empty.
    News(Vec<Holding>),
}

/// What an inquiry is for.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum InquiryKind {
    /// Asks only for the holdings.
    #[default]
    Holdings,
    /// A subscription begins at `since`, so the answer also names the logs whose clocks are behind that
    /// time.
    Start,
    /// The answer also reports what the node remembers of all logs, and how far its replicas go.
    Extents,
    /// The answer covers only these sources, whatever their topics, and reports the node's replicas of them.
    Copies(Vec<Source>),
}

/// What a node says beside its holdings, in an answer or in news.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    /// In an answer: its physical time, and the timestamp that it would give an event. For
    /// [`InquiryKind::Start`] the second is no earlier than any event that it holds.
    pub(crate) time: (u64, u64),
    /// For the derived sources among its holdings: their clocks, measured against its own.
    pub(crate) offsets: Vec<(Source, ClockOffset)>,
    pub(crate) replicas: Vec<ReplicaState>,
    /// In an answer: the extent of the node's own log, and then those of the logs that it remembers.
    pub(crate) extents: Vec<Extent>,
    /// In news: summaries to remember.
    pub(crate) summaries: Vec<Summary>,
    /// In news: events that the receiver's listeners may have gone past.
    pub(crate) passed_over: Option<PassedOver>,
    /// If those events are in a derived log: the topics that they can have.
    pub(crate) late_topics: Vec<Pattern>,
}

/// The events `first..=last` have turned up late, in the sender's log or in one that it exports. Readers that
/// are past `last`, and began earlier than the time `before`, have missed them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PassedOver {
    pub(crate) source: Source,
    pub(crate) last: u64,
    pub(crate) before: u64,
    pub(crate) first: u64,
}

/// How much of a source a replica has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaState {
    pub(crate) source: Source,
    pub(crate) through: u64,
    /// The last sequence that it has removed for lack of room.
    pub(crate) evicted: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) struct NoticeMessage {
    pub(crate) notice: Notice,
    pub(crate) request: InquiryKind,
    /// `None` from a node of protocol 1.0.
    pub(crate) report: Option<Report>,
}

impl NoticeMessage {
    pub(crate) fn encode(&self) -> Bytes {
        match &self.report {
            Some(report) => codec::encode(&(&self.notice, &self.request, report)),
            None => codec::encode(&self.notice),
        }
    }

    pub(crate) fn decode(body: &[u8]) -> Result<Self, WireError> {
        Ok(match codec::decode(body) {
            Ok((notice, request, report)) => Self { notice, request, report: Some(report) },
            Err(_) => {
                Self { notice: codec::decode(body)?, request: InquiryKind::Holdings, report: None }
            }
        })
    }

    /// Whether it says anything of logs. Anyone can send an envelope in another's name, so such a
    /// message is believed only with a signature.
    pub(crate) fn needs_signature(&self) -> bool {
        let holdings = match &self.notice {
            Notice::Answer(_, holdings) | Notice::Question(_, Question::News(holdings)) => {
                holdings.len()
            }
            Notice::Question(..) => 0,
        };
        let says_more =
            |report: &Report| *report != Report { time: report.time, ..Report::default() };
        holdings > 0 || self.report.as_ref().is_some_and(says_more)
    }
}

/// A question about the logs that have events on `patterns` which are stamped after `since`.
#[derive(Debug, Clone)]
pub(crate) struct Inquiry {
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) since: u64,
    pub(crate) request: InquiryKind,
}

impl Inquiry {
    pub(crate) fn new(patterns: &[Pattern], since: u64, request: InquiryKind) -> Self {
        Self { patterns: patterns.to_vec(), since, request }
    }

    /// Asks which of `sources` a node holds. A node of protocol 1.0 answers with all that it holds.
    pub(crate) fn copies_of(sources: Vec<Source>) -> Self {
        Self { patterns: everything(), since: 0, request: InquiryKind::Copies(sources) }
    }
}

/// A node's answer. One of protocol 1.0 gives no report.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Reply {
    pub(crate) holdings: Vec<Holding>,
    pub(crate) report: Option<Report>,
}

#[cfg(test)]
mod tests {
    use mesh_wire::NodeId;

    use super::*;
    use crate::wire::protocol::HolderKind;

    const SOURCE: Source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };

    #[test]
    fn notices_of_protocol_1_0_keep_their_bytes_and_are_read_without_a_report() {
        let source = [&[7; 32][..], &[9]].concat();
        let holding = Holding { source: SOURCE, kind: HolderKind::Partial, through: 5 };
        let inquiry = Question::Inquiry { patterns: vec!["*".parse().unwrap()], since: 6, now: 7 };
        for (notice, bytes) in [
            (Notice::Question(8, inquiry), vec![0, 8, 0, 1, 1, b'*', 6, 7]),
            (
                Notice::Question(8, Question::News(vec![holding])),
                [&[0, 8, 1, 1][..], &source, &[2, 5]].concat(),
            ),
            (Notice::Answer(8, Vec::new()), vec![1, 8, 0]),
        ] {
            let message = NoticeMessage { notice, request: InquiryKind::Holdings, report: None };
            assert_eq!(message.encode(), bytes);
            assert_eq!(NoticeMessage::decode(&bytes).unwrap(), message);
        }
    }

    #[test]
    fn a_request_and_a_report_keep_their_bytes_after_the_notice() {
        let source = [&[7; 32][..], &[9]].concat();
        let report = Report {
            time: (3, 4),
            offsets: vec![(SOURCE, ClockOffset::measured(1, 2, 3))],
            replicas: vec![ReplicaState { source: SOURCE, through: 5, evicted: 2 }],
            passed_over: Some(PassedOver { source: SOURCE, last: 6, before: 7, first: 4 }),
            late_topics: vec!["a".parse().unwrap()],
            ..Report::default()
        };
        let (notice, request) = (Notice::Answer(8, Vec::new()), InquiryKind::Copies(vec![SOURCE]));
        let message = NoticeMessage { notice, request, report: Some(report) };
        let parts: [&[u8]; 9] = [
            &[1, 8, 0, 3, 1],
            &source,
            &[3, 4, 1],
            &source,
            &[1, 2, 1],
            &source,
            &[5, 2, 0, 0, 1],
            &source,
            &[6, 7, 4, 1, 1, b'a'],
        ];
        assert_eq!(message.encode(), parts.concat());
        assert_eq!(NoticeMessage::decode(&parts.concat()).unwrap(), message);
        assert_eq!(codec::decode::<Notice>(&parts.concat()).unwrap(), message.notice);
        assert!(message.needs_signature());
    }
}

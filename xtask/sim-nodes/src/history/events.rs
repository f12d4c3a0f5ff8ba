//! The record of events: who published what, and who read what.

use std::collections::BTreeMap;

use mesh_node::{Event, EventId, Gap, Receipt};

use super::{HostId, Time};

/// The `keep_tombstones` of the compacted topics.
pub(crate) const KEEP_TOMBSTONES: Time = Time::from_secs(5);

/// The field that gateways anonymise.
const SECRET: &str = r#""who":"Ada Example""#;

/// The payload of the event or message `number`. It can be found again among any other bytes.
pub(crate) fn payload(number: usize, padding: usize) -> String {
    format!(r#"{{"mark":"<<{number}>>",{SECRET},"pad":"{}"}}"#, ".".repeat(padding))
}

/// The number of each [payload] in `bytes`, and the bytes that follow it.
fn marks(bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    const START: &[u8] = br#"{"mark":"<<"#;
    memchr::memmem::find_iter(bytes, START).filter_map(|at| {
        let rest = &bytes[at + START.len()..];
        let (digits, rest) =
            rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        Some((str::from_utf8(digits).ok()?.parse().ok()?, rest.strip_prefix(br#">>","#)?))
    })
}

/// The numbers of all [payloads](payload) in `bytes`.
pub(crate) fn marked(bytes: &[u8]) -> impl Iterator<Item = usize> {
    marks(bytes).map(|(number, _)| number)
}

/// The numbers of those that have not been anonymised.
pub(crate) fn marked_with_secret(bytes: &[u8]) -> impl Iterator<Item = usize> {
    marks(bytes).filter(|(_, rest)| rest.starts_with(SECRET.as_bytes())).map(|(number, _)| number)
}

/// Whether `bytes` is a whole payload, in which at most the secret field has been replaced.
fn is_payload(bytes: &[u8]) -> bool {
    let Ok(fields) = serde_json::from_slice::<BTreeMap<&str, &str>>(bytes) else { return false };
    let is_pseudonym =
        |who: &str| who.len() == 32 && who.bytes().all(|byte| byte.is_ascii_hexdigit());
    fields.keys().eq(&["mark", "pad", "who"])
        && fields["pad"].bytes().all(|byte| byte == b'.')
        && (marked_with_secret(bytes).next().is_some() || is_pseudonym(fields["who"]))
}

/// What should become of a publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expect {
    Kept,
    /// It is stored, but its tenant floods the logs, so retention may remove it.
    Evictable,
    /// The rules refuse it.
    Forbidden,
    /// It uses the idempotency key of another event.
    Conflict,
}

#[derive(Debug, Clone)]
pub(crate) struct Publish {
    pub(crate) host: HostId,
    /// Tells apart the runs of all publishing programs. One run's events have an order.
    pub(crate) program: u64,
    pub(crate) realm: &'static str,
    pub(crate) topic: &'static str,
    /// The copies that it asked for. That is 0 at QoS 0.
    pub(crate) replicas: u8,
    pub(crate) key: Option<String>,
    pub(crate) is_deletion: bool,
    pub(crate) expect: Expect,
    pub(crate) began: Time,
    /// Whether its host embeds a node, and that node was ready.
    pub(crate) node_was_ready: bool,
    /// The answer and its time, unless the program died first.
    pub(crate) outcome: Option<(Time, Result<Receipt, String>)>,
    /// Whether it may have been sent more than once, by the SDK or under its idempotency key.
    pub(crate) retried: bool,
}

impl Publish {
    pub(crate) fn acknowledged(&self) -> Option<(Time, &Receipt)> {
        self.outcome.as_ref().and_then(|(at, outcome)| Some((*at, outcome.as_ref().ok()?)))
    }

    /// The error that makes it certain that the event is in no log.
    pub(crate) fn refusal(&self) -> Option<&str> {
        let code = self.outcome.as_ref()?.1.as_ref().err()?.as_str();
        (!self.retried && ["too_few_nodes", "idempotency_conflict"].contains(&code)).then_some(code)
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.replicas > 0
    }
}

/// What a reader asks for, and what it must get.
#[derive(Debug, Clone, Copy)]
pub(crate) struct View {
    pub(crate) pattern: &'static str,
    /// The other realm that it reads, if any.
    pub(crate) realm: Option<&'static str>,
    /// The topic under which it gets an event, or `None` if it must not get it. Scenarios write this
    /// out by hand, so that it does not rest on the matching that is being tested.
    pub(crate) sees: fn(&Publish) -> Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// A subscription from the oldest event, which goes on from its cursor after a restart.
    FromStart,
    /// The same, from the moment at which it was first made.
    FromNow,
    /// A member of the group with this name.
    Member(&'static str),
    /// All stored events, read page by page after the run has settled.
    Replay,
    /// The same, through a subscription.
    LateSubscription,
}

#[derive(Debug, Clone)]
pub(crate) struct Delivery {
    /// The event's number, unless the payload is none that was published.
    pub(crate) number: Option<usize>,
    pub(crate) id: EventId,
    pub(crate) topic: String,
    pub(crate) timestamp: u64,
    pub(crate) is_stored: bool,
    pub(crate) has_secret: bool,
    pub(crate) is_intact: bool,
}

impl From<&Event> for Delivery {
    fn from(event: &Event) -> Self {
        // A deletion has no payload, so its mark is in a header.
        let marked_part = event.headers().get("mark").map_or(&event.payload()[..], str::as_bytes);
        Self {
            number: marked(marked_part).next(),
            id: event.id(),
            topic: event.topic().to_string(),
            timestamp: event.timestamp,
            is_stored: event.offset().is_some(),
            has_secret: marked_with_secret(event.payload()).next().is_some(),
            is_intact: is_payload(marked_part),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Item {
    Event(Delivery),
    Gap(Gap),
    /// The program began to subscribe.
    Subscribing,
    /// Subscribing returned.
    Subscribed {
        is_confirmed: bool,
    },
}

#[derive(Debug, Clone)]
pub(crate) struct Reader {
    pub(crate) host: HostId,
    pub(crate) view: View,
    pub(crate) reading: Reading,
    pub(crate) items: Vec<(Time, Item)>,
}

impl Reader {
    /// The events, each with its position among the items and its time.
    pub(crate) fn events(&self) -> impl Iterator<Item = (usize, Time, &Delivery)> {
        self.items.iter().enumerate().filter_map(|(index, (at, item))| match item {
            Item::Event(event) => Some((index, *at, event)),
            _ => None,
        })
    }

    /// The gaps, each with its position among the items and its time.
    pub(crate) fn gaps(&self) -> impl Iterator<Item = (usize, Time, &Gap)> {
        self.items.iter().enumerate().filter_map(|(index, (at, item))| match item {
            Item::Gap(gap) => Some((index, *at, gap)),
            _ => None,
        })
    }

    /// Whether it read only after the run had settled.
    pub(crate) fn is_final(&self) -> bool {
        matches!(self.reading, Reading::Replay | Reading::LateSubscription)
    }
}

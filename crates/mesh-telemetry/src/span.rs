//! Spans for the events and calls that ask to be traced.

use mesh_wire::{Headers, Realm, Topic};
use tracing::Span;

/// The `tracing` target of every span. Their level is `DEBUG`.
pub const SPANS: &str = "mesh::spans";

/// A `traceparent` header, as W3C Trace Context has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceParent {
    trace_id: u128,
    span_id: u64,
    sampled: bool,
}

impl TraceParent {
    /// The header's name.
    pub const HEADER: &str = "traceparent";

    /// `None` unless `text` is well formed.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut hex = |digits: usize| {
            let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let part =
                parts.next().filter(|part| part.len() == digits && part.bytes().all(is_digit));
            u128::from_str_radix(part?, 16).ok()
        };
        let (version, trace_id, span_id, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        // Only a later version may have more parts.
        let whole = version != 0xff && (version != 0 || parts.next().is_none());
        (whole && trace_id != 0 && span_id != 0).then_some(Self {
            trace_id,
            span_id,
            sampled: flags & 1 == 1,
        })
    }

    /// The trace.
    pub fn trace_id(&self) -> u128 {
        self.trace_id
    }

    /// The sender's span.
    pub fn span_id(&self) -> u64 {
        self.span_id
    }

    /// Whether the sender records this trace.
    pub fn is_sampled(&self) -> bool {
        self.sampled
    }
}

/// What a node does with an event or a call.
#[derive(Debug, Clone, Copy)]
pub enum Step {
    /// Takes it from its publisher.
    Publish,
    /// Gets it from another node.
    Receive,
    /// Moves it out of a realm.
    Cross,
    /// Makes the call.
    Call,
    /// Takes the call from another node.
    Serve,
}

/// A span if `headers` have a sampled `traceparent` and somebody listens. It lasts until it is dropped.
#[inline]
pub fn span(step: Step, headers: &Headers, realm: &Realm, topic: &Topic) -> Option<Box<Span>> {
    if headers.is_empty() { None } else { traced(step, headers, realm, topic) }
}

fn traced(step: Step, headers: &Headers, realm: &Realm, topic: &Topic) -> Option<Box<Span>> {
    let header = headers.get(TraceParent::HEADER)?;
    TraceParent::parse(header).filter(TraceParent::is_sampled)?;
    // What a later version adds is the sender's own text, and is kept out of logs.
    let (traceparent, realm, topic) = (header.get(..55)?, realm.as_str(), topic.as_str());
    macro_rules! named {
        ($name:literal) => {
            tracing::debug_span!(target: SPANS, parent: None, $name, traceparent, realm, topic)
        };
    }
    let span = match step {
        Step::Publish => named!("publish"),
        Step::Receive => named!("receive"),
        Step::Cross => named!("cross"),
        Step::Call => named!("call"),
        Step::Serve => named!("serve"),
    };
    if span.is_disabled() {
        return None;
    }
    tracing::debug!(target: SPANS, parent: &span, "traced");
    Some(Box::new(span))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_header_is_taken() {
        let good = format!("00-{:032x}-{:016x}-01", 10, 11);
        let parent = TraceParent { trace_id: 10, span_id: 11, sampled: true };
        assert_eq!(TraceParent::parse(&good), Some(parent));
        assert_eq!(TraceParent::parse(&format!("07{}-more", &good[2..])), Some(parent));
        assert!(!TraceParent::parse(&good.replace("-01", "-02")).unwrap().is_sampled());
        for bad in [
            format!("{good}-more"),
            format!("ff{}", &good[2..]),
            good.to_uppercase(),
            good.replace('a', "0"),
            good.replace('b', "0"),
            good.replace("-01", "-+1"),
            good[..54].into(),
        ] {
            assert_eq!(TraceParent::parse(&bad), None, "{bad}");
        }
    }
}

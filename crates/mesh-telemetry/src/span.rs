//! Spans for the events and calls that ask to be traced.

use mesh_wire::{Headers, Realm, Topic};
use tracing::Span;

/// The `tracing` target of every span. Their level is `DEBUG`.
pub const SPANS: &str = "mesh::spans";

/// A `traceparent` header, as defined by W3C Trace Context.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceParent {
    trace_id: u128,
    span_id: u64,
    sampled: bool,
}

impl TraceParent {
    /// The header's name.
    pub const HEADER: &str = "traceparent";

    /// Parses the header's value. Returns `None` unless it is well formed.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut hex = |digits: usize| {
            let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let part =
                parts.next().filter(|part| part.len() == digits && part.bytes().all(is_digit));
            u128::from_str_radix(part?, 16).ok()
        };
        let (version, trace_id, span_id, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        // Version 0 has exactly four parts, and later versions may have more.
        let valid = version != 0xff && (version != 0 || parts.next().is_none());
        (valid && trace_id != 0 && span_id != 0).then_some(Self {
            trace_id,
            span_id,
            sampled: flags & 1 == 1,
        })
    }

    /// The id of the trace.
    pub fn trace_id(&self) -> u128 {
        self.trace_id
    }

    /// The id of the sender's span.
    pub fn span_id(&self) -> u64 {
        self.span_id
    }

    /// Whether the sender records this trace.
    pub fn is_sampled(&self) -> bool {
        self.sampled
    }
}

/// The step in the handling of an event or a call that a span covers. It gives the span its name.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Step {
    /// The node takes an event from its publisher.
    Publish,
    /// The node receives an event from another node.
    Receive,
    /// A gateway moves an event or a call out of a realm.
    Cross,
    /// The node makes a call.
    Call,
    /// The node takes a call from another node.
    Serve,
}

/// Opens a span, which lasts until it is dropped. Returns `None` unless `headers` have a sampled
/// `traceparent` and a `tracing` subscriber wants the span.
#[inline]
pub fn span(step: Step, headers: &Headers, realm: &Realm, topic: &Topic) -> Option<Box<Span>> {
    if headers.is_empty() { None } else { traced(step, headers, realm, topic) }
}

fn traced(step: Step, headers: &Headers, realm: &Realm, topic: &Topic) -> Option<Box<Span>> {
    let header = headers.get(TraceParent::HEADER)?;
    TraceParent::parse(header).filter(TraceParent::is_sampled)?;
    // The first 55 bytes were validated. Anything after them is free text from the sender, and is kept
    // out of logs.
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

//! Timings and spans, as the crates of a node record them.
//!
//! A [`Histogram`] counts durations, and [`Timings`] is a snapshot of one. [`span()`] opens a span for
//! an event or a call that asks to be traced. Spans go to `tracing` under the target [`SPANS`], each
//! with a [`TraceParent`] in its field `traceparent`, so a program that embeds a node can export
//! them. The crate does no I/O, and knows nothing of Prometheus or OpenTelemetry.
//!
//! ```
//! use mesh_telemetry::TraceParent;
//!
//! let parent = TraceParent::parse("00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01").unwrap();
//! assert_eq!(parent.span_id(), 0x00f0_67aa_0ba9_02b7);
//! assert!(parent.is_sampled());
//! ```

mod span;
mod timings;

pub use span::{SPANS, Step, TraceParent, span};
pub use timings::{Histogram, Timings};

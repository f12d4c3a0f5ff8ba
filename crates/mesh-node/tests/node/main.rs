//! Whole nodes over real QUIC on loopback: embedded, and as `mesh` processes.
#![allow(clippy::unwrap_used)]

#[cfg(all(unix, feature = "cli"))]
mod binary;
mod delivery;
mod flow;
mod membership;
mod stored;
mod support;

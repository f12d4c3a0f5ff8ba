//! Whole nodes over real QUIC on loopback: embedded, and as `mesh` processes.
#![allow(clippy::unwrap_used)]

#[cfg(all(unix, feature = "cli"))]
mod binary;
mod calls;
mod certificates;
mod channels;
mod delivery;
mod discovery;
#[path = "../../../mesh-link/tests/links/dnsmasq.rs"]
mod dnsmasq;
mod flow;
mod gateways;
mod groups;
mod membership;
mod queues;
mod sessions;
mod stored;
mod support;

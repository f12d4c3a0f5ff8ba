//! Links over real QUIC on loopback.
#![allow(clippy::unwrap_used)]

mod dns;
mod dnsmasq;
mod certificates;
mod compression;
mod events;
mod handshake;
mod lifecycle;
mod raw;
mod relay;
mod support;

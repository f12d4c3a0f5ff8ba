//! Links over real QUIC on loopback.
#![allow(clippy::unwrap_used)]

mod certificates;
mod compression;
mod dns;
mod dnsmasq;
mod events;
mod floods;
mod handshake;
mod lifecycle;
mod raw;
mod relay;
mod support;

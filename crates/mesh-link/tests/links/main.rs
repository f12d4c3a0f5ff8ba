//! Links over real QUIC on loopback.
#![allow(clippy::unwrap_used)]

mod events;
mod handshake;
mod lifecycle;
mod raw;
mod relay;
mod support;

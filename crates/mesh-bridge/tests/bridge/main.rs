//! Gateways between two realms of real nodes on loopback.

#![allow(clippy::unwrap_used)]

mod calls;
mod events;
mod support;

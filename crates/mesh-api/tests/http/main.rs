//! The API over real TLS on loopback, in front of one real node.
#![allow(clippy::unwrap_used)]

mod access;
mod events;
mod limits;
mod stored;
mod subscriptions;
mod support;

//! The API over real TLS on loopback, in front of one real node.
#![allow(clippy::unwrap_used)]

mod access;
mod behaviour;
mod calls;
mod credentials;
mod dashboard;
mod events;
mod failover;
mod limits;
mod queues;
mod resume;
mod sdk;
mod stored;
mod subscriptions;
mod support;

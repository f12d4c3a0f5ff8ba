//! Tests of `mesh-identity` through its public API.
#![allow(clippy::unwrap_used)]

mod admission;
mod authority;
mod clients;
mod federation;
mod loading;
mod notary;
mod reloading;
mod renewal;
mod support;
mod tls;

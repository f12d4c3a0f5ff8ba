//! Tests of `mesh-identity` through its public API.
#![allow(clippy::unwrap_used)]

mod admission;
mod authority;
mod loading;
mod notary;
mod support;
mod tls;

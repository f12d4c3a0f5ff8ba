//! Tests of `mesh-auth` through its public API.
#![allow(clippy::unwrap_used)]

mod grants;
mod support;
mod tokens;

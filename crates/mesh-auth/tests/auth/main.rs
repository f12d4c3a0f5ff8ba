//! Tests of `mesh-auth` through its public API.
#![allow(clippy::unwrap_used)]

mod api_keys;
mod channels;
mod grants;
mod guard;
mod issuers;
mod model;
mod quotas;
mod rules;
mod support;
mod tokens;

//! The wire formats and naming rules, through the public API.
#![allow(clippy::unwrap_used)]

mod bad_input;
mod golden;
mod names;
mod patterns;
mod round_trip;
mod support;

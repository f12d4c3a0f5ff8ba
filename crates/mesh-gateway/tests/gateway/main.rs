//! What policies let cross.

#![allow(clippy::unwrap_used)]

mod aggregates;
mod events;
mod files;
mod lasting;
mod models;
mod names;
mod support;

//! Whole realms in virtual time, and single nodes fed hand-made messages.
#![allow(clippy::unwrap_used)]

mod bad_input;
mod failure;
mod healing;
mod joining;
mod net;
mod restart;
mod settings;

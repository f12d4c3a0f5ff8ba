//! Overlay routing and Kademlia through the public API, in virtual time.
#![allow(clippy::unwrap_used)]

mod contacts;
mod format;
mod limits;
mod net;
mod overlay;
mod records;

//! Kademlia and XOR routing as a state machine without I/O.

mod bits;
mod overlay;

pub use overlay::{Neighbourhood, Routes, overlay_peers};

//! The bookkeeping of a node that reads a log: which nodes hold the log, and where each listener stands in
//! it.
//!
//! It does no I/O and reads no clock, so a simulation can drive the same code as a node does.

mod holders;
pub(crate) mod late;
mod tracks;

pub use self::holders::Holders;
pub use self::tracks::{Mode, Track, Tracks};
pub use crate::wire::protocol::{HolderKind, Holding};

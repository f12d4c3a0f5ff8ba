//! The bookkeeping of a node that reads a log: which nodes hold the log, and where each listener stands in
//! it.
//!
//! It does no I/O and reads no clock.

mod holders;
pub(crate) mod late;
mod tracks;

pub(crate) use self::holders::Holders;
pub(crate) use self::tracks::{Mode, Tracks};

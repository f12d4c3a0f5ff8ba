//! A disk in memory that loses power, fills up and fails.
//!
//! It promises no more than POSIX does: a write needs a sync of its file, and a new name needs a sync
//! of its folder. Paths are relative, with `/` between their parts, and the root folder is `""`.

mod contents;
mod disk;

pub use contents::Contents;
pub use disk::{Disk, DiskState, File};

//! The audit trail: JSON lines in numbered files, each line chained to the one before by a hash.
//!
//! A line is `{"v":1,"n":N,"time":T,"kind":K,..,"hash":H}`. `H` is the BLAKE3 hash of the previous
//! line's `H`, as bytes, and then of this line up to the comma before `"hash"`. Each file starts
//! with a line of kind `opened`, which gives the `previous` hash and the `oldest` file that is kept.

mod chain;
mod entry;
mod format;
mod read;
mod torn;
mod trail;

pub(crate) use entry::{Crossed, DropRecord, Entries};
pub use read::{Tail, Verified, verify};
pub(crate) use trail::{Trail, WriteError};

//! Lets a tombstone expire only once no node holds an older value of its key.
//!
//! Compaction works within one source, so a value that was set through another node would come back when its
//! tombstone went. The logs therefore keep expired tombstones. A node that holds some sends them to every
//! storage node. Each of those removes the older values from its own logs and confirms, and only then are
//! the tombstones removed. While a node is away, they stay.

pub(crate) mod expiry;
pub(crate) mod purge;

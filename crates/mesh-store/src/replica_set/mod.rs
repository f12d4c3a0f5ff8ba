//! The state of the replication of this node's own log. The tasks that do the copying are in `replicate`.

pub(crate) mod recent;
pub(crate) mod state;

//! The messages that stores exchange, and the logic on them that needs neither a log nor a node.

pub(crate) mod notice;
pub(crate) mod patch;
pub(crate) mod protocol;
pub(crate) mod summary;

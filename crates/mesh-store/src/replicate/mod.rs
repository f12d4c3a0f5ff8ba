//! Keeps enough intact copies of each log, and of its summary, on other nodes.

pub(crate) mod notices;
pub(crate) mod push;
pub(crate) mod recopy;
pub(crate) mod repair;
pub(crate) mod replica;
pub(crate) mod rollback;
pub(crate) mod supervisor;
pub(crate) mod witness;

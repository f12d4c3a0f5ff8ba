//! The commands that talk to a node's API.

pub(crate) mod bench;
pub(crate) mod call;
mod child;
pub(crate) mod federation;
mod input;
pub(crate) mod members;
mod print;
pub(crate) mod publish;
pub(crate) mod queue;
pub(crate) mod replay;
pub(crate) mod serve;
pub(crate) mod subscribe;
mod target;
pub(crate) mod trace;

//! Delivers stored events to the listeners on this node, and reads pages of history.

pub(crate) mod absent;
pub(crate) mod catch_up;
pub(crate) mod feed;
pub(crate) mod feeds;
pub(crate) mod follower;
pub(crate) mod history;
pub(crate) mod listen;
pub(crate) mod merge;
pub(crate) mod orphans;
pub(crate) mod watermark;

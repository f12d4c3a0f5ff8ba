//! What every component of the store is built on, and what can be worked out from that without asking
//! another node.

pub(crate) mod eligibility;
pub(crate) mod events;
pub(crate) mod exports;
pub(crate) mod holdings;
pub(crate) mod node;
pub(crate) mod start;
pub(crate) mod storage_nodes;

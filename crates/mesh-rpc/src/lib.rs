//! Calls: who provides which procedure, and whose turn it is.
//!
//! A call runs at most once. The caller first *offers* it to a node, and sends the payload only when
//! that node has accepted. So a node that is silent is known not to have the call, and the caller
//! can move on long before the realm has agreed that the node is dead.

mod call;
mod line;
mod protocol;
mod provide;
mod queues;
mod unresponsive;

mod rpc;

pub use call::{Call, Replies};
pub use provide::Provider;
pub use queues::{QueueChanges, QueueOffer};
pub use rpc::Rpc;

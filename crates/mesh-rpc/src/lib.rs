//! Calls between the nodes of one realm, with streamed replies and failover.
//!
//! [`Rpc`] is the protocol's end on one node. A [`Provider`] receives the calls to the procedures that
//! match its pattern, and a [`Call`] goes to one provider on any node.
//!
//! A call runs at most once. The caller first *offers* it to a node, and sends the payload only when
//! that node has accepted. So a node that is silent is known not to have the call, and the caller
//! can move on long before the realm has agreed that the node is dead.
//!
//! ```no_run
//! # async fn example(node: mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
//! let rpc = mesh_rpc::Rpc::start(node.context())?;
//! node.join();
//!
//! let mut provider = rpc.serve(&node, "text.upper").await?;
//! tokio::spawn(async move {
//!     while let Some(request) = provider.recv().await {
//!         let upper = request.payload().to_ascii_uppercase();
//!         request.reply(upper);
//!     }
//! });
//! assert_eq!(rpc.call(&node, "text.upper", "hello".into()).await?, "HELLO");
//! # Ok(()) }
//! ```

mod call;
mod protocol;
mod provider;
mod queues;
mod registry;
mod reply_source;
mod rpc;
mod search;
mod server;
mod unresponsive;
mod window;

pub use call::{Call, Replies};
pub use provider::Provider;
pub use queues::{QueueChanges, QueueOffer};
pub use rpc::Rpc;

//! Live events in one realm: who wants which topics, and delivery to each of them at most once.
//!
//! A [`Router`] keeps a table of the patterns that this node's [`Listener`]s and the other nodes want. It sends
//! each published event once to every such node, and puts those that arrive in bounded [`Mailbox`]es. It stores
//! nothing.
//!
//! ```
//! async fn report(node: &mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
//!     let router = mesh_router::Router::start(node.context(), Default::default())?;
//!     node.join();
//!     router.publish(node.actor(), "hall.temperature", &Default::default(), &"21.5".into()).await?;
//!     Ok(())
//! }
//! ```

mod config;
mod handler;
mod listener;
mod mailbox;
mod missed;
mod missed_notice;
mod publish;
mod receive;
mod router;
mod table;
mod trace;

pub use config::Config;
pub use listener::{Listener, ListenerKind};
pub use mailbox::{Mailbox, MailboxReceiver};
pub use missed_notice::Missed;
pub use receive::detach_if_sparse;
pub use router::{ListenerGuard, Router, Stats};
pub use table::RoutingTable;
pub use trace::{Finding, Tracer};

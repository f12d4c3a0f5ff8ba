//! The Rust SDK: a client of a node's gRPC interface.
//!
//! A [`Client`] has the same methods as an embedded node, and uses the same types. It keeps one
//! connection to one of the nodes that it was given. When that connection fails it moves to another
//! node: it sends unacknowledged stored events again, resumes its subscriptions, and registers its
//! providers again. It knows nothing of the links between nodes, of logs, or of access rules.
//!
//! ```no_run
//! use mesh_client::{Client, Message, Options, Qos};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let options = Options::new().ca("ca.pem").token(std::env::var("MESH_TOKEN")?);
//! let client = Client::connect(["https://node1:8443", "https://node2:8443"], options).await?;
//!
//! let mut orders = client.subscribe("orders.*").await?;
//! client.publish_message(Message::new("orders.new", "{}")?.qos(Qos::AtLeastOnce)).await?;
//! assert_eq!(orders.recv().await.unwrap()?.payload(), "{}");
//! # Ok(()) }
//! ```

mod call;
mod client;
mod connection;
mod connector;
mod error;
mod group;
mod history;
mod live_marks;
mod options;
mod provider;
mod publisher;
mod queue;
mod subscription;
mod trace;

pub use bytes::Bytes;
pub use call::{Call, Replies};
pub use client::{Client, Member, Stats};
pub use error::Error;
pub use history::History;
pub use mesh_event::{
    Cancelled, Confirmation, Cursor, CursorError, Event, EventId, Fault, Gap, GapCause, Message,
    OtherRealm, Page, Partnership, Qos, Receipt, Request, Start,
};
pub use mesh_event::{Job, QueueInfo, QueueOptions, QueueStatus, Sent};
pub use mesh_wire::{Headers, NodeId, NodeName, Pattern, Realm, Topic};
pub use options::{Options, State};
pub use provider::{Provider, Serve};
pub use publisher::Ack;
pub use queue::Queue;
pub use subscription::{Subscribe, Subscription};
pub use trace::{Finding, Trace};

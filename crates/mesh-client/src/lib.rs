//! The gRPC contract of a node, and the Rust SDK.
//!
//! A [`Client`] has the methods of an embedded node, and the same types. It keeps one connection to
//! one of the nodes that it was given, and moves to another when that fails: stored events are sent
//! again, subscriptions resume, and providers register again. It knows nothing of links, logs or
//! who may do what.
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
mod codec;
mod connection;
#[doc(hidden)]
pub mod convert;
#[doc(hidden)]
pub mod delivery;
mod error;
mod group;
mod history;
mod link;
mod options;
mod provider;
mod publisher;
mod queue;
mod realms;
mod subscription;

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

/// The code generated from `proto/mesh.proto`. That file is the stable interface; this is not.
#[doc(hidden)]
#[allow(missing_docs, unreachable_pub, clippy::all, clippy::pedantic, clippy::restriction)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/mesh.v1.rs"));

    /// For the reflection service.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
    /// The trailer with an error's stable code.
    pub const CODE_TRAILER: &str = "mesh-code";
    /// The trailer with a provider's own error.
    pub const FAULT_TRAILER: &str = "mesh-fault-bin";
    /// The parts that a provider may send of one call before it is given credit.
    pub const FIRST_CREDIT: usize = 8;
}

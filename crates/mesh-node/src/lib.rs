//! A mesh node to embed in a program. The `mesh` binary is built on it.
//!
//! Nodes of one realm find each other over QUIC with mutual TLS, and an event published at one
//! reaches the matching subscribers at all. Nothing enters or leaves the realm except through a
//! [`gateway`]. This crate only puts the layers together; it has no protocol of its own.
//!
//! ```
//! use mesh_node::identity::{Authority, Request};
//! use mesh_node::Node;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // In production `mesh ca issue` writes a folder, and `Identity::load` reads it.
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let sensor = ca.issue(&Request::new("sensor".parse()?))?.identity()?;
//! let display = ca.issue(&Request::new("display".parse()?))?.identity()?;
//!
//! let sensor = Node::builder(sensor).start().await?;
//! let display = Node::builder(display).seed(sensor.local_address()).start().await?;
//!
//! let mut readings = display.subscribe("home.*.temperature").await?;
//! sensor.publish("home.kitchen.temperature", "21.5").await?;
//! assert_eq!(readings.recv().await.unwrap()?.payload(), "21.5");
//!
//! display.shutdown().await;
//! sensor.shutdown().await;
//! # Ok(()) }
//! ```

mod address;
mod builder;
mod data_dir;
mod error;
pub mod gateway;
mod node;

pub use builder::NodeBuilder;
pub use bytes::Bytes;
pub use error::StartError;
pub use mesh_auth as auth;
pub use mesh_auth::{ChannelConfig, ChannelName, Visibility};
pub use mesh_identity as identity;
pub use mesh_identity::Identity;
pub use mesh_kad::Config as DhtConfig;
pub use mesh_link::{
    Config as LinkConfig, Counters as LinkCounters, Discovery, LinkState, LinkStatus, Overflow,
    Path as LinkPath,
};
pub use mesh_log::{Clock, Config as LogConfig, Error as LogError, Rule as Retention};
pub use mesh_pubsub::{
    Ack, Call, Cancelled, ChannelError, ChannelMessage, ChannelPublisher, ChannelRefusal,
    ChannelSubscription, Config as RealmConfig, Confirmation, CrossingError, CrossingFault, Cursor,
    CursorError, DirectoryMode, Error, Event, EventId, Fault, Gap, GapCause, History, Isolation,
    Member, Message, OnFailure, OpenChannel, OtherRealm, Page, Partnership, PeerError, Provider,
    PubSub, PublishReport, Qos, Receipt, Replies, Request, Start, Stats, StorageConfig, Subscribe,
    SubscribeChannel, Subscription,
};
pub use mesh_queue::{
    Config as QueueConfig, Error as QueueError, Job, Queue, QueueInfo, QueueOptions, QueueStatus,
    Queues, Sent,
};
pub use mesh_swim::{Config as MembershipConfig, State as MemberState};
pub use mesh_wire::{Headers, NodeId, NodeName, Pattern, Realm, Topic};
pub use node::Node;

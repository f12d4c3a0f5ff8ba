//! Mutually authenticated QUIC links between the nodes of a realm.
//!
//! An [`Endpoint`] is one UDP socket, shared by a node's realms. [`Links`] keeps one realm's links:
//! it dials, shakes hands, keeps exactly one link to each peer, reconnects, and relays where two
//! nodes cannot dial each other.
//!
//! Links carry three kinds of traffic. [Envelopes](mesh_wire::Envelope) are small messages that
//! [`Links::send`] routes over several hops, and may be lost. Events go through a [`Peer`] to the
//! other node's [`LinkHandler`], in order, and every loss is reported. A [`Channel`] is a reliable
//! two-way stream of frames, for protocols of the caller's own.
//!
//! The crate does not know who is a member, who subscribes to what, or what an envelope says. The
//! layer above tells it whom to keep links to.
//!
//! ```
//! use std::sync::Arc;
//! use mesh_identity::{Authority, Request};
//! use mesh_link::{Attachment, Config, Endpoint};
//! use mesh_wire::Protocol;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let start = |name: &str| -> Result<_, Box<dyn std::error::Error>> {
//!     let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
//!     let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity.clone()], Config::default())?;
//!     let (links, inbox) = endpoint.attach(Attachment::new(identity.claims().realm().clone()))?;
//!     Ok((endpoint, links, inbox))
//! };
//! let (_a, a_links, _) = start("a")?;
//! let (b, _b_links, mut b_inbox) = start("b")?;
//!
//! let b_id = a_links.dial(&b.local_address().to_string()).await?;
//! a_links.send(b_id, Protocol(200), "hello".into(), 0);
//! assert_eq!(b_inbox.next().await.unwrap().payload, "hello");
//! # Ok(()) }
//! ```

mod acceptor;
mod attachment;
mod bootstrap;
mod channel;
mod compression;
mod config;
mod dial;
mod discovery;
mod dns;
mod driver;
mod endpoint;
mod error;
mod frames;
mod handler;
mod handshake;
mod hello;
mod host_limit;
mod inbox;
mod incoming;
mod link;
mod links;
mod local;
mod members;
mod memory_budget;
mod monitor;
mod outbox;
mod peer;
mod poller;
mod relay;
mod router;
#[cfg(feature = "unstable-sim")]
mod simulated_socket;
mod status;
mod supervisor;
mod tasks;
mod traffic;
mod transport;

pub use attachment::Attachment;
pub use channel::{Channel, ChannelReceiver, ChannelSender};
pub use config::{Config, ConfigError, Overflow};
pub use discovery::{Discovery, DiscoveryError};
pub use dns::{DnsError, DnsResolver};
pub use endpoint::Endpoint;
pub use error::{BindError, LinkError, Refusal};
pub use handler::{DeliveryFuture, EventReceiver, LinkHandler};
pub use hello::{Features, RemoteNode};
pub use inbox::Inbox;
pub use incoming::{Incoming, IncomingEvents};
pub use links::Links;
pub use outbox::OutgoingEvent;
pub use peer::Peer;
pub use status::{Counters, LinkEvent, LinkState, LinkStatus, Path};

//! Channels: direct fan-out from one node to the nodes that asked it, with a report for each message.
//!
//! [`Channels`] is the protocol's end on one node. A [`ChannelPublisher`] keeps a *roster* of the channel's
//! subscriptions, and sends each message to every one of them. There is no history.
//!
//! A subscription is one stream of the link between the two nodes. The subscriber grants credit as
//! its reader takes messages, so the stream is always read at once and never holds up the link.
//!
//! ```no_run
//! use mesh_auth::ChannelConfig;
//! use mesh_channel::Channels;
//!
//! # async fn example(node: mesh_realm::Handle) -> Result<(), mesh_channel::ChannelError> {
//! let channels = Channels::start(node.context(), 64)?;
//! node.join();
//!
//! let publisher = channels.open(&node, ChannelConfig::new("prices".parse()?)).reliable(true).open()?;
//! let report = publisher.publish("tea 3.20").await?;
//! println!("{} of {} subscribers have it", report.delivered(), report.peers().len());
//! # Ok(()) }
//! ```

mod authorizer;
mod channels;
mod error;
mod inbound;
mod outbound;
mod protocol;
mod publisher;
mod report;
mod roster;
mod server;
mod slots;
mod subscription;
mod window;

pub use channels::Channels;
pub use error::{ChannelError, ChannelRefusal};
pub use inbound::ChannelMessage;
pub use publisher::{ChannelPublisher, OpenChannel};
pub use report::{OnFailure, PeerError, PublishReport};
pub use subscription::{ChannelSubscription, SubscribeChannel};

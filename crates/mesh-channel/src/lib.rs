//! Channels: direct fan-out from one node to those that asked it, with a report for each.
//!
//! A subscription is one stream of the link between the two nodes. The subscriber grants credit as
//! its reader takes messages, so the stream is always read at once and never holds up the link.

mod error;
mod gate;
mod protocol;
mod publisher;
mod report;
mod seat;
mod subscriber;
mod subscription;

mod channels;

pub use channels::Channels;
pub use error::{ChannelError, ChannelRefusal};
pub use publisher::{ChannelPublisher, OpenChannel};
pub use report::{OnFailure, PeerError, PublishReport};
pub use subscription::{ChannelMessage, ChannelSubscription, SubscribeChannel};

use channels::Tie;

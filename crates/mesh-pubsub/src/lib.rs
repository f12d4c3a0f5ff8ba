//! One realm's directory, routing and delivery.
//!
//! A [`PubSub`] joins a realm through a [`mesh_link::Endpoint`], learns who its members are and
//! what they subscribe to, and sends each published event once to every node that wants it. It
//! knows nothing of other realms, of configuration files, or of how clients connect and prove who
//! they are.
//!
//! ```
//! use mesh_identity::{Authority, Request};
//! use mesh_link::Endpoint;
//! use mesh_pubsub::{Config, PubSub};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let identity = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity.clone()], Default::default())?;
//! let realm = PubSub::start(&endpoint, &identity, Config::default()).await?;
//!
//! let mut readings = realm.subscribe("home.*.temperature").await?;
//! realm.publish("home.kitchen.temperature", "21.5").await?;
//! assert_eq!(readings.recv().await.unwrap()?.payload(), "21.5");
//! # Ok(()) }
//! ```

mod access;
mod calls;
mod channels;
mod clock;
mod config;
mod control;
mod crossing;
mod crossing_error;
mod directory;
mod driver;
mod durable;
mod error;
mod exchange;
mod groups;
mod handle;
mod mailbox;
mod member;
#[doc(hidden)]
pub mod overview;
#[doc(hidden)]
pub mod port;
mod publish;
mod receive;
mod renewal;
mod session;
mod subscription;
mod table;
#[cfg(test)]
mod testing;
mod trace;
mod turns;

#[doc(hidden)]
pub use calls::QueueOffer;
pub use calls::{Call, Provider, Replies};
pub use channels::{
    ChannelError, ChannelMessage, ChannelPublisher, ChannelRefusal, ChannelSubscription, OnFailure,
    OpenChannel, PeerError, PublishReport, SubscribeChannel,
};
pub use config::{Config, DirectoryMode, Isolation};
pub use crossing_error::{CrossingError, CrossingFault};
pub use durable::{Ack, History, StorageConfig};
pub use error::Error;
pub use groups::RemoteMember;
pub use handle::{PubSub, Stats};
pub use member::Member;
pub use mesh_event::{
    Cancelled, Confirmation, Cursor, CursorError, Event, EventId, Fault, Gap, GapCause, Message,
    OtherRealm, Page, Partnership, Qos, Receipt, Request, Start,
};
#[doc(hidden)]
pub use session::{Session, SessionStream, SessionSubscription};
pub use subscription::{Subscribe, Subscription};

/// The protocol state machines, for the simulator. Not a stable interface.
#[cfg(feature = "sim")]
#[doc(hidden)]
pub mod sim {
    pub use crate::control::{Control, Output};
    pub use crate::directory::{Advert, Prefix};
    pub use crate::durable::sim::*;
}

//! One realm's events, calls, channels and groups behind one handle.
//!
//! A [`PubSub`] joins a realm through a [`mesh_link::Endpoint`]. It starts `mesh-realm` and the protocols that run
//! on it, and passes each operation to the crate that does it. It knows nothing of settings files, or of how
//! clients connect and prove who they are. To add a protocol, see [`PubSub::handle`].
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

mod config;
mod handle;
mod subscription;

pub use config::Config;
pub use handle::{PubSub, Stats};
pub use mesh_channel::{
    ChannelError, ChannelMessage, ChannelPublisher, ChannelRefusal, ChannelSubscription, OnFailure,
    OpenChannel, PeerError, PublishReport, SubscribeChannel,
};
pub use mesh_event::{
    Cancelled, Confirmation, Cursor, CursorError, Event, EventId, Fault, Gap, GapCause, Message,
    OtherRealm, Page, Partnership, Qos, Receipt, Request, Start,
};
pub use mesh_group::RemoteMember;
pub use mesh_realm::{CrossingError, CrossingFault, DirectoryMode, Error, Isolation, Member};
pub use mesh_rpc::{Call, Provider, Replies};
pub use mesh_store::{Ack, History, StorageConfig};
pub use subscription::{ResolvedSubscribe, Subscribe, Subscription};

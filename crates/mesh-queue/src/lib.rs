//! Durable work queues in one realm.
//!
//! A queue is kept in the log of the node that declared it, and used from any node through calls.
//! A send to another node's queue is stored in the sender's outbox first, and enqueued once.
//! The crate knows nothing of links, of files of settings, or of how clients connect.
//!
//! ```
//! use std::time::Duration;
//! use mesh_identity::{Authority, Request};
//! use mesh_link::Endpoint;
//! use mesh_pubsub::PubSub;
//! use mesh_queue::{Config, QueueOptions, Queues, Storage};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let identity = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! let dir = tempfile::tempdir()?;
//! let storage = Storage::open(dir.path(), identity.claims().id(), Config::default()).await?;
//! let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity.clone()], Default::default())?;
//! let realm = PubSub::start(&endpoint, &identity, Default::default()).await?;
//!
//! let queue = Queues::start(realm, Some(storage)).queue("thumbnails")?;
//! queue.declare(QueueOptions::new().max_deliveries(3)).await?;
//! queue.send("cat.png").await?;
//! let jobs = queue.receive(10, Duration::from_secs(5)).await?;
//! assert_eq!(jobs[0].payload(), "cat.png");
//! queue.ack(&jobs).await?;
//! # Ok(()) }
//! ```

mod config;
mod entry;
mod error;
mod handle;
mod host;
mod outbox;
mod protocol;
mod queue;
mod queues;
mod realm_calls;
mod spawner;
mod state;
mod storage;

pub use config::Config;
pub use error::Error;
pub use mesh_event::{Job, QueueInfo, QueueOptions, QueueStatus, Sent};
pub use queue::Queue;
pub use queues::Queues;
pub use storage::Storage;

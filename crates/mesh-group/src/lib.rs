//! Subscription groups: each event goes to one member.
//!
//! [`Groups`] is the protocol's end on one node. A program in the same process keeps a [`Membership`], and takes
//! events from its [`MemberReader`]. A [`RemoteMember`] stands for a program in another process.
//!
//! ```no_run
//! use mesh_event::Start;
//! use mesh_group::{Groups, RemoteMember, SavedProgress};
//! # use std::sync::Arc;
//!
//! # async fn example(node: mesh_realm::Handle, store: Arc<mesh_store::Store>) -> Result<(), mesh_realm::Error> {
//! let groups = Groups::start(&store, SavedProgress::open(None)?)?;
//! node.join();
//!
//! let mut worker = RemoteMember::join(&groups, node, &"jobs.*".parse()?, "workers", Start::Now).await?;
//! while let Some(batch) = worker.next_batch().await {
//!     println!("{batch:?}");
//!     worker.confirm(batch.len());
//! }
//! # Ok(()) }
//! ```
//!
//! # How it works
//!
//! Every origin runs a *dispatcher* for each group. It reads the origin's own events as a subscriber would, and
//! sends them in *batches* to the nodes with members. There each batch is *offered* to one member, which takes its
//! events one by one, or *leases* them for a remote program. What is not taken soon goes back to the dispatcher, so
//! nothing is elected and a slow member hoards nothing.
//!
//! The stored events that gateways import have no origin in this realm, so one gateway dispatches them all. If an
//! origin is gone, a member's node *takes over* and dispatches its events from the replicas.
//!
//! Dispatchers and members' nodes record which stored events are taken. They save this *progress* on disk, and copy
//! it to two *backup* nodes. A dispatcher that starts goes on from what they all know.

mod advert;
mod backup;
mod batch;
mod dispatcher;
mod feed;
mod groups;
mod key;
mod local;
mod membership;
mod offer;
mod orphan_reader;
mod progress;
mod progress_store;
mod protocol;
mod reader;
mod registration;
mod remote;
mod revisit;
mod sender;
mod server;
mod supervisor;
mod table;
mod takeover;

pub use groups::{Groups, SavedProgress};
pub use membership::{Membership, PreparedJoin};
pub use reader::MemberReader;
pub use remote::RemoteMember;

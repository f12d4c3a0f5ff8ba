//! Moves events between realms as a gateway's policy decides, on the record.
//!
//! `mesh-gateway` says what may cross and in what form. This crate reads the policy's files, does
//! the moving, and keeps the [`audit`] trail. It makes no decision of its own about what may cross.
//!
//! ```
//! use mesh_bridge::Policy;
//!
//! let policy = Policy::parse(
//!     "gateway:
//!        realms: [com.acme.plant, com.acme.cloud]
//!        policies:
//!          - from_realm: com.acme.plant
//!            to_realm: com.acme.cloud
//!            allowed_topics: [com.acme.plant.totals.*]",
//! )?;
//! assert!(policy.file().warnings().is_empty());
//! # Ok::<(), mesh_bridge::Error>(())
//! ```

pub mod audit;
mod calls;
mod error;
mod export;
mod federation;
mod gateway;
#[doc(hidden)]
pub mod key_file;
mod lane;
mod live;
mod outlet;
mod policy;
mod post;
mod proxy;
mod side;
mod status;
mod trace;
mod windows;

use mesh_pubsub::port::blocking;

pub use error::Error;
pub use gateway::Gateway;
pub use policy::Policy;
pub use status::{RouteState, RouteStatus};

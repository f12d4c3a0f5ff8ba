//! Moves events between realms as a gateway's policy decides, and records each crossing.
//!
//! `mesh-gateway` says what may cross and in what form. This crate reads the files of a [`Policy`],
//! runs a [`Gateway`] that does the moving, and keeps the [`audit`] trail. It makes no decision of
//! its own about what may cross.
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
mod context;
mod controller;
mod error;
mod export_log;
mod export_server;
mod federation;
mod forward;
mod gateway;
mod key_file;
mod policy;
mod realm;
mod realm_handle;
mod reload;
mod status;
mod supervisor;
mod worker;

pub use error::Error;
pub use gateway::Gateway;
pub use key_file::create_pseudonym_key;
pub use policy::{PartnerLink, Policy};
pub use status::{RouteState, RouteStatus};

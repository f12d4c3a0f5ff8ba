//! Decides who may do what. Ask an [`Actor`] about this node's program and clients, and [`Access`] about other nodes.
//!
//! The realm's rules make every decision. Those that allowed something are cached until the rules change.

mod actor;
mod denials;
mod peer_checks;
mod peers;
mod policy;
mod state;
mod usage;

pub use self::actor::Actor;
pub use self::denials::{Denial, Party};
pub use self::policy::{TopicGuard, resource_of, subject_of};
pub use self::state::Access;

//! A realm's control plane as one state machine: who the members are, which of them to link to, and
//! what each of them advertises.
//!
//! [`Control`] reads no clock, socket or global random source. `mesh-realm` drives it over real links,
//! and the simulator drives the same code in virtual time.

mod advert;
mod config;
mod control;
mod directory;
mod error;
mod metadata;
mod output;

pub use advert::{Advert, Prefix, View, Views};
pub use config::{Config, DirectoryMode};
pub use control::Control;
pub use error::Error;
pub use metadata::Metadata;
pub use output::Output;

//! A realm's control plane as one state machine: who the members are, which of them to link to, and
//! what each of them advertises.
//!
//! [`Control`] reads no clock, socket or global random source. `mesh-realm` drives it over real links,
//! and the simulator drives the same code in virtual time.
//!
//! ```
//! let (realm, name, now) = ("com.example".parse()?, "a".parse()?, std::time::Instant::now());
//! let signer = std::sync::Arc::new(mesh_wire::InsecureSigner(mesh_wire::NodeId::new(&realm, &name)));
//! let mut config = mesh_directory::Config::default();
//! config.advertise = Some("a:1".into());
//! let mut control = mesh_directory::Control::new(&realm, &name, &config, signer, 1, now)?;
//! control.advertise(now, mesh_directory::Advert::subscription("orders.**".parse()?))?;
//! while let Some(output) = control.poll(now) {
//!     println!("{output:?}");
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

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

//! Finding nodes and records in a realm by XOR distance.
//!
//! The crate has two independent parts:
//!
//! - **Overlay routing.** [`overlay_peers`] says which links a node keeps, and [`Routes`] which of
//!   them an envelope takes, helped by the links that nodes advertise in a [`Neighbourhood`].
//! - **Kademlia.** [`Kad`] finds the nodes closest to a [`Key`], and stores and finds signed
//!   [`Record`]s there. Its messages ride the overlay, so a contact is only an id.
//!
//! Neither knows of sockets, addresses, clocks, certificates or what a record means. [`Kad`] is fed
//! messages and the time, and is polled for what to send, what has happened and when to wake it.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Instant;
//!
//! use mesh_kad::{Config, Event, Kad, Key};
//! use mesh_wire::{InsecureSigner, NodeId};
//!
//! let now = Instant::now();
//! let (a, b) = (NodeId::from_bytes([1; 32]), NodeId::from_bytes([2; 32]));
//! let start = |id, seed| Kad::new(Config::default(), id, 1, Arc::new(InsecureSigner(id)), seed, now);
//! let (mut at_a, mut at_b) = (start(a, 7)?, start(b, 8)?);
//!
//! let key = Key::new("printers", b"second floor");
//! at_a.provide(now, key, "colour".into());
//!
//! at_b.suggest(now, a);
//! at_b.find_providers(now, key);
//! while let Some(request) = at_b.poll_transmit() {
//!     at_a.handle(now, b, &request.payload)?;
//!     while let Some(reply) = at_a.poll_transmit() {
//!         at_b.handle(now, a, &reply.payload)?;
//!     }
//! }
//!
//! let Some(Event::Providers { records, .. }) = at_b.poll_event() else { panic!("no answer") };
//! assert_eq!(records[0].provider(), a);
//! assert_eq!(records[0].value(), "colour");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bits;
mod config;
mod context;
mod kad;
mod key;
mod lookup;
mod maintenance;
mod message;
mod output;
mod overlay;
mod provided;
mod query;
mod random;
mod record;
mod requests;
mod scheduler;
mod store;
mod table;

pub use config::{Config, ConfigError};
pub use kad::Kad;
pub use key::Key;
pub use output::{Event, QueryId, Transmit};
pub use overlay::{Neighbourhood, Routes, closest_members, overlay_peers};
pub use record::Record;

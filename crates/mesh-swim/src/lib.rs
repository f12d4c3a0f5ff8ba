//! Who is alive in one realm: SWIM with Lifeguard, as a state machine.
//!
//! A [`Swim`] is fed messages and the time, and is polled for messages to send, [`Event`]s and its
//! next deadline. It must not know of sockets, clocks, routes or certificates: it addresses nodes
//! by id, and signs through a [`Signer`](mesh_wire::Signer). One seed and one sequence of inputs
//! give one run.
//!
//! ```
//! use std::{sync::Arc, time::Instant};
//!
//! use mesh_swim::{Config, Event, Local, Swim};
//! use mesh_wire::{InsecureSigner, NodeId, NodeName, Realm};
//!
//! let now = Instant::now();
//! let start = |name, seed| -> Result<Swim, Box<dyn std::error::Error>> {
//!     let (realm, name) = (Realm::new("com.acme")?, NodeName::new(name)?);
//!     let signer = Arc::new(InsecureSigner(NodeId::new(&realm, &name)));
//!     Ok(Swim::new(Config::lan(), Local::new(realm, name, 1), signer, seed, now)?)
//! };
//! let (mut a, mut b) = (start("a", 1)?, start("b", 2)?);
//! let (a_id, b_id) = (a.local().id(), b.local().id());
//!
//! a.sync_with(now, b_id);
//! while let Some(request) = a.poll_transmit() {
//!     b.handle(now, a_id, &request.payload)?;
//!     while let Some(answer) = b.poll_transmit() {
//!         a.handle(now, b_id, &answer.payload)?;
//!     }
//! }
//! assert_eq!(a.poll_event(), Some(Event::Joined(b_id)));
//! assert_eq!(a.poll_event(), Some(Event::Synced(b_id)));
//! assert_eq!(b.live_count(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is believed
//!
//! Messages may be lost, delayed or reordered, and their sender is only a claim. So:
//!
//! - Only a member's own signature adds it, changes it, advances its boot count or incarnation,
//!   or makes it leave. An unsigned notice counts only against the very version that is held.
//! - No notice kills. Word of a death starts the shortest suspicion, and each node asks the suspect
//!   and its own neighbours again before it gives its verdict. Healing a partition therefore kills
//!   nobody, and neither does one lost refutation.
//! - Departed members are never learned from others, so once they expire they stay forgotten.
//!
//! # Where it differs from the papers
//!
//! - Gossip carries a signed claim of about 130 bytes. A node that lacks the profile behind it
//!   (name, address, metadata, credential) fetches that once, from whoever told it.
//! - Each node shuffles its probe order once, not on every pass. That halves the longest wait
//!   between two probes of one member.
//! - Poor local health stretches a probe's time-outs but not the period, and probes may overlap.
//!   A time-out can so allow for many hops, and one slow probe does not hold up the round.

mod config;
mod context;
mod exchange;
mod fetch;
mod inbound;
mod member;
mod merge;
mod message;
mod output;
mod own_record;
mod probe;
mod record;
mod rumours;
mod suspects;
mod suspicion;
mod swim;
mod table;

pub use config::{Config, ConfigError, Local};
pub use member::{Member, State};
pub use output::{Event, Stats, Transmit};
pub use swim::Swim;

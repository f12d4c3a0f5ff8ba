//! A durable, replayable event log in checksummed segment files.
//!
//! A [`Log`] owns one folder. It numbers and stores its owner's events, and stores copies of other
//! logs' events under their own numbers. One group commit serves all topics, and an append is
//! acknowledged only after its `fdatasync`. Readers see synced records alone, so a sequence that
//! anyone has read never comes to mean something else.
//!
//! The crate knows nothing of the network, of who may read what, or of any async runtime: a write
//! returns a [`Pending`] to await or to block on, and a read is a plain blocking call.
//! `docs/log-format.md` describes the files.
//!
//! ```
//! use mesh_log::{Config, Log, NewRecord, Query};
//! use mesh_wire::{NodeId, Pattern, Topic};
//!
//! let dir = tempfile::tempdir()?;
//! let log = Log::open(dir.path(), NodeId::from_bytes([7; 32]), Config::default())?;
//!
//! let topic = Topic::new("home.kitchen.temperature")?;
//! let receipt = log.append(NewRecord::new(topic, "21.5", mesh_log::now()))?.wait()?;
//! assert_eq!((receipt.sequence, receipt.offset, receipt.synced), (1, 0, true));
//!
//! let page = log.read(&Query::new(log.source(), [Pattern::new("home.**")?]))?;
//! assert_eq!(page.records[0].payload, "21.5");
//! log.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod admission;
mod checkpoint;
mod codec;
mod config;
mod damage;
mod error;
mod filter;
mod follow;
mod format;
mod idempotency;
mod index;
mod log;
mod loss;
mod offline;
mod open;
mod pending;
mod query;
mod queue;
mod read;
mod record;
mod recover;
mod retention;
mod runs;
mod scan;
mod segment;
mod shared;
#[cfg(test)]
mod sim;
mod stage;
mod state;
mod stats;
mod storage;
mod tail;
mod tenants;
mod writer;

pub use config::{Config, Rule};
pub use damage::{Damage, DamageKind, Loss};
pub use error::Error;
pub use follow::{Followed, Follower};
pub use log::Log;
pub use mesh_rt::{Clock, SteadyClock};
pub use offline::{SegmentInfo, Summary, inspect, verify};
pub use pending::Pending;
pub use query::{Gap, GapCause, Limits, Page, Query, Start};
pub use record::{Mark, NewRecord, Receipt, Record, Source};
pub use recover::Progress;
pub use stats::{SourceInfo, Stats};
pub use tenants::Tenants;

/// The system clock in the log's unit: microseconds since 1970.
pub fn now() -> u64 {
    mesh_rt::now_micros()
}

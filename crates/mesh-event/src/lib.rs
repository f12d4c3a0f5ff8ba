//! What a program hands to a mesh and gets from it.
//!
//! An embedded node and the SDK use these same types, so code written for one reads like code for
//! the other. Both re-export them. The crate does no I/O, and knows nothing of how an event travels.
//!
//! The types at the top level are for programs. The modules [`delivery`], [`call`] and [`encoding`]
//! are for code that carries events: a node, a gateway or an SDK.
//!
//! ```
//! use mesh_event::{Message, Qos};
//!
//! let order = Message::new("orders.new", "{}")?.header("region", "eu")?.qos(Qos::AtLeastOnce);
//! assert_eq!(order.topic(), "orders.new");
//! assert!(Message::new("orders.*", "{}").is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod confirmation;
mod cursor;
mod dedup;
mod event;
mod gap;
mod message;
mod other_realm;
mod queue;
mod request;

pub use confirmation::Confirmation;
pub use cursor::{Cursor, CursorError, Page, Start};
pub use event::{Event, EventId};
pub use gap::{Gap, GapCause};
pub use message::{Message, Qos, Receipt};
pub use other_realm::{OtherRealm, Partnership};
pub use queue::{Job, QueueInfo, QueueOptions, QueueStatus, Sent};
pub use request::{Cancelled, Fault, Request};

/// What a node or an SDK needs to build events, to track a reader's position, and to drop duplicates.
pub mod delivery {
    pub use crate::cursor::LogKey;
    pub use crate::dedup::{Deduplicator, MAX_IN_FLIGHT, Stamp};
    pub use crate::event::{EventSubject, Item, MetadataCache};
}

/// The caller's side of a [`Request`], for the code that hands requests to a provider.
pub mod call {
    pub use crate::request::{Reply, ReplyReceiver};
}

/// The encodings that nodes, gateways and SDKs share: checksummed text for cursors and receipts, and
/// the bodies of calls to a queue.
///
/// ```
/// use mesh_event::encoding::{pack, seal, unpack, unseal};
///
/// assert_eq!(unseal(3, &seal(3, &(17_u64, true))), Ok((17_u64, true)));
/// let payloads = vec![bytes::Bytes::from("a"), "bc".into()];
/// assert_eq!(unpack(1, pack(1, &9_u32, payloads.iter())), Some((9_u32, payloads)));
/// ```
pub mod encoding {
    pub use crate::batch::{BatchEntry, QueueBatch, pack, unpack};
    pub use crate::cursor::{seal, unseal};
}

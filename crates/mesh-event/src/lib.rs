//! What a program hands to a mesh and gets from it.
//!
//! An embedded node and the SDK use these same types, so code written for one reads like code for
//! the other. Both re-export them. The crate does no I/O, and knows nothing of how an event travels.
//!
//! ```
//! use mesh_event::{Message, Qos};
//!
//! let order = Message::new("orders.new", "{}")?.header("region", "eu")?.qos(Qos::AtLeastOnce);
//! assert_eq!(order.topic(), "orders.new");
//! assert!(Message::new("orders.*", "{}").is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod confirmation;
mod cursor;
mod doubles;
mod event;
mod gap;
mod message;
mod other_realm;
mod queue;
mod request;
mod shipment;
mod time;

pub use confirmation::Confirmation;
pub use cursor::{Cursor, CursorError, Page, Start};
pub use event::{Event, EventId};
pub use gap::{Gap, GapCause};
pub use message::{Message, Qos, Receipt};
pub use other_realm::{OtherRealm, Partnership};
pub use queue::{Job, QueueInfo, QueueOptions, QueueStatus, Sent};
pub use request::{Cancelled, Fault, Request};

/// For the crates of this project, as are the hidden fields and methods of the types above. None
/// of that is a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::cursor::{LogKey, seal, unseal};
    pub use crate::doubles::{Doubles, MAX_IN_FLIGHT, Stamp};
    pub use crate::event::{Extra, Extras, Item, Subject};
    pub use crate::request::{Answer, Reply};
    pub use crate::shipment::{Parcel, Shipment, pack, unpack};
    pub use crate::time::{to_micros, to_time};
}

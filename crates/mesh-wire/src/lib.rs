//! The vocabulary of the mesh protocol: names, patterns, frames and the route envelope.
//!
//! Every name is valid by construction, and every decoder treats its input as hostile. The crate
//! does no I/O and knows nothing of sockets, clocks, certificates or who may do what.
//!
//! ```
//! use mesh_wire::{Pattern, PatternTrie, Topic};
//!
//! let mut trie = PatternTrie::new();
//! trie.insert(&Pattern::new("home.*.temperature")?, "thermostat");
//! trie.insert(&Pattern::new("garden.**")?, "sprinkler");
//!
//! let mut found = Vec::new();
//! trie.for_each_match(&Topic::new("home.kitchen.temperature")?, |value| found.push(*value));
//! assert_eq!(found, ["thermostat"]);
//! # Ok::<(), mesh_wire::NameError>(())
//! ```

pub mod codec;
mod envelope;
mod error;
mod event;
pub mod frame;
mod headers;
mod id;
mod name;
mod pattern;
pub mod scoped;
mod signer;
mod trie;
mod varint;

pub use envelope::{Envelope, Protocol};
pub use error::WireError;
pub use event::{EventFrame, TopicRef, decode_alias, encode_alias};
pub use headers::{Headers, HeadersError};
pub use id::{Distance, NodeId};
pub use name::{NameError, NodeName, Realm, TenantId, Topic};
pub use pattern::Pattern;
#[cfg(feature = "insecure-signer")]
pub use signer::InsecureSigner;
pub use signer::Signer;
pub use trie::PatternTrie;

/// A deprecated name for [`InsecureSigner`].
#[cfg(feature = "insecure-signer")]
#[deprecated(note = "use `InsecureSigner`")]
pub use signer::InsecureSigner as InsecureNotary;

/// A deprecated name for [`Signer`].
#[deprecated(note = "use `Signer`")]
pub use signer::Signer as Notary;

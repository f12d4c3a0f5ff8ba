//! The gRPC contract of a node, and conversions between its messages and the types of `mesh-event`.
//!
//! The server and the Rust SDK both build on this crate. It opens no connection, and knows nothing
//! of credentials, retries or routing. The contract itself is `proto/mesh.proto`.
//!
//! ```
//! use mesh_event::{Message, Qos};
//! use mesh_proto::{convert, v1};
//!
//! let order = Message::new("orders.new", "{}")?.qos(Qos::AtLeastOnce);
//! let request = v1::PublishRequest { messages: vec![convert::message(&order, None, false)] };
//! assert_eq!((&*request.messages[0].topic, request.messages[0].qos), ("orders.new", Some(1)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod codec;
pub mod convert;
mod delivery;
mod error;
mod queues;
mod realms;

pub use delivery::{Delivery, DeliveryWriter};
pub use error::DecodeError;

/// The messages, clients and server traits of the package `mesh.v1`, generated from `mesh.proto`.
///
/// They grow with the contract: a later release may add fields, variants and methods. Build messages
/// with `..Default::default()`, and match them with `..` and a wildcard arm.
#[allow(missing_docs, unreachable_pub, rustdoc::all)]
#[allow(clippy::all, clippy::pedantic, clippy::restriction)]
pub mod v1 {
    include!("generated/mesh.v1.rs");
}

/// The contract as an encoded `FileDescriptorSet`, for a reflection service.
pub const DESCRIPTORS: &[u8] = include_bytes!("generated/descriptors.bin");
/// The name of the trailer that holds a failed call's stable error code.
pub const CODE_TRAILER: &str = "mesh-code";
/// The name of the trailer that holds a provider's own error. See [`convert::fault_trailer`].
pub const FAULT_TRAILER: &str = "mesh-fault-bin";
/// How many parts of a streamed reply a provider may send before the node grants it more credit.
pub const FIRST_CREDIT: usize = 8;

//! Signatures that travel in an event's headers, and that another realm can check.
//!
//! These items are defined in [`mesh_signature`], which describes what a signature covers.

pub use mesh_signature::{SignatureError, Signed, is_signed, sign, verify};

//! Who a node is: a certificate authority, node certificates, and trust that is kept per realm.
//!
//! An [`Authority`] issues certificates for one realm. A node loads its own as an [`Identity`],
//! which admits the certificates of peers, signs records and yields [`tls`] configurations. The
//! crate reads and writes files. It knows nothing of sockets, topics or who may do what.
//!
//! ```
//! use std::time::SystemTime;
//! use mesh_identity::{Authority, Request};
//!
//! let authority = Authority::generate(&"com.acme".parse()?)?;
//! let one = authority.issue(&Request::new("one".parse()?))?.identity()?;
//! let two = authority.issue(&Request::new("two".parse()?).role("gateway"))?.identity()?;
//!
//! let claims = one.admit(&two.chain(), SystemTime::now())?;
//! assert_eq!(claims.name().as_str(), "two");
//! assert_eq!(claims.roles(), ["gateway"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod admission;
mod authority;
mod claims;
mod client;
mod date;
mod error;
mod folder;
mod identity;
mod issuance_log;
mod issued;
mod issuing;
mod lifetime;
mod lineage;
mod pin;
mod renewer;
mod request;
mod signer;
mod signing_request;
mod state;
mod subject;
pub mod tls;
mod trust;
mod verifier;

pub use authority::Authority;
pub use claims::Claims;
pub use client::{ClientClaims, ClientRequest};
pub use error::{AdmitError, Error, Result};
pub use identity::Identity;
pub use issued::Issued;
pub use pin::KeyPin;
pub use renewer::Renewer;
pub use request::Request;
pub use rustls_pki_types::CertificateDer;
pub use signing_request::SigningRequest;
pub use verifier::{Verifier, VerifyError};

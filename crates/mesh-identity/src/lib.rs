//! Who a node is: the certificate authority, certificates, trust per realm, signatures and TLS.
//!
//! An [`Authority`] issues certificates for one realm. An [`Identity`] is one node's certificate
//! and key with its realm's roots, and it admits the other nodes of that realm and no others. The
//! crate reads and writes files, and knows nothing of sockets, members or what a role permits.
//!
//! ```
//! use std::time::SystemTime;
//! use mesh_identity::{Authority, Request};
//!
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let a = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! let b = ca.issue(&Request::new("b".parse()?).capability("gpu"))?.identity()?;
//!
//! let claims = a.admit(b.chain(), SystemTime::now())?;
//! assert_eq!(claims.capabilities(), ["gpu"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod authority;
mod claims;
mod error;
mod files;
mod identity;
mod notary;
mod request;
mod subject;
pub mod tls;
mod trust;

pub use authority::{Authority, Issued};
pub use claims::Claims;
pub use error::{AdmitError, Error};
pub use files::read_text;
pub use identity::Identity;
pub use request::Request;

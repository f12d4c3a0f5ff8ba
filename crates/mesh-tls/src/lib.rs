//! Reads certificates and keys from files, and makes the TLS settings for a client of a node's API.
//!
//! This is the part of the mesh's TLS that a client needs. It cannot issue a certificate, and does
//! not decide which nodes belong to a realm: `mesh-identity` does both, on top of this crate.
//!
//! ```no_run
//! use std::path::Path;
//!
//! // Trusts the realm's CA, and presents the certificate that `mesh ca client` wrote.
//! let mut config = mesh_tls::client_config_with_certificate(Path::new("meter"), None)?;
//! config.alpn_protocols = vec![b"h2".into()];
//! # Ok::<(), mesh_tls::Error>(())
//! ```

mod client;
mod client_certificate;
mod error;
mod files;
mod pem;

pub use client::{client_config, client_config_with_certificate, crypto_provider};
pub use error::Error;
pub use files::{CertificateFiles, require_folder};
pub use pem::PemText;

//! The HTTP, SSE and gRPC interface of a node.
//!
//! The handlers are thin: each has [`mesh_ingress`] check the credential, turns the request into a
//! call on a [`mesh_pubsub::PubSub`], and encodes the result. They keep no subscriptions of their
//! own, and know nothing of the protocols between nodes.
//!
//! ```
//! use mesh_api::{Config, Server};
//! use mesh_identity::{Authority, Request};
//! use mesh_link::Endpoint;
//! use mesh_pubsub::PubSub;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let identity = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity.clone()], Default::default())?;
//! let realm = PubSub::start(&endpoint, &identity, Default::default()).await?;
//!
//! let mut config = Config::default();
//! config.listen = "127.0.0.1:0".parse()?;
//! let server = Server::bind(config).await?.serve(&[(identity, realm)])?;
//! assert!(server.url().starts_with("https://127.0.0.1:"));
//! server.shutdown().await;
//! # Ok(()) }
//! ```

mod auth;
mod config;
mod connection;
mod dashboard;
mod error;
mod grpc;
mod json;
mod liveness;
mod metrics;
mod problem;
mod queues;
mod routes;
mod server;
mod services;
mod state;
pub mod to_json;
mod trace;

pub use config::{Config, IssuerConfig};
pub use error::Error;
pub use server::{Listener, Server};

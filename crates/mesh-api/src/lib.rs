//! The HTTP and SSE interface of a node.
//!
//! Its handlers are thin: they check a token, turn JSON into a call on a [`mesh_pubsub::PubSub`]
//! and turn the answer back. They keep no subscriptions and know nothing of links or members'
//! protocols.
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

mod caller;
mod config;
mod connection;
mod json;
mod problem;
mod routes;
mod server;

pub use config::Config;
pub use server::{Error, Listener, Server};

//! The HTTP, SSE and gRPC interface of a node.
//!
//! Its handlers are thin: they check a credential, turn a request into a call on a [`mesh_pubsub::PubSub`]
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
mod dashboard;
mod grpc;
mod json;
mod liveness;
mod metrics;
mod pacing;
mod problem;
mod queues;
mod requests;
mod routes;
mod server;
mod tickets;
mod trust;
mod unread;

pub use config::{Config, IssuerConfig};
pub use server::{Error, Listener, Server};

/// The API's spellings, for the `mesh` binary to share. Not a stable interface.
#[doc(hidden)]
pub mod text {
    use mesh_pubsub::{Event, Receipt, Start};

    use crate::json::{EventJson, PayloadJson, ReceiptJson};

    pub fn event(event: &Event) -> serde_json::Result<String> {
        serde_json::to_string(&EventJson::new(event, |_| true))
    }

    pub fn job(job: &mesh_queue::Job) -> serde_json::Result<String> {
        serde_json::to_string(&crate::queues::JobJson::new(job))
    }

    pub fn queues(queues: &[mesh_queue::QueueInfo]) -> serde_json::Result<String> {
        serde_json::to_string(&crate::queues::ListJson::new(queues))
    }

    pub fn queue_status(status: &mesh_queue::QueueStatus) -> serde_json::Result<String> {
        serde_json::to_string(&crate::queues::StatusJson::new(status))
    }

    pub fn receipt(receipt: &Receipt) -> serde_json::Result<String> {
        serde_json::to_string(&ReceiptJson::new(receipt))
    }

    pub fn reply(payload: &[u8]) -> serde_json::Result<String> {
        serde_json::to_string(&PayloadJson::new(payload, |_| true))
    }

    pub fn start(text: &str) -> Result<Start, String> {
        crate::requests::start(Some(text), None)
            .map(Option::unwrap_or_default)
            .map_err(|problem| problem.detail)
    }
}

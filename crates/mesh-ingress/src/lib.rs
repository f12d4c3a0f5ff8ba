//! What every client protocol of a node shares: credentials, limits, resuming and error codes.
//!
//! A protocol adapter, such as the HTTP or gRPC server, hands a client's [`Credential`] to an
//! [`Ingress`] and gets a [`Caller`], through which it does everything that the client asks for.
//! Whatever fails is a [`RequestError`], which the adapter writes in its own format. This crate knows
//! nothing of any such format.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//!
//! use mesh_auth::{Action, Grant, TokenIssuer};
//! use mesh_ingress::{Credential, Ingress, Limits, TrustStore};
//! # use mesh_identity::{Authority, Request};
//! # use mesh_link::Endpoint;
//! # use mesh_pubsub::PubSub;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let ca = Authority::generate(&"com.example".parse()?)?;
//! # let identity = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! # let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, &[identity.clone()], Default::default())?;
//! # let realm = PubSub::start(&endpoint, &identity, Default::default()).await?;
//! let trust = TrustStore::new(&[identity]);
//! let ingress = Ingress::new(vec![realm], &trust, Limits::default(), Default::default());
//!
//! let grant = Grant::new("sensor")?.allow(Action::Publish, "home.**".parse()?);
//! let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
//! let token = issuer.issue(&grant, SystemTime::now(), Duration::from_secs(60))?;
//!
//! let caller = ingress.authenticate(Credential::bearer(token))?;
//! caller.pubsub().publish("home.hall", "21.5").await?;
//! assert!(caller.pubsub().publish("office.hall", "19").await.is_err());
//! # Ok(()) }
//! ```

mod budget;
mod caller;
mod credential;
mod error;
mod ingress;
mod limits;
mod options;
mod pacing;
mod session;
mod tickets;
mod trust;

pub use budget::Reservation;
pub use caller::Caller;
pub use credential::Credential;
pub use error::{ErrorKind, RequestError};
pub use ingress::{CredentialCache, Ingress};
pub use limits::Limits;
pub use options::{parse_origin, parse_start, with_qos};
pub use pacing::{Backlog, PacedSocket, Pacer};
pub use session::{EventStream, Session, SessionSubscription};
pub use tickets::{TicketGuard, Tickets};
pub use trust::{TrustError, TrustStore};

//! What may cross between realms, and in what form.
//!
//! A [`PolicyFile`] yields a [`Route`] for each direction that it allows. A route decides on a name,
//! transforms an event, and names the event's source so that every gateway with the same policy
//! and key gives the same result. The crate moves nothing: it knows no socket, log or runtime, and
//! is told the time.
//!
//! ```
//! use mesh_gateway::{Decision, Name, PolicyFile, PseudonymKey};
//!
//! let file = PolicyFile::parse(
//!     r#"
//! gateway:
//!   realms: [com.acme.plant, com.acme.cloud]
//!   policies:
//!     - from_realm: com.acme.plant
//!       to_realm: com.acme.cloud
//!       allowed_topics: ["com.acme.plant.totals.*"]
//!       topic_translation:
//!         - { from: "com.acme.plant.totals.{metric}", to: "com.acme.cloud.plant.{metric}" }
//! "#,
//! )?;
//! let route = &file.routes(&PseudonymKey::from_bytes([7; 32]))[0];
//! let decide = |topic: &str| route.decide(&Name::new(route.from().clone(), topic.parse().unwrap()));
//!
//! let Decision::Crosses(crossing) = decide("totals.kwh") else { panic!() };
//! assert_eq!(crossing.name().topic().as_str(), "plant.kwh");
//! assert!(matches!(decide("line.4.badge"), Decision::Denied(_)));
//! # Ok::<(), mesh_gateway::Remark>(())
//! ```

mod aggregate;
mod decision;
#[doc(hidden)]
pub mod federation;
mod file;
mod json;
mod limit;
mod policy;
mod pseudonym;
mod route;
pub mod signature;
mod template;
mod transform;
mod via;
mod warnings;

#[doc(hidden)]
pub use aggregate::{Aggregate, Aggregator, Closed};
#[doc(hidden)]
pub use decision::Names;
pub use decision::{Crossing, Decision, Denial, Feed};
#[doc(hidden)]
pub use file::{AuditFiles, Auditing, Buffering, TrustedSigner};
pub use file::{Operation, PolicyFile, Remark};
#[doc(hidden)]
pub use limit::Limiter;
pub use mesh_signature::Name;
pub use pseudonym::PseudonymKey;
pub use route::Route;
pub use transform::{Content, Keys};

//! What may cross between realms, and in what form.
//!
//! A [`PolicyFile`] yields a [`Route`] for each direction that it allows. A route decides whether a
//! name may cross, transforms events, and derives their ids, so that every gateway with the same
//! policy and key gives the same result. The crate moves nothing: it knows no socket, log or
//! runtime, and its caller passes in the time.
//!
//! A route's *near* side is the realm that events come from, and its *far* side is the realm that
//! they go to. An event crosses *raw* if it crosses by itself, and not as part of an aggregate.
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
//! # Ok::<(), mesh_gateway::Diagnostic>(())
//! ```

mod aggregate;
mod decision;
mod diagnostic;
pub mod federation;
mod file;
mod json;
mod limit;
mod policy;
mod pseudonym;
mod route;
mod settings;
pub mod signature;
mod template;
mod values;
mod via;

pub use aggregate::{Aggregate, Aggregator, ClosedWindows};
pub use decision::{Crossing, Decision, Denial, Feed, NamePattern};
pub use diagnostic::Diagnostic;
pub use file::PolicyFile;
pub use limit::RateLimiter;
pub use mesh_signature::Name;
pub use pseudonym::PseudonymKey;
pub use route::transform::{Content, Keys};
pub use route::{DerivedIds, Route};
pub use settings::{AuditDetail, AuditRetention, Buffering, Operation, TrustedSigner};

/// Another name for [`Diagnostic`].
#[deprecated(note = "use `Diagnostic`")]
pub type Remark = Diagnostic;

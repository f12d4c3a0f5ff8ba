//! Who may do what: clients' tokens, a realm's rules, tenants' quotas, and a cache of grants.
//!
//! The crate does no I/O and reads no clock. It knows nothing of HTTP, links or certificates.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//! use mesh_auth::{Action, Grant, TokenIssuer, TokenVerifier};
//! use mesh_identity::{Authority, Request};
//!
//! let ca = Authority::generate(&"com.example".parse()?)?;
//! let grant = Grant::new("thermostat")?.allow(Action::Publish, "home.*.temperature".parse()?);
//! let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
//! let token = issuer.issue(&grant, SystemTime::now(), Duration::from_secs(3600))?;
//!
//! let node = ca.issue(&Request::new("a".parse()?))?.identity()?;
//! let verifier = TokenVerifier::new().trust(ca.realm().clone(), &node.token_key().unwrap());
//! let client = verifier.verify(&token, SystemTime::now())?;
//! assert!(client.grants(Action::Publish, &"home.hall.temperature".parse()?).is_ok());
//! assert!(client.grants(Action::Publish, &"home.hall.lock".parse()?).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod api_keys;
mod channel;
mod grant;
mod guard;
mod issuer;
mod jwt;
mod list;
mod name_set;
mod principal;
mod quota;
mod rules;
mod size;
mod token;
mod token_error;
mod word;

pub use api_keys::{ApiKey, ApiKeys, ApiKeysError};
pub use channel::{
    ChannelConfig, ChannelConfigError, ChannelEnd, ChannelGrant, ChannelName, ChannelNameError,
    ChannelRegistry, ChannelToken, Visibility,
};
pub use grant::{Action, Grant};
pub use guard::{AuthGuard, GuardName, Verdict};
pub use issuer::{Issuer, IssuerError};
pub use principal::{Denied, Principal};
pub use quota::{Meter, MeterSnapshot, QuotaExceeded, Quotas, Usage};
pub use rules::{Explanation, Resource, Rules, Subject};
pub use token::{TokenIssuer, TokenVerifier};
pub use token_error::TokenError;

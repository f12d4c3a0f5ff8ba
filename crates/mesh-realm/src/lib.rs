//! A node's membership of one realm, on which protocols run.
//!
//! This crate drives the control plane of `mesh-directory` over the links of `mesh-link`, decides who may do
//! what, and passes each channel, advert and change of membership to the [`ProtocolHandler`] that has
//! registered for it. It carries no events and no calls itself.
//!
//! ```
//! use mesh_realm::{Context, Error, Member, Protocol, ProtocolHandler};
//!
//! struct Greeter;
//!
//! impl ProtocolHandler for Greeter {
//!     fn member_up(&self, member: &Member) {
//!         println!("{} has joined", member.name);
//!     }
//! }
//!
//! fn greet(context: &Context) -> Result<(), Error> {
//!     context.register(Protocol::new("greeter", Greeter))
//! }
//! ```

pub mod access;
pub mod clock;
mod config;
mod context;
mod control;
mod crossing_error;
mod dispatch;
mod driver;
mod error;
mod exchange;
mod gateways;
mod handle;
mod lifecycle;
mod member;
mod other_realms;
mod peer_limit;
mod protocol;
mod registry;
mod renewal;
mod setup;
mod sink;
mod watches;

pub use config::{Config, Isolation, check_timeout};
pub use context::Context;
pub use control::AdvertGuard;
pub use crossing_error::{CrossingError, CrossingFault};
pub use error::Error;
pub use exchange::Exchange;
pub use gateways::{GatewayRoutes, Operations, RouteAdvert, Routes};
pub use handle::Handle;
pub use member::Member;
pub use mesh_directory::{Advert, DirectoryMode};
pub use other_realms::RouteGuard;
pub use peer_limit::PeerLimit;
pub use protocol::{
    FIRST_APPLICATION_FRAME, MAX_OPENING_FRAME, Protocol, ProtocolHandler, REFUSED_FRAME,
    ServeError, Serving,
};
pub use setup::Setup;

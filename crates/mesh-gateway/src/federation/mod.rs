//! Federation: sharing with other organisations.
//!
//! [`Settings`] say who the [`Partner`]s are. The gateways of two partners probe each other at
//! intervals, and each probe exchanges their [`Announcement`]s. A [`RoutingTable`] takes in the
//! outcomes, and selects the partner through which each other realm is reached. Nothing here sends
//! a probe: the caller does.

mod announcement;
mod breaker;
mod narrow;
mod routing;
mod settings;

pub use announcement::{Announcement, Reachability, VERSION};
pub use breaker::CircuitBreaker;
pub use routing::{BestPath, RoutingTable};
pub use settings::{Partner, Profile, Settings};

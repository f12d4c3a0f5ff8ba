//! Sharing with other organisations: who the partners are, what gateways announce to each other, and
//! through which partner each other realm is reached.

mod announcement;
mod breaker;
mod narrow;
mod router;
mod settings;

pub use announcement::{Announcement, Profile, Reach, VERSION};
pub use breaker::Breaker;
pub use router::{Choice, Router};
pub use settings::{Partner, Settings};

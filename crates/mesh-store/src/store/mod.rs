//! The public face of the crate, which assembles the components and delegates to them.

mod assembly;
mod handler;
mod late;
mod methods;
mod takeover;
#[cfg(test)]
mod tests;

pub use self::assembly::Store;
pub use self::methods::Stats;
pub use self::takeover::Unverified;
pub use late::{LateRange, LateRanges};

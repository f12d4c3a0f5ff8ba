//! Asks other nodes which logs they hold, and what time they have.

pub(crate) mod clocks;
pub(crate) mod locator;
pub(crate) mod now;
pub(crate) mod survey;

//! The `mesh` binary, run as its users run it.

mod certificates;
mod crashes;
mod mistakes;
mod realm;
mod rules;
mod site;

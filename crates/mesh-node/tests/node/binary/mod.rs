//! The `mesh` binary, run as its users run it.

mod mistakes;
mod realm;
mod site;

//! Which links a node keeps, and which of them a message takes.

mod graph;
mod neighbourhood;
mod peers;
mod routes;

pub use neighbourhood::Neighbourhood;
pub use peers::{closest_members, overlay_peers};
pub use routes::Routes;

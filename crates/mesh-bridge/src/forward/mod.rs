//! The forwarders: one for each kind of traffic on a route.
//!
//! Each owns its state, runs as tasks of the route's worker, and knows nothing of the others.
//! Their functions return `None` once the worker is stopped or the node has shut down.

pub(crate) mod aggregates;
pub(crate) mod calls;
mod checkpoint;
pub(crate) mod live;
mod losses;
mod missed;
pub(crate) mod proxy;
mod refill;
pub(crate) mod stored;

//! The pages of the manual that have Rust examples, as doctests.

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/access.md")]
mod access {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/clients.md")]
mod clients {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/queues.md")]
mod queues {}

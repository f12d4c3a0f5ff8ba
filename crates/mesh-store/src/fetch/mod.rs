//! Reads batches from whichever node holds a log, which may be this one.

pub(crate) mod fetcher;
pub(crate) mod guard;
pub(crate) mod stream;

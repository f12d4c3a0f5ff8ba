//! The index of one segment: in memory while the segment grows, in a file once it is sealed.

mod disk;
mod entry;
mod memory;
mod pages;

pub(crate) use disk::{DiskIndex, DiskReader, MatchCache};
pub(crate) use entry::{Entry, IndexError, Part, Search, Span};
pub(crate) use memory::MemoryIndex;

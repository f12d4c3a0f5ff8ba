//! The ways of opening a file, which real and simulated files share.

/// How to open a [`File`](crate::fs::File).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Opens an existing file for reading.
    Read,
    /// Opens an existing file for reading and writing.
    Write,
    /// Makes an empty file with the process's default permissions, or empties the one that is there.
    Create,
    /// Like `Create`, but only its owner can read a new file.
    CreatePrivate,
}

//! The directory in virtual time.

//! Drives the protocol state machines in virtual time.

//! Mutually authenticated QUIC links between mesh nodes.

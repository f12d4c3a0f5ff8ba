//! SWIM membership with Lifeguard as a state machine without I/O.

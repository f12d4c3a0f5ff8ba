//! Kademlia and XOR routing as a state machine without I/O.

//! Runs whole nodes under seeded faults.
fn main() {}

//! `cargo xtask proto`: writes the code that `build.rs` generated from `mesh.proto` into mesh-proto.
//!
//! The generated code is checked in, so that building the product needs no protobuf compiler.

use std::path::PathBuf;

/// The name and fresh contents of each generated file.
const FILES: [(&str, &[u8]); 2] = [
    ("mesh.v1.rs", include_bytes!(concat!(env!("OUT_DIR"), "/mesh.v1.rs"))),
    ("descriptors.bin", include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"))),
];

fn checked_in(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../../crates/mesh-proto/src/generated", name].iter().collect()
}

fn main() -> std::io::Result<()> {
    FILES.iter().try_for_each(|(name, contents)| std::fs::write(checked_in(name), contents))
}

#[test]
fn the_checked_in_code_matches_the_contract() {
    for (name, contents) in FILES {
        let is_current = std::fs::read(checked_in(name)).unwrap() == contents;
        assert!(is_current, "{name} is out of date; run `cargo xtask proto`");
    }
}

//! Generates the messages, the client and the server's trait from the contract. It needs no protoc.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["mesh.proto"], ["proto"])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;
    // A B-tree costs nothing while it is empty, as most events' headers are.
    let generator = tonic_prost_build::configure().build_transport(false).bytes(".").btree_map(".");
    Ok(generator.compile_fds(files)?)
}

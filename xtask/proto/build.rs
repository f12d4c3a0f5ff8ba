//! Generates the messages, clients and server traits from the contract, without protoc.

use std::path::PathBuf;

use prost::Message;

const FOLDER: &str = "../../crates/mesh-proto/proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut files = protox::compile(["mesh.proto"], [FOLDER])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;
    // Subscriptions carry the most traffic, so their responses bypass prost. See `Delivery`.
    for file in &mut files.file {
        let methods = file.service.iter_mut().flat_map(|service| &mut service.method);
        for method in methods.filter(|method| matches!(method.name(), "Subscribe" | "Join")) {
            method.output_type = Some(".mesh.v1.Delivery".into());
        }
    }
    // Maps are B-trees, which allocate nothing while they are empty, as most events' headers are.
    let generator = tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .codec_path("crate::codec::Protobuf")
        .extern_path(".mesh.v1.Delivery", "crate::delivery::Delivery");
    Ok(generator.compile_fds(files)?)
}

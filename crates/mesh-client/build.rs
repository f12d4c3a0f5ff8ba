//! Generates the messages, the client and the server's trait from the contract. It needs no protoc.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = protox::compile(["mesh.proto"], ["proto"])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;
    // Subscriptions carry the most, so their responses are written and read as bytes, by `delivery`.
    for file in &mut files.file {
        let methods = file.service.iter_mut().flat_map(|service| &mut service.method);
        for method in methods.filter(|method| matches!(method.name(), "Subscribe" | "Join")) {
            method.output_type = Some(".mesh.v1.Delivery".into());
        }
    }
    // A B-tree costs nothing while it is empty, as most events' headers are.
    let generator = tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .codec_path("crate::codec::Protobuf")
        .extern_path(".mesh.v1.Delivery", "crate::delivery::Delivery");
    Ok(generator.compile_fds(files)?)
}

//! The ends of a benchmark for Zenoh and NATS. `cargo xtask bench` builds and starts it.

mod nats;
mod zenoh;

use anyhow::{Context, Result};

fn main() -> Result<()> {
    #[allow(deprecated, reason = "it is the provider that mesh uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let job = std::env::args().next_back().context("no job was given")?;
    mesh_drill::run(&job, |job| async move {
        match job.system.strip_prefix("zenoh-").map(String::from) {
            Some(transport) => zenoh::run(job, transport).await,
            None => nats::run(job).await,
        }
    })
}

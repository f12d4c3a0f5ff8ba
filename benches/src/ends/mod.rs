//! Our own ends of a run.

mod bare;
mod embedded;
mod sdk;

use anyhow::Result;
use mesh_drill::Job;

pub(crate) async fn run(job: Job) -> Result<()> {
    match &*job.system {
        "quinn" => Box::pin(bare::run(job)).await,
        "sdk" => Box::pin(sdk::run(job)).await,
        _ => Box::pin(embedded::run(job)).await,
    }
}

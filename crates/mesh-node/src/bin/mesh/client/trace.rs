//! `mesh trace`.

use anyhow::Result;
use mesh_client::Finding;
use mesh_wire::{TenantId, Topic};
use serde_json::json;

use super::target::Target;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(after_help = "It publishes nothing, and needs a token with --admin and no --tenant.

Example:
  mesh trace home.hall.temperature --client sensor-7")]
pub(crate) struct Args {
    /// The topic
    topic: Topic,
    /// The client that would publish, for the rules [default: the token's]
    #[arg(long, value_name = "ID")]
    client: Option<String>,
    /// That client's tenant
    #[arg(long, value_name = "ID")]
    tenant: Option<TenantId>,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.target.connect().await?;
        let tenant = self.tenant.map(|tenant| tenant.to_string()).unwrap_or_default();
        let trace = client.trace(self.topic.as_str()).client(self.client.unwrap_or_default());
        let findings = trace.tenant(tenant).await?.into_iter();
        if self.target.json {
            let json = |Finding { node, path, passes, reason, .. }| json!({ "node": node, "path": path, "passes": passes, "reason": reason });
            let answer = json!({ "findings": findings.map(json).collect::<Vec<_>>() });
            return terminal::print_json(&answer.to_string());
        }
        let row = |Finding { node, path, passes, reason, .. }| {
            [node, path, if passes { "yes" } else { "no" }.into(), reason]
        };
        terminal::table(["NODE", "PATH", "PASSES", "WHY"], findings.map(row).collect())
    }
}

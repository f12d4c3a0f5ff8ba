//! `mesh members`.

use anyhow::Result;
use mesh_client::Member;
use serde_json::json;

use super::target::Target;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  mesh members --url https://node1.internal:8443 --json")]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let members = self.target.connect().await?.members().await?.into_iter();
        if self.target.json {
            let member = |Member { id, name, address, state, metadata, .. }| json!({ "id": id, "name": name, "address": address, "state": state, "metadata": metadata });
            let all = json!({ "members": members.map(member).collect::<Vec<_>>() });
            return terminal::print_json(&all.to_string());
        }
        let row = |Member { id, name, address, state, .. }| {
            [name.to_string(), state, address, format!("{id:.8}")]
        };
        terminal::table(["NAME", "STATE", "ADDRESS", "ID"], members.map(row).collect())
    }
}

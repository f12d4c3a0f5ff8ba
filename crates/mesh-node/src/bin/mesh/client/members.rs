//! `mesh members`.

use anyhow::Result;
use serde::Deserialize;

use super::Target;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
struct Members {
    members: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    id: String,
    name: String,
    address: String,
    state: String,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let answer = self.target.connect().await?.get("/api/v1/members").await?;
        if self.target.json {
            return terminal::write(
                terminal::json_line(str::from_utf8(&answer)?.trim()).as_bytes(),
            );
        }
        let Members { members } = serde_json::from_slice(&answer)?;
        let row = |Member { id, name, address, state }| [name, state, address, format!("{id:.8}")];
        terminal::table(["NAME", "STATE", "ADDRESS", "ID"], members.into_iter().map(row).collect())
    }
}

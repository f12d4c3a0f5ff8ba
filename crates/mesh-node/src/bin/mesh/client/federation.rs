//! `mesh federation`.

use std::time::Duration;

use anyhow::Result;
use mesh_client::OtherRealm;

use super::target::Target;
use crate::terminal;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// List the other realms that can be reached, and their public topics
    #[command(after_help = "Example:\n  mesh federation list --url https://node1.internal:8443")]
    List {
        #[command(flatten)]
        target: Target,
    },
}

impl Command {
    pub(crate) async fn run(self) -> Result<()> {
        let Self::List { target } = self;
        let realms = target.connect().await?.other_realms().await?;
        if target.json {
            return terminal::write(
                terminal::json_line(&serde_json::json!({ "realms": realms }).to_string())
                    .as_bytes(),
            );
        }
        let row = |OtherRealm { realm, topics, partnership, .. }| {
            let topics = topics.iter().map(|topics| topics.as_str()).collect::<Vec<_>>().join(" ");
            let Some(way) = partnership else {
                return [
                    realm.to_string(),
                    "gateway".into(),
                    "-".into(),
                    "-".into(),
                    topics,
                    "up".into(),
                ];
            };
            let via = if way.via == realm {
                "direct".into()
            } else {
                format!("{} ({} hops)", way.via, way.hops)
            };
            let round_trip = way
                .round_trip_micros
                .map_or("-".into(), |micros| format!("{:.1?}", Duration::from_micros(micros)));
            let state = way.problem.map_or("up".into(), |problem| format!("down: {problem}"));
            [realm.to_string(), via, round_trip, way.region.unwrap_or("-".into()), topics, state]
        };
        terminal::table(
            ["REALM", "VIA", "ROUND TRIP", "REGION", "TOPICS", "STATE"],
            realms.into_iter().map(row).collect(),
        )
    }
}

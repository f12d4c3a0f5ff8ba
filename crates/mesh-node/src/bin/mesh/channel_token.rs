//! `mesh token channel`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use mesh_auth::{ChannelGrant, ChannelName, TokenIssuer};
use mesh_identity::Authority;
use mesh_wire::NodeName;

use crate::terminal::say;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  mesh token channel --ca ca --node planner --channel sensors/lidar --subscribe"
)]
#[command(group = clap::ArgGroup::new("scope").required(true).multiple(true))]
pub(crate) struct Args {
    /// The folder that `mesh ca init` wrote
    #[arg(long)]
    ca: PathBuf,
    /// The node that may use the token
    #[arg(long, value_name = "NAME")]
    node: NodeName,
    /// The channel
    #[arg(long, value_name = "NAME")]
    channel: ChannelName,
    /// It may publish
    #[arg(long, group = "scope")]
    publish: bool,
    /// It may subscribe
    #[arg(long, group = "scope")]
    subscribe: bool,
    /// How long the token is good for
    #[arg(long, default_value = "1h", value_parser = humantime::parse_duration)]
    ttl: Duration,
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let grant = ChannelGrant::new(self.node, self.channel);
        let grant = if self.publish { grant.publish() } else { grant };
        let grant = if self.subscribe { grant.subscribe() } else { grant };
        let ca = Authority::open(self.ca)?;
        let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
        say(&issuer.issue_channel(&grant, SystemTime::now(), self.ttl)?)
    }
}

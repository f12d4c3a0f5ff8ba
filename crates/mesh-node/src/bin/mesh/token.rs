//! `mesh token`, and the options that say what a client may do.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::{Args, Subcommand};
use mesh_auth::{Action, Grant, TokenIssuer};
use mesh_identity::Authority;
use mesh_wire::{Pattern, TenantId};

use crate::terminal::say;

/// Who a client is, and what it may do.
#[derive(Debug, Args)]
pub(crate) struct Rights {
    /// The client's id
    #[arg(long, value_name = "ID")]
    pub(crate) client: String,
    /// Confine the client to the topics that start with this tenant's id
    #[arg(long, value_name = "ID")]
    pub(crate) tenant: Option<TenantId>,
    /// Topics that it may publish to
    #[arg(long, value_name = "PATTERN")]
    pub(crate) publish: Vec<Pattern>,
    /// Topics that it may read
    #[arg(long, value_name = "PATTERN")]
    pub(crate) subscribe: Vec<Pattern>,
    /// Procedures that it may call
    #[arg(long, value_name = "PATTERN")]
    pub(crate) call: Vec<Pattern>,
    /// Procedures that it may serve
    #[arg(long, value_name = "PATTERN")]
    pub(crate) register: Vec<Pattern>,
    /// Grant everything in the realm
    #[arg(long)]
    pub(crate) admin: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum TokenCommand {
    /// Print a token that grants what its options name, and nothing else
    #[command(
        after_help = "Example:\n  mesh token issue --ca ca --client meter-7 --publish 'meters.7.**'"
    )]
    Issue {
        /// The folder that `mesh ca init` wrote
        #[arg(long)]
        ca: PathBuf,
        #[command(flatten)]
        rights: Rights,
        /// How long the token is good for
        #[arg(long, default_value = "1h", value_parser = humantime::parse_duration)]
        ttl: Duration,
    },
    /// Print a token that lets one node use one channel
    Channel(crate::channel_token::Args),
}

impl TokenCommand {
    pub(crate) fn run(self) -> Result<()> {
        let (ca, rights, ttl) = match self {
            Self::Issue { ca, rights, ttl } => (ca, rights, ttl),
            Self::Channel(args) => return args.run(),
        };
        say(&issue(&Authority::open(ca)?, &rights.into_grant()?, ttl)?)
    }
}

impl Rights {
    pub(crate) fn into_grant(self) -> Result<Grant> {
        let Self { client, tenant, publish, subscribe, call, register, admin } = self;
        let mut grant = tenant.into_iter().fold(Grant::new(&client)?, Grant::tenant);
        for (action, patterns) in [
            (Action::Publish, publish),
            (Action::Subscribe, subscribe),
            (Action::Call, call),
            (Action::Register, register),
        ] {
            grant = patterns.into_iter().fold(grant, |grant, pattern| grant.allow(action, pattern));
        }
        Ok(if admin { grant.admin() } else { grant })
    }
}

pub(crate) fn issue(ca: &Authority, grant: &Grant, ttl: Duration) -> Result<String> {
    Ok(TokenIssuer::new(ca.realm().clone(), ca.token_signing_key()).issue(
        grant,
        SystemTime::now(),
        ttl,
    )?)
}

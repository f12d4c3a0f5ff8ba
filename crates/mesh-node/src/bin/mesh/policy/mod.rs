//! `mesh policy`: asking a file what it would decide.

mod explain;

use anyhow::Result;
use clap::Subcommand;

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Say which rule of a rules file decides a case
    Explain(explain::Args),
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Explain(args) => args.run(),
        }
    }
}

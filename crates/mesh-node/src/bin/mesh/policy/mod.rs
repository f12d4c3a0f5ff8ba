//! `mesh policy`: shows what a rules file or a gateway's policy would decide.

mod explain;
mod test;

use std::path::PathBuf;

use anyhow::Result;
use mesh_bridge::create_pseudonym_key;

use crate::terminal::say;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Say which rule of a rules file decides a case
    Explain(explain::Args),
    /// Show whether an event would cross a gateway, and in what form; exit 1 if it would not
    Test(Box<test::Args>),
    /// Make a pseudonym key for gateways to share
    Key {
        /// The file to write, which must not exist
        file: PathBuf,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Explain(args) => args.run(),
            Self::Test(args) => args.run(),
            Self::Key { file } => {
                create_pseudonym_key(&file)?;
                say(&format!(
                    "Wrote {}. Name it in `pseudonym_key_file`, and keep it as secret as what it hides.",
                    file.display()
                ))
            }
        }
    }
}

//! The options that say which nodes a command talks to, and with what credential.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mesh_client::{Client, Options, State};
use tokio::sync::watch;

use crate::terminal;

/// Which nodes to talk to, and as whom.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Target {
    /// A node's API; give several, or a list with commas, to fail over between them
    #[arg(long, env = "MESH_URL", default_value = "https://127.0.0.1:8443", value_delimiter = ',')]
    pub(super) url: Vec<String>,
    /// A token from `mesh token issue`, or a key from `mesh key issue`
    #[arg(long, env = "MESH_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A folder from `mesh ca client`, in place of a token
    #[arg(long, env = "MESH_CERT", value_name = "DIR")]
    cert: Option<PathBuf>,
    /// The realm's ca.pem, or a folder that holds it
    #[arg(long, env = "MESH_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// How long to look for a node after the connection breaks
    #[arg(long, env = "MESH_RETRY_FOR", default_value = "10s", value_name = "TIME", value_parser = humantime::parse_duration)]
    retry_for: Duration,
    /// Print JSON, one value a line
    #[arg(long)]
    pub(super) json: bool,
}

impl Target {
    fn options(&self, urls: &[String]) -> Result<Options> {
        let options = self.ca.iter().fold(Options::new().retry_for(self.retry_for), Options::ca);
        if let Some(folder) = &self.cert {
            return Ok(options.certificate(folder));
        }
        let token = self
            .token
            .as_ref()
            .context("give --token or set MESH_TOKEN; `mesh token issue` makes one")?;
        ensure!(
            self.ca.is_some() || !urls.iter().any(|url| url.starts_with("https:")),
            "give --ca or set MESH_CA: the realm's ca.pem, which vouches for the node"
        );
        Ok(options.token(token))
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        self.connect_to(&self.url).await
    }

    pub(super) async fn connect_to(&self, urls: &[String]) -> Result<Client> {
        Ok(Client::connect(urls, self.options(urls)?).await?)
    }

    /// Runs a long-lived command. The SDK would look for a node for ever, so this fails once there
    /// has been no connection for `--retry-for`.
    pub(super) async fn stay_connected(
        &self,
        work: impl AsyncFnOnce(Client) -> Result<()>,
    ) -> Result<()> {
        let (sender, mut states) = watch::channel(None);
        let options = self.options(&self.url)?.on_state(move |state| {
            sender.send_replace(match state {
                State::Disconnected(cause) => Some(cause.clone()),
                _ => None,
            });
        });
        let client = Client::connect(&self.url, options).await?;
        let give_up = async {
            while states.wait_for(Option::is_some).await.is_ok() {
                terminal::note("warning: the connection to the node broke; looking for a node");
                if tokio::time::timeout(self.retry_for, states.wait_for(Option::is_none))
                    .await
                    .is_err()
                    && let Some(cause) = &*states.borrow()
                {
                    return anyhow!("no node could be reached within --retry-for: {cause}");
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = work(client) => outcome,
            error = give_up => Err(error),
        }
    }
}

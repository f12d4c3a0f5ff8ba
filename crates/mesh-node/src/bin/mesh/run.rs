//! `mesh run`: a node and its API, until a signal.

use std::time::Duration;

use anyhow::{Result, bail};
use mesh_api::Server;
use mesh_node::{Identity, Node, NodeBuilder};

use crate::config::environment::{self, Overrides};
use crate::config::rules::RulesFile;
use crate::terminal::escaped;

/// All that it takes to start a node.
pub(crate) struct Plan {
    pub(crate) node: NodeBuilder,
    /// One for each of the node's realms, in their order.
    pub(crate) identities: Vec<Identity>,
    /// In the same order.
    pub(crate) rules: Vec<Option<RulesFile>>,
    pub(crate) api: Option<mesh_api::Config>,
}

pub(crate) struct Running {
    pub(crate) node: Node,
    pub(crate) api: Option<Server>,
}

impl Plan {
    pub(crate) async fn start(self) -> Result<Running> {
        // First, so that a port in use stops the node before any peer has heard of it.
        let listener = match self.api {
            Some(config) => Some(Server::bind(config).await?),
            None => None,
        };
        let node = self.node.start().await?;
        for (file, realm) in self.rules.into_iter().zip(node.realms()) {
            if let Some(file) = file {
                tokio::spawn(file.follow(realm.clone()));
            }
        }
        let realms: Vec<_> =
            self.identities.into_iter().zip(node.realms().iter().cloned()).collect();
        let api = listener
            .map(|listener| {
                listener.with_queues(node.queues()).with_gateway(node.gateway()).serve(&realms)
            })
            .transpose()?;
        Ok(Running { node, api })
    }
}

impl Running {
    pub(crate) async fn stop(self) {
        if let Some(api) = self.api {
            api.shutdown().await;
        }
        self.node.shutdown().await;
    }
}

pub(crate) async fn run(mut plan: Plan) -> Result<()> {
    let mut signals = Signals::listen()?;
    reload_on_hangup()?;
    environment::warnings().iter().for_each(|warning| tracing::warn!("{}", escaped(warning)));
    if let Some(mention) = Some(Overrides::read().mention()).filter(|words| !words.is_empty()) {
        tracing::info!("the settings are those of the file{mention}");
    }
    // The API answers from the start, and `/readyz` says when the node has joined.
    plan.node = plan.node.join_timeout(Duration::ZERO);
    let running = plan.start().await?;
    for realm in running.node.realms() {
        let address = running.node.local_address();
        tracing::info!("{} of realm {} listens on UDP {address}", realm.name(), realm.realm());
    }
    if let Some(api) = &running.api {
        tracing::info!("the API is at {}", api.url());
    }
    let announce = async {
        for realm in running.node.realms() {
            // This fails only once the node is stopping.
            let _ = realm.ready().await;
        }
        tracing::info!("the node is ready");
        std::future::pending::<()>().await;
    };
    tokio::select! {
        () = announce => {}
        () = signals.next() => {}
    }
    tracing::info!("leaving; a second signal stops the node at once");
    tokio::select! {
        () = running.stop() => Ok(()),
        () = signals.next() => bail!("stopped before the node had left its realm"),
    }
}

/// From now on, SIGHUP makes the process read again all the files that it follows.
pub(crate) fn reload_on_hangup() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                tracing::info!(
                    "SIGHUP: reading certificates, rules, policies and keys again; other settings need a restart"
                );
                mesh_identity::Watch::invalidate_all();
            }
        });
    }
    Ok(())
}

/// SIGTERM and Ctrl-C, caught from the moment that this is made.
#[cfg(unix)]
pub(crate) struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Ctrl-C, caught from the moment that this is made.
#[cfg(windows)]
pub(crate) struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        Ok(Self(tokio::signal::windows::ctrl_c()?))
    }

    pub(crate) async fn next(&mut self) {
        self.0.recv().await;
    }
}

//! `mesh run`: runs a node and its API until a signal stops them.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::config::environment::{self, Overrides};
use crate::config::plan::Plan;
use crate::signals::{Signals, reload_on_hangup};
use crate::terminal::escaped;

pub(crate) async fn run(mut plan: Plan) -> Result<()> {
    let mut signals = Signals::listen()?;
    reload_on_hangup()?;
    environment::warnings().iter().for_each(|warning| tracing::warn!("{}", escaped(warning)));
    if let Some(mention) = Some(Overrides::read().mention()).filter(|words| !words.is_empty()) {
        tracing::info!("the settings are those of the file{mention}");
    }
    // Do not wait to join: the API answers from the start, and `/readyz` says when the node has
    // joined.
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

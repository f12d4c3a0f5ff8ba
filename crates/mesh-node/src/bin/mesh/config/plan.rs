//! A node and its API, before and after they are started.

use anyhow::Result;
use mesh_api::Server;
use mesh_node::{Identity, Node, NodeBuilder};

use super::rules::RulesFile;

/// Everything that is needed to start a node.
pub(crate) struct Plan {
    pub(crate) node: NodeBuilder,
    /// The node's identity in each of its realms, in order.
    pub(crate) identities: Vec<Identity>,
    /// The rules file of each realm, if it has one, in the same order.
    pub(crate) rules: Vec<Option<RulesFile>>,
    pub(crate) api: Option<mesh_api::Config>,
}

/// A started node, and its API if that is enabled.
pub(crate) struct Running {
    pub(crate) node: Node,
    pub(crate) api: Option<Server>,
}

impl Plan {
    pub(crate) async fn start(self) -> Result<Running> {
        // Bind the API's port first, so that if it is in use the node fails before any peer has
        // heard of it.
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

//! The cases, and the realms that they run in.

pub(crate) mod edge;
pub(crate) mod market;
pub(crate) mod partners;
pub(crate) mod saas;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use mesh_node::gateway::Policy;
use mesh_node::identity::{Authority, Request};
use mesh_node::{
    Event, Identity, Isolation, Message, Node, NodeBuilder, Qos, RealmConfig, Subscription,
};
use serde_json::Value;

pub(crate) type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Long, so that a busy machine changes no outcome.
const PATIENCE: Duration = Duration::from_secs(60);

/// A certificate authority for each realm, and a folder for the nodes' data.
pub(crate) struct World {
    authorities: BTreeMap<String, Authority>,
    dir: tempfile::TempDir,
}

impl World {
    pub(crate) fn new(realms: &[&str]) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let authority = |realm: &&str| {
            Ok((
                realm.to_string(),
                Authority::init(&realm.parse()?, dir.path().join("ca").join(realm))?,
            ))
        };
        Ok(Self { authorities: realms.iter().map(authority).collect::<Result<_>>()?, dir })
    }

    /// The file with the roots of `realm`, which is all that a partner is given.
    pub(crate) fn roots(&self, realm: &str) -> PathBuf {
        self.path("ca").join(realm).join("ca.pem")
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn issue(&self, realm: &str, request: Request) -> Result<Identity> {
        Ok(self.authorities[realm].issue(&request)?.identity()?)
    }

    fn settings(seed: Option<&Node>) -> RealmConfig {
        let mut config = RealmConfig::default();
        config.seeds.extend(seed.map(|seed| seed.local_address().to_string()));
        (config.isolation, config.confirm_timeout) = (Isolation::Gateway, PATIENCE);
        config
    }

    fn node(&self, identity: Identity, seed: Option<&Node>) -> NodeBuilder {
        let dir = self.path(identity.claims().name().as_str());
        Node::builder(identity)
            .data_dir(dir)
            .join_timeout(PATIENCE)
            .configure(|config| *config = Self::settings(seed))
    }

    /// A gateway in each of the policy's realms.
    pub(crate) fn gateway(
        &self,
        name: &str,
        policy: Policy,
        seed: Option<&Node>,
    ) -> Result<NodeBuilder> {
        let identity = |realm: &mesh_node::Realm| {
            self.issue(realm.as_str(), Request::new(name.parse()?).role("gateway"))
        };
        let mut identities =
            policy.file().realms().iter().map(identity).collect::<Result<Vec<_>>>()?;
        let node = self.node(identities.remove(0), seed).gateway(policy);
        Ok(identities
            .into_iter()
            .fold(node, |node, identity| node.also_join(identity, Self::settings(seed))))
    }

    /// A member of `realm` that deals with gateways.
    pub(crate) fn member(&self, realm: &str, name: &str, seed: &Node) -> Result<NodeBuilder> {
        Ok(self.node(self.issue(realm, Request::new(name.parse()?))?, Some(seed)))
    }
}

/// An event that is stored.
pub(crate) fn stored(topic: &str, payload: impl ToString) -> Result<Message> {
    Ok(Message::new(topic, payload.to_string())?.qos(Qos::AtLeastOnce))
}

/// The next event, and its payload.
pub(crate) async fn next(subscription: &mut Subscription) -> Result<(Event, Value)> {
    let event = tokio::time::timeout(PATIENCE, subscription.recv())
        .await?
        .ok_or("the node has stopped")??;
    let payload = serde_json::from_slice(event.payload())?;
    Ok((event, payload))
}

//! Nodes on loopback, for the tests that must reach inside one to make it misbehave.

use std::time::Duration;

use mesh_identity::{Authority, Identity, Request};
use mesh_link::Endpoint;

use crate::{Config, PubSub};

pub(crate) struct Realm {
    ca: Authority,
    folder: tempfile::TempDir,
}

impl Realm {
    pub(crate) fn new() -> Self {
        Self::named("com.acme")
    }

    pub(crate) fn named(name: &str) -> Self {
        let ca = Authority::generate(&name.parse().unwrap()).unwrap();
        Self { ca, folder: tempfile::tempdir().unwrap() }
    }

    /// `a@t1` is a tenant's node, and `gateway` has that role.
    pub(crate) async fn node(
        &self,
        who: &str,
        seed: Option<&PubSub>,
        change: fn(&mut Config),
    ) -> PubSub {
        let request = match who.split_once('@') {
            Some((name, id)) => Request::new(name.parse().unwrap()).tenant(id.parse().unwrap()),
            None => Request::new(who.parse().unwrap()).role(who),
        };
        self.start(&self.ca.issue(&request).unwrap().identity().unwrap(), seed, change).await
    }

    /// This realm's gateway, in the private realm that it shares with `partner`.
    pub(crate) async fn link_to(&self, partner: &Self, seed: Option<&PubSub>) -> PubSub {
        let [own, theirs] = [self, partner].map(|realm| {
            let dir = self.folder.path().join(realm.ca.realm().as_str());
            let issued =
                realm.ca.issue(&Request::new("g".parse().unwrap()).role("gateway")).unwrap();
            issued.write(&dir).unwrap();
            (issued.identity().unwrap(), dir.join("ca.pem"))
        });
        let identity = own.0.federated(partner.ca.realm(), &theirs.1).unwrap();
        self.start(&identity, seed, |config| config.isolation = crate::Isolation::Federated).await
    }

    async fn start(
        &self,
        identity: &Identity,
        seed: Option<&PubSub>,
        change: fn(&mut Config),
    ) -> PubSub {
        let seeds = seed.iter().flat_map(|seed| seed.shared().config.advertise.clone()).collect();
        let mut config = Config { seeds, confirm_timeout: PATIENCE, ..Config::default() };
        config.storage.dir = Some(self.folder.path().join(identity.claims().name().as_str()));
        change(&mut config);
        let (address, identities) =
            ("127.0.0.1:0".parse().unwrap(), std::slice::from_ref(identity));
        let endpoint = Endpoint::bind(address, identities, Default::default()).unwrap();
        let node = PubSub::start(&endpoint, identity, config).await.unwrap();
        let knows = |a: &PubSub, b: &PubSub| a.shared().access.claims_of(&b.id()).is_some();
        until(|| {
            node.is_ready() && seed.is_none_or(|seed| knows(seed, &node) && knows(&node, seed))
        })
        .await;
        node
    }
}

/// Fails a test that would otherwise hang. No passing test comes near it.
const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    let waiting = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap();
}

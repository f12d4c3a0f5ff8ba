//! Real nodes on loopback, for the tests of the crates that run on `mesh-realm`.
//!
//! A test makes a [`TestRealm`], takes a [`Setup`] from it for each node, registers its protocols, and calls
//! [`join`]. Every function here panics where a test should fail.

#![allow(clippy::unwrap_used, reason = "only tests use this crate")]

use std::path::PathBuf;
use std::time::Duration;

use mesh_identity::{Authority, Identity, Request};
use mesh_link::Endpoint;
use mesh_realm::{Config, Handle, Setup};

/// Fails a test that would otherwise hang. No passing test comes near it.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// A realm's CA, and a temporary folder for its nodes' files.
#[derive(Debug)]
pub struct TestRealm {
    ca: Authority,
    folder: tempfile::TempDir,
}

impl Default for TestRealm {
    fn default() -> Self {
        Self::named("com.acme")
    }
}

impl TestRealm {
    /// Makes the CA of the realm `name`.
    pub fn named(name: &str) -> Self {
        let ca = Authority::generate(&name.parse().unwrap()).unwrap();
        Self { ca, folder: tempfile::tempdir().unwrap() }
    }

    /// Issues a certificate. `a@t1` is the node `a` of the tenant `t1`. Any other node has its name as a role, so
    /// `gateway` is a gateway.
    pub fn identity(&self, who: &str) -> Identity {
        let request = match who.split_once('@') {
            Some((name, id)) => Request::new(name.parse().unwrap()).tenant(id.parse().unwrap()),
            None => Request::new(who.parse().unwrap()).role(who),
        };
        self.ca.issue(&request).unwrap().identity().unwrap()
    }

    /// The identity of this realm's gateway, in the private realm that it shares with `partner`.
    pub fn federated_identity(&self, partner: &Self) -> Identity {
        let [own, theirs] = [self, partner].map(|realm| {
            let dir = self.folder.path().join(realm.ca.realm().as_str());
            let issued =
                realm.ca.issue(&Request::new("g".parse().unwrap()).role("gateway")).unwrap();
            issued.write(&dir).unwrap();
            (issued.identity().unwrap(), dir.join("ca.pem"))
        });
        own.0.federated(partner.ca.realm(), &theirs.1).unwrap()
    }

    /// The folder for the files of the node with `identity`. It is the same after a restart.
    pub fn dir(&self, identity: &Identity) -> PathBuf {
        self.folder.path().join(identity.claims().name().as_str())
    }

    /// Prepares a node that will join through `seed`. `change` adjusts its settings.
    pub fn setup(
        &self,
        identity: &Identity,
        seed: Option<&Handle>,
        change: impl FnOnce(&mut Config),
    ) -> Setup {
        let mut config = Config::default();
        config.seeds.extend(seed.and_then(|seed| seed.context().config().advertise.clone()));
        config.confirm_timeout = PATIENCE;
        change(&mut config);
        let (address, identities) =
            ("127.0.0.1:0".parse().unwrap(), std::slice::from_ref(identity));
        let endpoint = Endpoint::bind(address, identities, Default::default()).unwrap();
        Setup::new(&endpoint, identity, config).unwrap()
    }
}

/// Has `node` join, and waits until it is ready and it and `seed` know each other.
pub async fn join(node: &Handle, seed: Option<&Handle>) {
    node.join();
    let knows =
        |a: &Handle, b: &Handle| a.context().access().claims_of(&b.context().id()).is_some();
    until(|| {
        node.context().is_ready() && seed.is_none_or(|seed| knows(seed, node) && knows(node, seed))
    })
    .await;
}

/// Waits until `condition` holds.
pub async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// Awaits `work`, which must not hang.
pub async fn soon<T>(work: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap()
}

//! Tests on real nodes that need the inside of a store.

mod hostile;
mod rollback;

use std::sync::Arc;

use mesh_identity::Identity;
use mesh_realm::{Config, Handle, Isolation};
use mesh_router::Router;
use mesh_testkit::TestRealm;
use mesh_wire::NodeId;

use crate::{OpenedStorage, StorageConfig, Store};

struct Node {
    handle: Handle,
    store: Arc<Store>,
}

impl Node {
    async fn named(
        realm: &TestRealm,
        who: &str,
        seed: Option<&Self>,
        change: fn(&mut Config),
    ) -> Self {
        Self::start(realm, realm.identity(who), seed, change).await
    }

    async fn federated(realm: &TestRealm, partner: &TestRealm, seed: Option<&Self>) -> Self {
        let identity = realm.federated_identity(partner);
        Self::start(realm, identity, seed, |config| config.isolation = Isolation::Federated).await
    }

    async fn start(
        realm: &TestRealm,
        identity: Identity,
        seed: Option<&Self>,
        change: fn(&mut Config),
    ) -> Self {
        let seed = seed.map(|seed| &seed.handle);
        let mut setup = realm.setup(&identity, seed, change);
        let config = StorageConfig { dir: Some(realm.dir(&identity)), ..StorageConfig::default() };
        let storage = Box::pin(OpenedStorage::open(&mut setup, config)).await.unwrap();
        let handle = setup.attach().unwrap();
        let router = Router::start(handle.context(), Default::default()).unwrap();
        let store = Store::start(&router, storage).unwrap();
        mesh_testkit::join(&handle, seed).await;
        Self { handle, store }
    }

    fn id(&self) -> NodeId {
        self.handle.context().id()
    }

    async fn stop(self) {
        self.handle.begin_leaving();
        self.store.drain().await;
        self.handle.leave().await;
        self.store.close().await;
    }
}

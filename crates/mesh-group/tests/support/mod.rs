//! A node with a router, a store and groups. The unit tests use it too, so the parent module imports the crate's types.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use mesh_event::{GapCause, Message, Qos, Start};
use mesh_realm::Handle;
use mesh_router::Router;
use mesh_store::{OpenedStorage, StorageConfig, Store};
use mesh_testkit::{TestRealm, join, soon};
use mesh_wire::Headers;

use super::{Groups, MemberReader, Membership, RemoteMember, SavedProgress};

pub(super) struct Node {
    pub(super) handle: Handle,
    pub(super) store: Arc<Store>,
    pub(super) groups: Arc<Groups>,
}

impl Node {
    pub(super) async fn start(realm: &TestRealm, who: &str, seed: Option<&Self>) -> Self {
        let (identity, seed) = (realm.identity(who), seed.map(|seed| &seed.handle));
        let (dir, mut config) = (realm.dir(&identity), StorageConfig::default());
        config.dir = Some(dir.clone());
        let mut setup = realm.setup(&identity, seed, |_| ());
        let storage = OpenedStorage::open(&mut setup, config).await.unwrap();
        let handle = setup.attach().unwrap();
        let router = Router::start(handle.context(), Default::default()).unwrap();
        let store = Store::start(&router, storage).unwrap();
        let groups = Groups::start(&store, SavedProgress::open(Some(&dir)).unwrap()).unwrap();
        join(&handle, seed).await;
        Self { handle, store, groups }
    }

    pub(super) async fn shutdown(self) {
        let Self { handle, store, groups } = self;
        groups.catch_up().await;
        handle.begin_leaving();
        store.router().close();
        tokio::join!(handle.context().links().flush(), store.drain(), groups.drain());
        handle.leave().await;
        groups.save().await;
        store.close().await;
    }

    /// Publishes a live event.
    pub(super) async fn publish(&self, topic: &str, text: &'static str) {
        let (router, actor) = (self.store.router(), self.handle.actor());
        router.publish(actor, topic, &Headers::new(), &text.into()).await.unwrap();
    }

    pub(super) async fn store_event(&self, message: Message) {
        self.store.publish(self.handle.actor(), message).await.unwrap().await.unwrap();
    }

    /// Joins the group `g` on `pattern`.
    pub(super) async fn member(&self, pattern: &str, start: Start) -> Member {
        let prepared =
            self.groups.prepare_join(&self.handle, &pattern.parse().unwrap(), "g", start).await;
        let (membership, confirmed) = prepared.join().unwrap();
        confirmed.await.unwrap();
        Member { reader: membership.reader(), _membership: membership }
    }

    /// Joins the group `g` on `t`.
    pub(super) async fn remote_member(&self) -> RemoteMember {
        let pattern = "t".parse().unwrap();
        RemoteMember::join(&self.groups, self.handle.clone(), &pattern, "g", Start::Now)
            .await
            .unwrap()
    }
}

pub(super) struct Member {
    reader: MemberReader,
    _membership: Membership,
}

impl Member {
    pub(super) async fn recv(&mut self) -> Result<Bytes, GapCause> {
        let item = soon(poll_fn(|cx| self.reader.poll_next(cx))).await.unwrap();
        item.map(|event| event.payload).map_err(|gap| gap.cause)
    }
}

/// A message on `t` that is to be stored.
pub(super) fn stored(text: &str) -> Message {
    Message::new("t", text.to_owned()).unwrap().qos(Qos::AtLeastOnce)
}

/// The next batch of `member`.
pub(super) async fn payloads(member: &mut RemoteMember) -> Vec<Result<Bytes, GapCause>> {
    let batch = soon(member.next_batch()).await.unwrap().into_iter();
    batch.map(|item| item.map(|event| event.payload).map_err(|gap| gap.cause)).collect()
}

//! What the readers of a restarted node's log wait for.

use futures_util::FutureExt;
use mesh_event::{Message, Qos};
use mesh_testkit::{TestRealm, soon, until};
use mesh_wire::NodeId;

use super::Node;
use crate::disk::marks::{self, Chosen};
use crate::disk::storage::Storage;
use crate::wire::protocol::{HolderKind, Pull, Want};

const READER: NodeId = NodeId::from_bytes([7; 32]);

impl Node {
    fn storage(&self) -> &Storage {
        self.store.base.storage.as_ref().unwrap()
    }

    async fn publish(&self, replicas: u8) {
        let event = Message::new("t", "x").unwrap().qos(Qos::AtLeastOnce).replicas(replicas);
        soon(self.store.publish(self.handle.actor(), event).await.unwrap()).await.unwrap();
    }

    /// Publishes with two copies, and waits until the log's mark says that this run has been verified.
    async fn publish_verified(&self) {
        until(|| !self.store.base.storage_nodes.others().is_empty()).await;
        self.publish(2).await;
        let own = &self.storage().own;
        let verified = || marks::read::<(Chosen, u64)>(own, own.source()).map(|it| it.1);
        until(|| verified() == Some(self.store.own_tail())).await;
    }

    /// Whether another node's pull of all that follows the sequence `after` has to wait.
    fn holds_back(&self, after: u64) -> bool {
        let source = self.storage().own.source();
        let mut pull = Pull::new(source, HolderKind::Origin, Want::everything(after));
        let reading = self.store.fetcher.guard.before_reading(READER, &mut pull);
        tokio::task::unconstrained(reading).now_or_never().is_none()
    }
}

#[tokio::test]
async fn with_the_replica_away_a_reader_waits_only_at_a_restart_that_was_never_verified() {
    let realm = TestRealm::default();
    let replica = Node::named(&realm, "replica", None, |_| ()).await;
    for _ in 0..2 {
        let origin = Node::named(&realm, "origin", Some(&replica), |_| ()).await;
        origin.publish_verified().await;
        origin.stop().await;
    }
    replica.stop().await;

    let origin = Node::named(&realm, "origin", None, |_| ()).await;
    assert!(!origin.holds_back(0));
    let verified = origin.store.own_tail();
    origin.publish(1).await;
    let unverified = origin.store.own_tail();
    origin.publish(1).await;
    origin.stop().await;

    let origin = Node::named(&realm, "origin", None, |_| ()).await;
    assert_eq!([0, verified, unverified].map(|at| origin.holds_back(at)), [true, true, false]);
}

#[tokio::test]
async fn a_pull_waits_while_its_own_node_is_being_told_of_a_loss_and_not_for_other_nodes() {
    let realm = TestRealm::default();
    let origin = Node::named(&realm, "origin", None, |_| ()).await;
    origin.publish(1).await;
    let untold = &origin.storage().run.untold;
    untold.send_replace([READER].into());
    assert!(origin.holds_back(0));
    untold.send_replace([NodeId::from_bytes([8; 32])].into());
    assert!(!origin.holds_back(0));
}

//! Channels between real nodes on loopback.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_auth::ChannelConfig;
use mesh_channel::{
    ChannelError, ChannelRefusal, ChannelSubscription, Channels, OnFailure, OpenChannel, PeerError,
};
use mesh_realm::Handle;
use mesh_testkit::{PATIENCE, TestRealm, join, soon, until};
use mesh_wire::NodeId;

const MAX_PER_PEER: usize = 2;

struct Node {
    handle: Handle,
    channels: Arc<Channels>,
}

impl Node {
    async fn start(realm: &TestRealm, name: &str, seed: Option<&Self>) -> Self {
        let seed = seed.map(|seed| &seed.handle);
        let handle = realm.setup(&realm.identity(name), seed, |_| ()).attach().unwrap();
        let channels = Channels::start(handle.context(), MAX_PER_PEER).unwrap();
        join(&handle, seed).await;
        Self { handle, channels }
    }

    fn id(&self) -> NodeId {
        self.handle.context().id()
    }

    fn channel(&self) -> OpenChannel {
        self.channels.open(&self.handle, config()).timeout(PATIENCE)
    }

    async fn subscribe(&self, at: &Self) -> Result<ChannelSubscription, ChannelError> {
        self.channels.subscribe(&self.handle, at.id(), "c").timeout(PATIENCE).await
    }

    async fn refusal(&self, at: &Self) -> ChannelRefusal {
        match self.subscribe(at).await {
            Err(ChannelError::Refused(refusal)) => refusal,
            other => panic!("{other:?}"),
        }
    }
}

fn config() -> ChannelConfig {
    ChannelConfig::new("c".parse().unwrap())
}

async fn pair() -> (Node, Node) {
    let realm = TestRealm::default();
    let a = Node::start(&realm, "a", None).await;
    let b = Node::start(&realm, "b", Some(&a)).await;
    (a, b)
}

#[tokio::test]
async fn every_subscription_gets_every_message_in_order_and_ends_when_the_channel_closes() {
    let (a, b) = pair().await;
    let publisher = a.channel().reliable(true).open().unwrap();
    assert!(matches!(a.channel().open(), Err(ChannelError::AlreadyOpen(_))));
    let mut subscriptions = [b.subscribe(&a).await.unwrap(), b.subscribe(&a).await.unwrap()];
    // Together the messages are larger than the window, so credit has to come back.
    for index in 0..24 {
        let payload = Bytes::from(vec![index; 64 << 10]);
        assert_eq!(
            publisher.publish(payload.clone()).await.unwrap().peers(),
            [(b.id(), Ok(())); 2]
        );
        for subscription in &mut subscriptions {
            let message = soon(subscription.recv()).await.unwrap().unwrap();
            assert!(message.payload == payload && !message.after_gap);
        }
    }
    drop(publisher);
    for subscription in &mut subscriptions {
        assert!(soon(subscription.recv()).await.is_none());
    }
    a.channel().open().unwrap();
}

#[tokio::test]
async fn a_refusal_says_why_and_unsubscribing_makes_room() {
    let (a, b) = pair().await;
    assert_eq!(b.refusal(&a).await, ChannelRefusal::UnknownChannel);

    let mut guarded = config();
    guarded.subscribe_caps.push("secret".into());
    let publisher = a.channels.open(&a.handle, guarded).open().unwrap();
    assert!(matches!(b.refusal(&a).await, ChannelRefusal::NotAuthorized(_)));
    drop(publisher);

    let publisher = a.channel().open().unwrap();
    let (first, _second) = (b.subscribe(&a).await.unwrap(), b.subscribe(&a).await.unwrap());
    assert_eq!(b.refusal(&a).await, ChannelRefusal::TooManyChannels);
    first.unsubscribe().await.unwrap();
    assert_eq!(publisher.roster(), [b.id()]);
    b.subscribe(&a).await.unwrap();
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_is_reported_as_lagging_and_then_sees_a_gap() {
    let (a, b) = pair().await;
    let channel = a.channel().timeout(Duration::from_millis(10)).on_failure(OnFailure::Collect);
    let publisher = channel.open().unwrap();
    let mut subscription = b.subscribe(&a).await.unwrap();
    // Each message costs 64 more than its length, so four of these fill the window of 1 MiB.
    let quarter = Bytes::from(vec![0; (256 << 10) - 64]);
    for outcome in [Ok(()), Ok(()), Ok(()), Ok(()), Err(PeerError::Lagging)] {
        assert_eq!(publisher.publish(quarter.clone()).await.unwrap().peers(), [(b.id(), outcome)]);
    }
    for _ in 0..4 {
        assert!(!soon(subscription.recv()).await.unwrap().unwrap().after_gap);
    }
    soon(async {
        while publisher.publish("later").await.unwrap().delivered() == 0 {
            tokio::task::yield_now().await;
        }
    })
    .await;
    let message = soon(subscription.recv()).await.unwrap().unwrap();
    assert!(message.payload == "later" && message.after_gap);
}

#[tokio::test]
async fn new_rules_end_an_idle_subscription() {
    let (a, b) = pair().await;
    let publisher = a.channel().open().unwrap();
    let mut subscription = b.subscribe(&a).await.unwrap();
    let rules = r#"{ "acl": [{ "pattern": "c", "action": "subscribe", "allow": false }] }"#;
    a.handle.context().set_rules(serde_json::from_str(rules).unwrap());
    let last = soon(subscription.recv()).await.unwrap();
    assert!(
        matches!(last, Err(ChannelError::Refused(ChannelRefusal::NotAuthorized(_)))),
        "{last:?}"
    );
    assert_eq!(publisher.roster(), []);
}

#[tokio::test]
async fn a_node_that_leaves_is_taken_off_the_roster() {
    let (a, b) = pair().await;
    let publisher = a.channel().open().unwrap();
    let mut subscription = b.subscribe(&a).await.unwrap();
    b.handle.leave().await;
    assert!(soon(subscription.recv()).await.is_none());
    until(|| publisher.roster().is_empty()).await;
}

//! Channels between real nodes.

mod access;

use std::num::NonZeroUsize;
use std::time::Duration;

use mesh_node::{
    Bytes, ChannelConfig, ChannelError, ChannelMessage, ChannelPublisher, ChannelRefusal,
    ChannelSubscription, DirectoryMode, Node, OnFailure, OpenChannel, PeerError, PubSub,
    SubscribeChannel,
};

use crate::support::*;

const PATIENT: Duration = Duration::from_secs(60);

fn config(name: &str) -> ChannelConfig {
    ChannelConfig::new(name.parse().unwrap())
}

fn channel(node: &PubSub, name: &str) -> OpenChannel {
    node.channel(config(name)).timeout(PATIENT)
}

fn join(node: &PubSub, at: &PubSub, name: &str) -> SubscribeChannel {
    node.subscribe_channel(at.id(), name).timeout(PATIENT)
}

async fn message(subscription: &mut ChannelSubscription) -> ChannelMessage {
    bounded(subscription.recv()).await.unwrap().unwrap()
}

async fn nodes<const N: usize>() -> [Node; N] {
    let nodes = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    until(|| nodes.iter().all(|node| alive(node) == N)).await;
    nodes
}

async fn outcomes(
    publisher: &ChannelPublisher,
    size: usize,
) -> Result<Vec<Option<PeerError>>, Vec<Option<PeerError>>> {
    let list = |report: mesh_node::PublishReport| {
        report.peers().iter().map(|(_, outcome)| outcome.err()).collect()
    };
    match bounded(publisher.publish(vec![0; size])).await {
        Ok(report) => Ok(list(report)),
        Err(ChannelError::Undelivered(report)) => Err(list(report)),
        Err(other) => panic!("{other}"),
    }
}

#[tokio::test]
async fn each_subscriber_gets_every_message_in_order_and_no_history() {
    let [a, b, c] = nodes().await;
    for reliable in [false, true] {
        let publisher = channel(&a, "sensors/lidar").reliable(reliable).open().unwrap();
        assert!(matches!(channel(&a, "sensors/lidar").open(), Err(ChannelError::AlreadyOpen(_))));
        assert_eq!(publisher.publish("before").await.unwrap().peers(), []);
        let mut readers = Vec::new();
        for node in [&b, &c] {
            let mut subscription = join(node, &a, "sensors/lidar").await.unwrap();
            readers.push(tokio::spawn(async move {
                for n in 0..200 {
                    let message = message(&mut subscription).await;
                    assert_eq!(
                        (message.payload[0], message.payload.len(), message.after_gap),
                        (n, 20_000, false)
                    );
                }
                assert!(bounded(subscription.recv()).await.is_none());
            }));
        }
        assert_eq!(publisher.roster(), [b.id(), c.id()]);
        let publishing = tokio::spawn(async move {
            for n in 0..200 {
                assert_eq!(publisher.publish(vec![n; 20_000]).await.unwrap().delivered(), 2);
            }
        });
        for task in readers.into_iter().chain([publishing]) {
            bounded(task).await.unwrap();
        }
    }
}

#[tokio::test]
async fn the_roster_drops_those_that_unsubscribe_or_fail() {
    let [a, b, c] = nodes().await;
    let publisher = channel(&a, "c").open().unwrap();
    let (asks, drops) = (join(&b, &a, "c").await.unwrap(), join(&b, &a, "c").await.unwrap());
    let mut leaves = join(&c, &a, "c").await.unwrap();
    bounded(asks.unsubscribe()).await.unwrap();
    assert_eq!(publisher.roster(), [b.id(), c.id()]);
    drop(drops);
    until(|| publisher.roster() == [c.id()]).await;

    let _other = channel(&c, "d").open().unwrap();
    let mut orphan = join(&b, &c, "d").await.unwrap();
    c.shutdown().await;
    until(|| publisher.roster().is_empty()).await;
    assert!(bounded(leaves.recv()).await.is_none());
    assert!(matches!(bounded(orphan.recv()).await, Some(Err(ChannelError::NodeGone))));
    assert!(matches!(join(&b, &c, "d").await, Err(ChannelError::NodeGone)));
}

#[tokio::test]
async fn a_refusal_gives_its_reason() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let [a, b, c] =
        realm.nodes_with(|node| node.configure(|realm| realm.max_channels_per_peer = 1)).await;
    let _open = ["x", "y"].map(|name| channel(&a, name).open().unwrap());
    assert!(matches!(
        join(&b, &a, "z").await,
        Err(ChannelError::Refused(ChannelRefusal::UnknownChannel))
    ));
    let first = join(&b, &a, "x").await.unwrap();
    assert!(matches!(
        join(&b, &a, "y").await,
        Err(ChannelError::Refused(ChannelRefusal::TooManyChannels))
    ));
    join(&c, &a, "y").await.unwrap();
    first.unsubscribe().await.unwrap();
    join(&b, &a, "y").await.unwrap();
}

#[tokio::test]
async fn a_node_that_stands_still_times_out() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let a = start(realm.builder("a")).await;
    let publisher =
        channel(&a, "c").reliable(true).timeout(Duration::from_millis(50)).open().unwrap();
    let careless = channel(&a, "d").open().unwrap();
    let (builder, at) = (realm.builder("b").seed(a.local_address()), a.clone());
    let ((ready, stopped), (resume, resumed)) =
        (tokio::sync::oneshot::channel(), std::sync::mpsc::sync_channel(1));
    let thread = std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
            async {
                let b = start(builder).await;
                let _held = (join(&b, &at, "c").await.unwrap(), join(&b, &at, "d").await.unwrap());
                ready.send(b.id()).unwrap();
                resumed.recv().unwrap_or(());
            },
        );
    });
    let b = stopped.await.unwrap();
    assert_eq!(outcomes(&careless, 1).await, Ok(vec![None]));
    let asking = a.subscribe_channel(b, "e").timeout(Duration::from_millis(50));
    let (published, subscribed) = tokio::join!(outcomes(&publisher, 1), asking.into_future());
    assert_eq!(published, Err(vec![Some(PeerError::Timeout)]));
    assert!(matches!(subscribed, Err(ChannelError::Timeout)), "{subscribed:?}");
    until(|| publisher.roster().is_empty()).await;
    resume.send(()).unwrap();
    thread.join().unwrap();
}

#[tokio::test]
async fn the_failure_policy_decides_what_is_an_error() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let [a, b] = realm.nodes().await;
    let small = realm
        .builder("small")
        .seed(a.local_address())
        .configure_links(|links| links.max_message_size = 1 << 16);
    let small = start(small).await;
    let (large, abandoned) = (Some(PeerError::TooLarge), Some(PeerError::Abandoned));
    for (policy, alone, beside_another) in [
        (OnFailure::BestEffort, Err(vec![large]), Ok(vec![large, None])),
        (OnFailure::Collect, Ok(vec![large]), Ok(vec![large, None])),
        (OnFailure::FailFast, Err(vec![large]), Err(vec![large, abandoned])),
    ] {
        let publisher = channel(&a, "c")
            .reliable(true)
            .on_failure(policy)
            .max_inflight(NonZeroUsize::MIN)
            .open()
            .unwrap();
        let mut first = join(&small, &a, "c").await.unwrap();
        assert_eq!(outcomes(&publisher, 1 << 17).await, alone);
        let mut second = join(&b, &a, "c").await.unwrap();
        assert_eq!(outcomes(&publisher, 1 << 17).await, beside_another);
        assert_eq!(outcomes(&publisher, 1).await, Ok(vec![None, None]));
        assert!(message(&mut first).await.after_gap);
        assert_eq!(message(&mut second).await.after_gap, policy == OnFailure::FailFast);
    }
}

#[tokio::test]
async fn a_reader_that_falls_behind_is_reported_and_told_of_its_gap() {
    let [a, b] = nodes().await;
    let publisher = channel(&a, "c").timeout(Duration::from_millis(20)).open().unwrap();
    let mut slow = join(&b, &a, "c").await.unwrap();
    for _ in 0..10 {
        assert_eq!(outcomes(&publisher, 100_000).await, Ok(vec![None]));
    }
    assert_eq!(outcomes(&publisher, 100_000).await, Err(vec![Some(PeerError::Lagging)]));
    for _ in 0..10 {
        assert!(!message(&mut slow).await.after_gap);
    }
    bounded(async {
        while outcomes(&publisher, 100_000).await.is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    assert!(message(&mut slow).await.after_gap);
}

#[tokio::test]
async fn a_message_of_higher_priority_overtakes_smaller_earlier_ones() {
    let [a, b] = nodes().await;
    let (mut publishers, mut readers) = (Vec::new(), tokio::task::JoinSet::new());
    // Streams of one priority take turns, so without it the largest would end last.
    for (n, (priority, size)) in [(0, 300_000); 10].into_iter().chain([(9, 500_000)]).enumerate() {
        let mut config = config(&format!("c{n}"));
        config.priority = priority;
        publishers.push((a.channel(config).open().unwrap(), Bytes::from(vec![priority; size])));
        let mut subscription = join(&b, &a, &format!("c{n}")).await.unwrap();
        readers.spawn(async move { message(&mut subscription).await.payload[0] });
    }
    for (publisher, payload) in &publishers {
        publisher.publish(payload.clone()).await.unwrap();
    }
    assert_eq!(readers.join_all().await, [9, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
}

//! Who gets which events.

use std::collections::BTreeSet;

use futures_util::StreamExt;
use futures_util::future::join_all;
use mesh_node::{DirectoryMode, Error, LinkPath, MemberState, Message, Node, RealmConfig};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn three_subscribers_get_a_fourth_nodes_events_in_order() {
    for mode in BOTH_MODES {
        let [a, b, c, publisher] = TestRealm::new(mode).nodes().await;
        let mut subscriptions = [
            subscribe(&a, "home.kitchen.temperature").await,
            subscribe(&b, "home.*.temperature").await,
            subscribe(&c, "**").await,
        ];
        let receiving =
            join_all(subscriptions.iter_mut().map(|events| expect_numbers(events, 0..5000)));
        tokio::join!(
            publish_numbers(&publisher, "home.kitchen.temperature", 0..5000, 100),
            receiving
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_event_after_subscribing_arrives() {
    for mode in BOTH_MODES {
        let [a, b, c] = TestRealm::new(mode).nodes().await;
        for round in 0..30 {
            // The publishers have cached that nobody wants this topic.
            let topic = format!("area{}.sensor{round}.value", round % 4);
            for publisher in [&a, &b] {
                publisher.publish(&topic, "too early").await.unwrap();
            }
            let pattern =
                [&topic, &format!("area{}.*.value", round % 4), &format!("*.sensor{round}.**")]
                    [round % 3]
                    .clone();
            let mut events = subscribe(&c, &pattern).await;
            for publisher in [&a, &b] {
                let receipt = publisher.publish(&topic, "in time").await.unwrap();
                // An early one may have been on its way, under the last round's pattern.
                while next(&mut events).await.id() != receipt.id() {}
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_has_just_joined_reaches_earlier_subscribers_at_once() {
    for mode in BOTH_MODES {
        let realm = TestRealm::new(mode);
        let [seed, subscriber] = realm.nodes().await;
        let mut events = subscribe(&subscriber, "news.**").await;
        let mut late = Vec::new();
        for n in 0..10 {
            let node = start(realm.builder(&format!("late{n}")).seed(seed.local_address())).await;
            publish_numbers(&node, "news.today", n..n + 1, 1).await;
            expect_numbers(&mut events, n..n + 1).await;
            late.push(node);
        }
    }
}

#[tokio::test]
async fn an_event_keeps_its_headers_and_says_where_it_came_from() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut events = subscribe(&b, "orders.*").await;
    let message =
        Message::new("orders.größe", vec![0, 159, 255]).unwrap().header("trace", "a\nb").unwrap();
    let receipt = a.publish_message(message).await.unwrap();

    let event = bounded(events.next()).await.unwrap().unwrap();
    assert_eq!((event.id(), event.timestamp()), (receipt.id(), receipt.timestamp()));
    assert_eq!((event.realm().as_str(), event.topic().as_str()), ("com.acme", "orders.größe"));
    assert_eq!((event.origin(), &event.payload()[..]), (a.id(), &[0, 159, 255][..]));
    assert_eq!(event.headers().iter().collect::<Vec<_>>(), [("trace", "a\nb")]);
    assert!(b.publish("reply", "").await.unwrap().timestamp() > event.timestamp());
}

#[tokio::test]
async fn a_node_gets_one_copy_and_only_of_what_it_wants() {
    for mode in BOTH_MODES {
        let [publisher, subscriber, bystander] = TestRealm::new(mode).nodes().await;
        let mut subscriptions =
            join_all(["a.b", "a.*", "a.**", "a.b"].map(|pattern| subscribe(&subscriber, pattern)))
                .await;
        let mut other = subscribe(&bystander, "a.c").await;
        publish_numbers(&publisher, "a.b", 0..100, 1).await;
        publish_numbers(&publisher, "a.c", 7..8, 1).await;

        for events in &mut subscriptions {
            expect_numbers(events, 0..100).await;
        }
        expect_numbers(&mut other, 7..8).await;
        expect_numbers(&mut subscriptions[1], 7..8).await;
        assert_eq!((subscriber.stats().received, bystander.stats().received), (101, 1));
    }
}

#[tokio::test]
async fn local_delivery_uses_no_link() {
    for mode in BOTH_MODES {
        let [node, _other] = TestRealm::new(mode).nodes().await;
        let mut events = subscribe(&node, "local").await;
        publish_numbers(&node, "local", 0..100, 1).await;
        expect_numbers(&mut events, 0..100).await;
        assert_eq!(node.links().iter().map(|link| link.events_sent).sum::<u64>(), 0);
    }
}

#[tokio::test]
async fn dropping_the_last_subscription_to_a_pattern_unsubscribes() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let (first, mut second) = (subscribe(&b, "x").await, subscribe(&b, "x").await);
    drop(first);
    let mut marker = subscribe(&b, "marker").await;
    publish_numbers(&a, "x", 0..1, 1).await;
    expect_numbers(&mut second, 0..1).await;

    drop(second);
    until(|| a.stats().remote_patterns == 1).await;
    publish_numbers(&a, "x", 1..2, 1).await;
    publish_numbers(&a, "marker", 2..3, 1).await;
    expect_numbers(&mut marker, 2..3).await;
    assert_eq!((b.stats().received, b.stats().subscriptions), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_patterns_reach_a_node_that_joins_later() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let [subscriber] = realm.nodes().await;
    let mut subscriptions =
        join_all((0..3000).map(|n| subscriber.subscribe(format!("device.{n}")).into_future()))
            .await;
    // More changes than are remembered, so that it takes a snapshot.
    subscriptions.truncate(1500);
    let publisher = start(realm.builder("late").seed(subscriber.local_address())).await;
    assert_eq!(publisher.stats().remote_patterns, 1500);
    publish_numbers(&publisher, "device.1499", 0..1, 1).await;
    expect_numbers(subscriptions[1499].as_mut().unwrap(), 0..1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_line_of_five_delivers_end_to_end_and_declares_nobody_dead() {
    join_all(BOTH_MODES.map(line_of_five)).await;
}

async fn line_of_five(mode: DirectoryMode) {
    let realm = TestRealm::new(mode);
    let mut line: Vec<Node> = vec![start(realm.hidden("n0")).await];
    for n in 1..5 {
        line.push(start(realm.hidden(&format!("n{n}")).seed(line[n - 1].local_address())).await);
    }
    let (first, last) = (&line[0], &line[4]);
    let (mut forth, mut back) = (subscribe(last, "forth").await, subscribe(first, "back").await);

    // Long enough for every node to probe every other several times, and for a suspicion to end
    // in a death. Membership is checked all along.
    for round in 0..150 {
        let numbers = round * 20..(round + 1) * 20;
        publish_numbers(first, "forth", numbers.clone(), 200).await;
        publish_numbers(last, "back", numbers.clone(), 200).await;
        expect_numbers(&mut forth, numbers.clone()).await;
        expect_numbers(&mut back, numbers).await;
        let dead =
            |node: &Node| node.members().iter().any(|member| member.state == MemberState::Dead);
        assert!(!line.iter().any(dead));
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }

    for (n, node) in line.iter().enumerate() {
        until(|| alive(node) == 5).await;
        let direct = node.links().into_iter().filter(|link| link.path != LinkPath::Relayed);
        let neighbours = [n.wrapping_sub(1), n + 1].into_iter().filter_map(|n| line.get(n));
        assert_eq!(
            direct.map(|link| link.id).collect::<BTreeSet<_>>(),
            neighbours.map(|node| node.id()).collect()
        );
    }
    assert!(line[1..4].iter().all(|relay| relay.stats().received == 0));
}

#[tokio::test]
async fn strangers_see_and_send_nothing() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut ours = subscribe(&b, "**").await;
    for name in ["com.other", "com.acme.child", "com.acme"] {
        let builder = TestRealm::named(name, DirectoryMode::Gossip).builder("n9");
        let wait = std::time::Duration::from_millis(500);
        let builder = builder
            .seed(a.local_address())
            .seed(b.local_address())
            .configure(|realm| realm.confirm_timeout = wait);
        let stranger = builder.join_timeout(wait).start().await.unwrap();
        let mut theirs = stranger.subscribe("**").await.unwrap();

        publish_numbers(&stranger, "t", 100..101, 1).await;
        publish_numbers(&a, "t", 1..2, 1).await;
        expect_numbers(&mut ours, 1..2).await;
        publish_numbers(&stranger, "t", 101..102, 1).await;
        expect_numbers(&mut theirs, 100..102).await;

        assert!(!stranger.is_ready() && stranger.links().is_empty());
        assert_eq!((stranger.members().len(), stranger.stats().remote_patterns), (1, 0));
        assert_eq!((a.members().len(), b.members().len()), (2, 2));
    }
}

#[tokio::test]
async fn nothing_passes_between_the_realms_of_one_node() {
    let [plant, cloud] =
        ["com.acme", "com.acme.cloud"].map(|name| TestRealm::named(name, DirectoryMode::Gossip));
    let both =
        start(plant.builder("both").also_join(cloud.identity("both"), RealmConfig::default()))
            .await;
    let in_plant = start(plant.builder("p").seed(both.local_address())).await;
    let in_cloud = start(cloud.builder("c").seed(both.local_address())).await;
    let mut cloud_events =
        [subscribe(&in_cloud, "**").await, subscribe(&both.realms()[1], "**").await];
    let mut plant_events = subscribe(&both, "**").await;

    publish_numbers(&in_plant, "cloud.t", 0..1, 1).await;
    expect_numbers(&mut plant_events, 0..1).await;
    publish_numbers(&both.realms()[1], "t", 1..2, 1).await;
    for events in &mut cloud_events {
        expect_numbers(events, 1..2).await;
    }
    assert_eq!(state_of(&in_cloud, "p"), None);
}

#[tokio::test]
async fn bad_input_is_refused_and_a_bad_batch_publishes_nothing() {
    let [node] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut events = subscribe(&node, "**").await;
    assert!(matches!(node.publish("a.*", "").await, Err(Error::Name(_))));
    assert!(matches!(node.subscribe("a.**.b").await, Err(Error::Name(_))));
    let batch = [1, (1 << 20) + 1].map(|size| Message::new("t", vec![b'7'; size]).unwrap());
    let error = node.publish_all(batch.into()).await.unwrap_err().to_string();
    assert!(
        error.starts_with("a payload of 1048577 bytes is over the limit of 1048576"),
        "{error}"
    );

    publish_numbers(&node, "t", 0..1, 1).await;
    expect_numbers(&mut events, 0..1).await;
}

#[tokio::test]
async fn a_trace_says_which_paths_are_relayed() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let hub = start(realm.builder("hub")).await;
    let near = start(realm.hidden("near").seed(hub.local_address())).await;
    let far = start(realm.hidden("far").seed(hub.local_address())).await;
    let _readers = (subscribe(&hub, "t").await, subscribe(&far, "t").await);
    let trace = near.tracer().trace("t".parse().unwrap(), "al", None);
    let findings = bounded(trace).await.unwrap();
    let said: Vec<_> = findings.iter().map(|it| (&*it.node, &*it.path, it.passes)).collect();
    assert_eq!(said, [("near", "local", true), ("far", "relayed", true), ("hub", "direct", true)]);
}

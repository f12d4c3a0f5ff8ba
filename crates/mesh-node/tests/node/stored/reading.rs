//! Subscribers that are live, behind or away.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use mesh_node::{Error, GapCause, Retention};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_from_now_get_exactly_what_is_stored_afterwards() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b] = farm.nodes(|builder| builder).await;
        let diskless = start(farm.realm.builder("diskless").seed(a.local_address())).await;
        let mut subscriptions = Vec::new();
        for round in 0..12 {
            store(&a, "orders.new", round * 50..(round + 1) * 50).await;
            let (node, pattern) = (
                [&a, &b, &diskless][round as usize % 3],
                ["orders.new", "orders.*"][round as usize % 2],
            );
            subscriptions.push((subscribe(node, pattern).await, (round + 1) * 50));
        }
        let receipt = store(&a, "orders.new", 600..602).await[1];
        for (events, first) in &mut subscriptions {
            expect_numbers(events, *first..601).await;
            let last = next(events).await;
            assert_eq!(
                (last.id(), last.offset(), last.timestamp()),
                (receipt.id(), Some(601), receipt.timestamp())
            );
        }
        assert!(b.publish("reply", "").await.unwrap().timestamp() > receipt.timestamp());
        assert!(matches!(diskless.publish_message(numbered("t", 0)).await, Err(Error::NoStorage)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn history_flows_into_live_events_with_no_gap_and_no_duplicate() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b, c] = farm.nodes(|builder| builder).await;
        let publish = async |node: &Node, topic: &str| {
            for round in 0..100 {
                store(node, topic, round * 50..(round + 1) * 50).await;
                store(node, "noise", 0..5).await;
            }
        };
        // Each subscriber joins once the one before it has got somewhere.
        let (turn, _) = tokio::sync::watch::channel(0);
        let read = async |(place, node): (u64, &Node)| {
            turn.subscribe().wait_for(|turn| *turn >= place).await.unwrap();
            let (mut events, mut expected) =
                (subscribe_at(node, "m.*", Start::Beginning).await, BTreeMap::new());
            for count in 0..10_000 {
                let event = next(&mut events).await;
                let expected = expected.entry(event.topic().clone()).or_insert(0);
                assert_eq!((number(&event), event.offset()), (*expected, Some(*expected)));
                *expected += 1;
                if count == 1500 * (place + 1) {
                    turn.send_replace(place + 1);
                }
            }
        };
        tokio::join!(
            publish(&a, "m.a"),
            publish(&b, "m.b"),
            join_all((0..).zip([&c, &c, &a, &b, &c]).map(read))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_does_not_read_falls_behind_in_the_log_and_holds_nobody_up() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let narrow =
        |builder: NodeBuilder| builder.configure(|realm| realm.subscription_queue = 32 << 10);
    let [a, b] = farm.nodes(narrow).await;
    let diskless = start(narrow(farm.realm.builder("diskless").seed(a.local_address()))).await;
    let mut idle = join_all([&a, &b, &diskless].map(|node| subscribe(node, "t"))).await;
    let mut working = subscribe(&b, "t").await;
    for round in 0..2 {
        for step in round * 20..(round + 1) * 20 {
            store(&a, "t", step * 250..(step + 1) * 250).await;
            expect_numbers(&mut working, step * 250..(step + 1) * 250).await;
        }
        for events in &mut idle {
            expect_numbers(events, round * 5000..(round + 1) * 5000).await;
        }
    }

    // The receiving node has its own copy, so the origin need not be there any more.
    store(&a, "t", 10_000..15_000).await;
    store(&a, "t", 15_000..16_000).await;
    expect_numbers(&mut working, 10_000..16_000).await;
    a.shutdown().await;
    expect_numbers(&mut idle[1], 10_000..16_000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_that_was_away_resumes_from_its_cursor_at_any_node() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    store(&a, "t", 900..901).await;
    let mut events = subscribe(&b, "t").await;
    store(&a, "t", 0..10).await;
    expect_numbers(&mut events, 0..4).await;
    let saved = events.cursor().to_string();
    drop(events);
    b.shutdown().await;

    // From an origin that the cursor has never heard of, too.
    store(&c, "t", 100..103).await;
    store(&a, "t", 10..20).await;
    let b = farm.node("n1", Some(&a)).await;
    for node in [&b, &c] {
        let mut events = subscribe_at(node, "t", Start::Cursor(saved.parse().unwrap())).await;
        let mut numbers = Vec::new();
        while numbers.len() < 19 {
            numbers.push(number(&next(&mut events).await));
        }
        numbers.sort_by_key(|number| *number >= 100);
        assert_eq!(numbers, (4..20).chain(100..103).collect::<Vec<_>>());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_outlasts_restarts_of_the_origin() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let b = farm.node("b", None).await;
        let mut events = subscribe(&b, "t").await;
        for round in 0..3 {
            // It publishes while it knows nobody, and then no more.
            let a =
                start(farm.builder("a", None).configure(|realm| realm.discovery.remember = false))
                    .await;
            let receipts = store(&a, "t", round * 10..round * 10 + 5).await;
            assert_eq!(receipts[0].offset(), Some(round * 10));
            a.shutdown().await;

            let a = farm.node("a", Some(&b)).await;
            expect_numbers(&mut events, round * 10..round * 10 + 5).await;
            store(&a, "t", round * 10 + 5..round * 10 + 10).await;
            // Leaving waits for the subscriber's node.
            a.shutdown().await;
            expect_numbers(&mut events, round * 10 + 5..round * 10 + 10).await;
        }
    }
}

#[tokio::test]
async fn a_node_that_lost_its_disk_starts_a_new_log_and_its_events_still_arrive() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(|builder| builder).await;
    let mut events = subscribe(&b, "t").await;
    let old = store(&a, "t", 0..5).await[0];
    a.shutdown().await;
    std::fs::remove_dir_all(farm.dir("n1")).unwrap();
    expect_numbers(&mut events, 0..5).await;

    let a = farm.node("n1", Some(&b)).await;
    let new = store(&a, "t", 5..7).await[0];
    assert!(new.offset() == old.offset() && new.id() != old.id());
    expect_numbers(&mut events, 5..7).await;
    // The subscriber's node still has what it was sent, and was told that no more followed.
    assert_eq!(replay(&a, "t").await, all(0..7));
}

#[tokio::test]
async fn pages_merge_origins_by_time_and_can_start_at_a_time() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    let mut receipts = Vec::new();
    for n in 0..200 {
        receipts.extend(
            store([&a, &a, &b][n as usize % 3], ["x.1", "x.2"][n as usize % 2], n..n + 1).await,
        );
    }
    assert_eq!(replay(&c, "x.*").await, all(0..200));
    let page = c
        .history("x.*")
        .start(Start::Time(receipts[150].timestamp()))
        .origin(b.id())
        .limit(3)
        .await
        .unwrap();
    assert_eq!(page.events.iter().map(number).collect::<Vec<_>>(), [152, 155, 158]);
    let page = c.history("x.*").start(Start::Cursor(page.cursor)).limit(2).await.unwrap();
    assert_eq!(page.events.iter().map(number).collect::<Vec<_>>(), [161, 164]);
}

#[tokio::test]
async fn a_cursor_older_than_retention_gives_a_gap_and_compaction_gives_none() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm
        .nodes(|builder| {
            builder.configure(|realm| {
                let rule = |pattern: &str| Retention::new(pattern.parse().unwrap());
                realm.storage.log.rules = vec![
                    rule("brief").max_bytes(4096),
                    rule("state").compact(Duration::from_secs(60)),
                ];
                (realm.storage.log.segment_bytes, realm.storage.log.retention_interval) =
                    (4096, Some(Duration::from_millis(50)));
            })
        })
        .await;
    for n in 0..60 {
        a.publish_message(numbered("state", n).key(format!("k{}", n % 2))).await.unwrap();
    }
    store(&a, "brief", 0..1).await;
    let cursor = b.history("brief").await.unwrap().cursor;
    for round in 0..20 {
        store(&a, "brief", 1 + round * 10..11 + round * 10).await;
    }
    bounded(async {
        while replay(&a, "brief").await.0.len() > 40 || replay(&a, "state").await.0.len() > 30 {}
    })
    .await;

    let mut resumed = subscribe_at(&b, "brief", Start::Cursor(cursor)).await;
    let missing = gap(&mut resumed).await;
    assert_eq!((missing.cause(), missing.origin()), (GapCause::Retention, Some(a.id())));
    let first = number(&next(&mut resumed).await);
    assert!(first > 160);
    expect_numbers(&mut resumed, first + 1..201).await;
    assert!(number(&next(&mut subscribe_at(&b, "brief", Start::Beginning).await).await) > 160);
    // A segment is rewritten once a quarter of it is dead, so a few older events may be left.
    let (state, gaps) = replay(&b, "state").await;
    assert!(state.len() <= 30 && state.is_sorted() && state.ends_with(&[58, 59]), "{state:?}");
    assert_eq!(gaps, []);

    // A cursor that had not met the origin yet has missed those events too.
    let mut unaware = subscribe_at(&b, "brief", Start::Cursor(Default::default())).await;
    assert_eq!(gap(&mut unaware).await.cause(), GapCause::Retention);
}

#[tokio::test]
async fn an_idempotency_key_holds_across_a_restart() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let publish = async |node: &Node, number| {
        node.publish_message(numbered("t", number).qos(Qos::ExactlyOnce).idempotency_key("k"))
            .await
            .unwrap()
    };
    let a = farm.node("a", None).await;
    let first = publish(&a, 0).await;
    a.shutdown().await;
    let a = farm.node("a", None).await;
    let again = publish(&a, 0).await;
    assert_eq!((again.id(), again.is_duplicate(), first.is_duplicate()), (first.id(), true, false));
    assert_eq!(replay(&a, "t").await, all(0..1));
}

#[tokio::test]
async fn syncing_at_intervals_shows_in_the_receipt() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a] = farm
        .nodes(|builder| {
            builder.configure(|realm| {
                realm.storage.log.sync_interval = Some(Duration::from_millis(20));
            })
        })
        .await;
    let mut events = subscribe(&a, "t").await;
    assert!(!store(&a, "t", 0..1).await[0].is_synced());
    expect_numbers(&mut events, 0..1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn stored_events_cross_a_relay() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let hidden = |name| farm.realm.hidden(name).data_dir(farm.dir(name));
    let relay = start(farm.realm.hidden("relay")).await;
    let [a, b] = join_all(["a", "b"].map(|name| start(hidden(name).seed(relay.local_address()))))
        .await
        .try_into()
        .unwrap();
    until(|| alive(&a) == 3 && alive(&b) == 3).await;
    store_with(&a, "t", 0..500, 2).await;
    let mut events = subscribe_at(&b, "t", Start::Beginning).await;
    store(&a, "t", 500..1000).await;
    expect_numbers(&mut events, 0..1000).await;
}

#[tokio::test]
async fn a_cursor_past_the_tail_of_a_restored_log_has_missed_nothing_and_gets_its_new_events() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let (log, backup) = (farm.dir("a/realms/com.acme/own"), farm.dir("backup"));
    let a = farm.node("a", None).await;
    store(&a, "t", 0..3).await;
    a.shutdown().await;
    std::fs::create_dir(&backup).unwrap();
    for file in std::fs::read_dir(&log).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), backup.join(file.file_name())).unwrap();
    }
    let a = farm.node("a", None).await;
    store(&a, "t", 3..10).await;
    let cursor = a.history("t").await.unwrap().cursor;
    a.shutdown().await;
    std::fs::remove_dir_all(&log).unwrap();
    std::fs::rename(backup, log).unwrap();

    let a = farm.node("a", None).await;
    let mut events = subscribe_at(&a, "t", Start::Cursor(cursor)).await;
    store(&a, "t", 20..22).await;
    expect_numbers(&mut events, 20..22).await;
}

//! A node that is started from an old backup.

use std::collections::HashSet;

use mesh_node::GapCause;

use super::*;

/// Has `n1` publish 0 to 99, takes a backup, has it publish 100 to 149, and puts the backup back.
async fn roll_back(farm: &Farm, seed: &Node, replicas: u8) -> Vec<Receipt> {
    let origin = farm.node("n1", Some(seed)).await;
    until(|| alive(&origin) == alive(seed) && alive(&origin) >= usize::from(replicas)).await;
    let mut receipts = store_with(&origin, "t", 0..100, replicas).await;
    stop(&origin, &[seed]).await;
    farm.copy("n1", "backup");
    for numbers in [100..120, 120..150] {
        let origin = farm.node("n1", Some(seed)).await;
        until(|| alive(&origin) >= usize::from(replicas)).await;
        receipts.extend(store_with(&origin, "t", numbers, replicas).await);
        stop(&origin, &[seed]).await;
    }
    farm.copy("backup", "n1");
    receipts
}

/// Starts `n1` where it meets nobody.
async fn alone(farm: &Farm) -> Node {
    start(farm.builder("n1", None).configure(|realm| realm.discovery.remember = false)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_reuses_no_id_even_if_it_writes_before_it_meets_anyone() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let reader = farm.node("n0", None).await;
        let mut live = subscribe(&reader, "t").await;
        let mut receipts = roll_back(&farm, &reader, 1).await;
        expect_numbers(&mut live, 0..150).await;
        let cursor = live.cursor().clone();

        let origin = alone(&farm).await;
        receipts.extend(store(&origin, "t", 150..200).await);
        origin.shutdown().await;
        let origin = farm.node("n1", Some(&reader)).await;
        receipts.extend(store(&origin, "t", 200..300).await);

        assert_eq!(receipts.iter().map(Receipt::id).collect::<HashSet<_>>().len(), 300);
        expect_numbers(&mut live, 150..300).await;
        expect_numbers(&mut subscribe_at(&origin, "t", Start::Cursor(cursor)).await, 150..300)
            .await;
        // The subscriber's node was sent all that the backup lacks.
        until_whole(&origin, "t", 0..300).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_is_refilled_from_its_replicas_and_a_reader_that_was_behind_gets_everything() {
    for writes_alone in [false, true] {
        let farm = Farm::new(DirectoryMode::Gossip);
        let b = farm.node("n0", None).await;
        let c = farm.node("n2", Some(&b)).await;
        roll_back(&farm, &b, 3).await;
        let behind = b.history("t").limit(50).await.unwrap().cursor;
        if writes_alone {
            let origin = alone(&farm).await;
            store(&origin, "t", 150..200).await;
            origin.shutdown().await;
        }

        let origin = farm.node("n1", Some(&b)).await;
        until(|| [&origin, &b, &c].iter().all(|node| alive(node) == 3)).await;
        let mut events = subscribe_at(&c, "t", Start::Cursor(behind)).await;
        store_with(&origin, "t", if writes_alone { 200 } else { 150 }..250, 3).await;
        expect_numbers(&mut events, 50..250).await;

        until(|| farm.has("n1", "own", 149) && origin.stats().damage == 0).await;
        stop(&b, &[&origin]).await;
        stop(&c, &[&origin]).await;
        assert_eq!(replay(&origin, "t").await, all(0..250));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_only_the_lost_history_had_is_a_gap_once_a_copy_shows_that_it_existed() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let reader = farm.node("n0", None).await;
    let mut others = subscribe(&reader, "other").await;
    let origin = farm.node("n1", Some(&reader)).await;
    store(&origin, "t", 0..10).await;
    stop(&origin, &[&reader]).await;
    farm.copy("n1", "backup");
    let origin = farm.node("n1", Some(&reader)).await;
    store(&origin, "t", 10..20).await;
    store(&origin, "other", 0..1).await;
    next(&mut others).await;
    stop(&origin, &[&reader]).await;
    farm.copy("backup", "n1");

    let origin = farm.node("n1", Some(&reader)).await;
    store(&origin, "t", 20..30).await;
    until(|| alive(&reader) == 2).await;
    let (numbers, gaps) = replay(&reader, "t").await;
    assert_eq!(numbers, (0..10).chain(20..30).collect::<Vec<_>>());
    assert_eq!(gaps.iter().map(Gap::cause).collect::<Vec<_>>(), [GapCause::Damage]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_went_on_while_the_only_replica_was_away_is_told_when_it_returns() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let replica = farm.node("n0", None).await;
    roll_back(&farm, &replica, 2).await;
    replica.shutdown().await;

    let origin = start(impatient(farm.builder("n1", None))).await;
    store(&origin, "t", 150..160).await;
    let mut events = subscribe_at(&origin, "t", Start::Beginning).await;
    expect_numbers(&mut events, 0..100).await;
    expect_numbers(&mut events, 150..160).await;

    let _replica = farm.node("n0", Some(&origin)).await;
    assert_eq!(gap(&mut events).await.cause(), GapCause::Unavailable);
    until_whole(&origin, "t", 0..160).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_waits_for_the_replica_although_the_backup_has_been_restarted_since_it_wrote() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let replica = farm.node("n0", None).await;
    roll_back(&farm, &replica, 2).await;
    replica.shutdown().await;
    let origin = alone(&farm).await;
    store(&origin, "t", 150..160).await;
    origin.shutdown().await;

    let origin = alone(&farm).await;
    let reader = farm.node("reader", Some(&origin)).await;
    until(|| alive(&origin) == 2 && alive(&reader) == 2).await;
    let mut events = subscribe_at(&reader, "t", Start::Beginning).await;
    let _replica = farm.node("n0", Some(&origin)).await;
    expect_numbers(&mut events, 0..160).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_is_still_merging_its_history_is_told_of_events_that_turn_up_behind_it() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let replica = farm.node("n0", None).await;
    roll_back(&farm, &replica, 2).await;
    replica.shutdown().await;

    let origin = start(impatient(farm.builder("n1", None))).await;
    store(&origin, "t", 150..160).await;
    let builder = farm.builder("reader", Some(&origin));
    let reader = start(builder.configure(|realm| realm.subscription_queue = 64 << 10)).await;
    until(|| alive(&origin) == 2 && alive(&reader) == 2).await;
    // These are many times what the subscription holds, so the merge cannot end before they are read.
    store(&reader, "t", 160..3000).await;
    let mut events = subscribe_at(&reader, "t", Start::Beginning).await;
    expect_numbers(&mut events, 0..100).await;
    expect_numbers(&mut events, 150..160).await;

    let _replica = farm.node("n0", Some(&origin)).await;
    until_whole(&origin, "t", 0..3000).await;
    while let Ok(event) = bounded(events.recv()).await.unwrap() {
        assert!(number(&event) >= 160);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_went_on_while_the_only_replica_was_away_gets_the_refilled_events() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let replica = farm.node("n0", None).await;
    roll_back(&farm, &replica, 2).await;
    replica.shutdown().await;

    let origin = start(impatient(farm.builder("n1", None))).await;
    let join = || bounded(origin.subscribe("t").group("g").start(Start::Beginning));
    store(&origin, "t", 150..160).await;
    let mut first = join().await.unwrap();
    expect_numbers(&mut first, 0..100).await;
    expect_numbers(&mut first, 150..160).await;
    drop(first);

    // A replica that takes the place of the one that is away cannot know what was lost.
    let _spare = farm.node("spare", Some(&origin)).await;
    until(|| alive(&origin) == 2).await;
    store_with(&origin, "t", 160..161, 2).await;
    expect_numbers(&mut join().await.unwrap(), 160..161).await;

    let _replica = farm.node("n0", Some(&origin)).await;
    until_whole(&origin, "t", 0..161).await;
    store(&origin, "t", 161..162).await;
    let mut last = join().await.unwrap();
    expect_numbers(&mut last, 100..150).await;
    expect_numbers(&mut last, 161..162).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_leaves_offsets_and_counts_as_they_were() {
    let farm = Farm::new(DirectoryMode::Gossip);
    for round in 0..3 {
        let node = farm.node("n0", None).await;
        assert_eq!(store(&node, "t", round..round + 1).await[0].offset(), Some(round));
        assert_eq!(replay(&node, "t").await, all(0..round + 1));
        node.shutdown().await;
    }
}

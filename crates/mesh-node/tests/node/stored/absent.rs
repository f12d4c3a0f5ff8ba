//! What readers are told of the events of nodes that are away.

use mesh_node::GapCause;

use super::*;

/// The origins that a replay at `node` says are unavailable.
async fn unavailable(node: &PubSub, pattern: &str) -> Vec<mesh_node::NodeId> {
    let gaps = replay(node, pattern).await.1;
    assert!(gaps.iter().all(|gap| gap.cause() == GapCause::Unavailable), "{gaps:?}");
    // Every page reports the node that is away.
    let origins: std::collections::BTreeSet<_> = gaps.iter().filter_map(Gap::origin).collect();
    origins.into_iter().collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_away_makes_a_gap_only_where_it_has_events_that_no_other_has() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [reader, idle, left, killed] = farm.nodes(|builder| builder).await;
        store(&reader, "t", 0..5).await;
        store(&left, "of.left", 0..5).await;
        store(&killed, "of.killed", 0..5).await;
        let read = reader.history("of.left").await.unwrap().cursor;
        let gone = [left.id(), killed.id()];
        drop(killed);
        stop(&idle, &[&reader]).await;
        stop(&left, &[&reader]).await;
        until(|| state_of(&reader, "n3") == Some(MemberState::Dead)).await;

        assert_eq!(replay(&reader, "t").await, all(0..5));
        assert_eq!(unavailable(&reader, "of.left").await, gone[..1]);
        assert_eq!(unavailable(&reader, "of.killed").await, gone[1..]);
        assert_eq!(reader.history("of.left").start(Start::Cursor(read)).await.unwrap().gaps, []);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stopped_origin_is_remembered_across_restarts_and_by_nodes_that_never_met_it() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [reader, origin] = farm.nodes(impatient).await;
    store(&origin, "t", 0..5).await;
    let gone = [origin.id()];
    stop(&origin, &[&reader]).await;
    reader.shutdown().await;

    let reader = start(impatient(farm.builder("n0", None))).await;
    assert_eq!(unavailable(&reader, "t").await, gone);
    let mut events = subscribe_at(&reader, "t", Start::Beginning).await;
    assert_eq!(gap(&mut events).await.origin(), Some(gone[0]));

    let heir = farm.node("heir", Some(&reader)).await;
    let summaries = farm.dir("heir").join("realms/com.acme/summaries");
    let names_origin = |bytes: Vec<u8>| bytes.windows(32).any(|id| id == gone[0].as_bytes());
    until(|| std::fs::read(&summaries).is_ok_and(names_origin)).await;
    stop(&reader, &[&heir]).await;
    assert_eq!(unavailable(&heir, "t").await, gone);

    let _origin = farm.node("n1", Some(&heir)).await;
    until_whole(&heir, "t", 0..5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_events_of_a_lost_disk_are_a_gap_although_the_node_is_back_and_a_replica_has_earlier_ones()
 {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [reader, origin] = farm.nodes(|builder| builder).await;
    store_with(&origin, "t", 0..5, 2).await;
    store(&origin, "t", 5..10).await;
    stop(&origin, &[&reader]).await;
    assert_eq!(unavailable(&reader, "t").await, [origin.id()]);

    std::fs::remove_dir_all(farm.dir("n1")).unwrap();
    let origin = farm.node("n1", Some(&reader)).await;
    until(|| alive(&reader) == 2).await;
    assert_eq!(unavailable(&reader, "t").await, [origin.id()]);
    assert_eq!(replay(&reader, "t").await.0, all(0..5).0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscribers_copy_stands_in_across_restarts_but_only_for_what_it_has() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [reader, origin] = farm.nodes(|builder| builder).await;
    let (mut a, mut b) = (subscribe(&reader, "a.*").await, subscribe(&reader, "b").await);
    store(&origin, "a.x", 0..5).await;
    stop(&origin, &[&reader]).await;
    let origin = farm.node("n1", Some(&reader)).await;
    store(&origin, "a.x", 5..10).await;
    expect_numbers(&mut a, 0..10).await;
    stop(&origin, &[&reader]).await;
    assert_eq!(replay(&reader, "a.*").await, all(0..10));

    drop(a);
    let origin = farm.node("n1", Some(&reader)).await;
    store(&origin, "a.x", 10..20).await;
    store(&origin, "b", 0..1).await;
    next(&mut b).await;
    stop(&origin, &[&reader]).await;
    assert_eq!(unavailable(&reader, "a.*").await, [origin.id()]);
}

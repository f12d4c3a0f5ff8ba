//! Subscription groups.

use std::collections::BTreeSet;

use super::*;

for_each_kind!(
    members_on_two_nodes_get_each_later_event_once,
    a_group_starts_at_a_time,
    a_member_that_leaves_leaves_the_rest_to_the_next,
    a_member_that_stops_reading_holds_nothing_back,
    a_group_without_members_keeps_its_place_while_every_node_restarts,
    replicas_give_the_rest_of_a_lost_origin,
    replicas_give_the_rest_of_an_origin_that_is_back_with_an_empty_disk,
    the_events_that_a_lost_disk_alone_had_are_a_gap,
    the_place_outlives_a_node_that_was_both_origin_and_member,
    a_member_goes_on_at_another_node,
);

/// Reads until `member` has had all of `numbers` but those in another member's window, and demands
/// that nothing comes twice.
async fn expect_all_but(member: &mut Reader, numbers: Range<u64>, window: usize) {
    let mut missing = BTreeSet::from_iter(numbers);
    while missing.len() > window {
        let number = member.item().await.unwrap();
        assert!(missing.remove(&number), "{number} was not expected");
    }
}

/// Demands `numbers`, and then shows with an event through node `at` that nothing else is waiting.
async fn expect_only(cluster: &Cluster, member: &mut Reader, numbers: Range<u64>, at: usize) {
    member.expect(numbers).await;
    cluster.store(at, 9999..10_000, 1).await;
    member.expect(9999..10_000).await;
}

/// A first member at node `at` takes 0..50, which are stored through node 0, and leaves.
async fn take_fifty(cluster: &Cluster, at: usize, replicas: u8) {
    cluster.store(0, 0..50, replicas).await;
    let mut first = cluster.join(at, Start::Beginning).await;
    first.expect(0..50).await;
    cluster.leave(first).await;
}

async fn members_on_two_nodes_get_each_later_event_once(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    cluster.store(0, 900_000..900_010, 1).await;
    let (mut one, mut two) = (cluster.join(1, Start::Now).await, cluster.join(2, Start::Now).await);
    let (mut shares, mut next) = ([0, 0], 0);
    while next < 400 || shares.contains(&0) {
        cluster.store(0, next..next + 100, 1).await;
        cluster.publish(0, next + 100..next + 200, |message| message).await;
        let mut missing = BTreeSet::from_iter(next..next + 200);
        while !missing.is_empty() {
            let (member, item) = tokio::select! {
                item = one.item() => (0, item),
                item = two.item() => (1, item),
            };
            assert!(missing.remove(item.as_ref().unwrap()), "{item:?} was not expected");
            shares[member] += 1;
        }
        next += 200;
        assert!(next < 10_000, "{shares:?}");
    }
}

async fn a_group_starts_at_a_time(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    let time = cluster.store_around(0, 0..20, 20..40).await;
    cluster.join(1, Start::Time(time)).await.expect(20..40).await;
}

async fn a_member_that_leaves_leaves_the_rest_to_the_next(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    cluster.store(0, 0..500, 1).await;
    let mut first = cluster.join(1, Start::Beginning).await;
    first.expect(0..3).await;
    cluster.leave(first).await;
    // The new member's own start is ignored, since the group has had a member before.
    expect_all_but(&mut cluster.join(2, Start::Now).await, 3..500, kind.window()).await;
}

async fn a_member_that_stops_reading_holds_nothing_back(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    let mut stopped = cluster.join(1, Start::Now).await;
    cluster.store(0, 0..500, 1).await;
    stopped.expect(0..3).await;
    expect_all_but(&mut cluster.join(2, Start::Now).await, 3..500, kind.window()).await;
}

async fn a_group_without_members_keeps_its_place_while_every_node_restarts(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    take_fifty(&cluster, 1, 1).await;
    cluster.store(0, 50..60, 1).await;
    for at in 0..3 {
        cluster.stop(at).await;
    }
    for at in 0..3 {
        cluster.start(at).await;
    }
    expect_only(&cluster, &mut cluster.join(2, Start::Beginning).await, 50..60, 0).await;
}

async fn replicas_give_the_rest_of_a_lost_origin(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    take_fifty(&cluster, 1, 2).await;
    cluster.store(0, 50..100, 2).await;
    cluster.destroy(0).await;
    expect_only(&cluster, &mut cluster.join(2, Start::Beginning).await, 50..100, 1).await;
}

async fn replicas_give_the_rest_of_an_origin_that_is_back_with_an_empty_disk(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    take_fifty(&cluster, 1, 2).await;
    cluster.store(0, 50..100, 2).await;
    cluster.destroy(0).await;
    cluster.start(0).await;
    // The origin now reads its earlier log for a subscriber, and must not deal it as well.
    cluster.subscribe(0, Start::Beginning).await.expect(0..100).await;
    expect_only(&cluster, &mut cluster.join(2, Start::Beginning).await, 50..100, 0).await;
}

async fn the_events_that_a_lost_disk_alone_had_are_a_gap(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    take_fifty(&cluster, 1, 2).await;
    cluster.store(0, 50..60, 2).await;
    cluster.store(0, 60..70, 1).await;
    cluster.destroy(0).await;
    cluster.start(0).await;
    let mut member = cluster.join(2, Start::Beginning).await;
    member.expect(50..60).await;
    assert_eq!(member.item().await, Err("unavailable".into()));
}

async fn the_place_outlives_a_node_that_was_both_origin_and_member(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    take_fifty(&cluster, 0, 2).await;
    cluster.store(0, 50..100, 2).await;
    cluster.stop(0).await;
    expect_only(&cluster, &mut cluster.join(2, Start::Beginning).await, 50..100, 1).await;
}

async fn a_member_goes_on_at_another_node(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    let mut member = cluster.join(1, Start::Now).await;
    cluster.store(0, 0..50, 1).await;
    member.expect(0..50).await;
    cluster.stop(1).await;
    cluster.store(0, 50..100, 1).await;
    // Only the SDK fails over to another node by itself.
    if kind != Kind::Sdk {
        member = cluster.join(2, Start::Now).await;
    }
    expect_only(&cluster, &mut member, 50..100, 0).await;
}

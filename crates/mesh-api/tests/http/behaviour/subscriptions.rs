//! Subscriptions that are in no group.

use super::*;

for_each_kind!(
    from_now_gives_only_later_events_in_order,
    from_the_start_flows_into_live_events,
    from_a_time_begins_with_the_event_stamped_then,
    from_the_cursor_of_a_page_follows_on,
    it_resumes_at_another_node_with_none_missed_and_none_twice,
    a_gap_stands_where_events_are_out_of_reach,
    history_is_merged_by_time_across_origins,
);

async fn from_now_gives_only_later_events_in_order(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    cluster.store(0, 900..910, 1).await;
    let mut events = cluster.subscribe(1, Start::Now).await;
    cluster.store(0, 0..200, 1).await;
    events.expect(0..200).await;
    cluster.publish(2, 200..400, |message| message).await;
    events.expect(200..400).await;
}

async fn from_the_start_flows_into_live_events(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    cluster.store(0, 0..200, 1).await;
    let (mut events, _) =
        tokio::join!(cluster.subscribe(1, Start::Beginning), cluster.store(0, 200..400, 1));
    cluster.store(0, 400..410, 1).await;
    events.expect(0..410).await;
}

async fn from_a_time_begins_with_the_event_stamped_then(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    let time = cluster.store_around(0, 0..20, 20..40).await;
    cluster.subscribe(1, Start::Time(time)).await.expect(20..40).await;
}

async fn from_the_cursor_of_a_page_follows_on(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    cluster.store(0, 0..40, 1).await;
    let page =
        cluster.node(2).realm.history("t.*").start(Start::Beginning).limit(15).await.unwrap();
    let had = page.events.len() as u64;
    assert!(had > 0);
    cluster.subscribe(1, Start::Cursor(page.cursor)).await.expect(had..40).await;
}

async fn it_resumes_at_another_node_with_none_missed_and_none_twice(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    let mut events = cluster.subscribe(1, Start::Now).await;
    cluster.store(0, 0..100, 1).await;
    events.expect(0..30).await;
    cluster.store(0, 100..150, 1).await;
    let mut events = cluster.resume(2, events).await;
    cluster.store(0, 150..200, 1).await;
    events.expect(30..200).await;
}

async fn a_gap_stands_where_events_are_out_of_reach(kind: Kind) {
    let mut cluster = Cluster::new(kind).await;
    for (number, replicas) in [(0, 3), (1, 1), (2, 3)] {
        cluster.store(0, number..number + 1, replicas).await;
    }
    cluster.stop(0).await;
    let mut events = cluster.subscribe(1, Start::Beginning).await;
    for item in [Ok(0), Err("unavailable".into()), Ok(2)] {
        assert_eq!(events.item().await, item);
    }
}

async fn history_is_merged_by_time_across_origins(kind: Kind) {
    let cluster = Cluster::new(kind).await;
    let mut stamped = Vec::new();
    for number in 0..60 {
        let receipts = cluster.store(number as usize % 3, number..number + 1, 1).await;
        stamped.push((receipts[0].timestamp(), number));
    }
    stamped.sort_unstable();
    let by_time: Vec<_> = stamped.into_iter().map(|(_, number)| number).collect();
    assert_eq!(cluster.subscribe(1, Start::Beginning).await.take(60).await, by_time);
}

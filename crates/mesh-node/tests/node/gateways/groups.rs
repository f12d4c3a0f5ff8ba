//! Subscription groups over what gateways bring in.

use std::collections::BTreeSet;

use futures_util::StreamExt;

use super::*;
use crate::support::{alive, number, until};

#[tokio::test(flavor = "multi_thread")]
async fn each_event_goes_to_one_member_and_another_gateway_takes_over_the_dealing() {
    let settings = "allowed_topics: [a.t], allowed_operations: [publish]";
    let Pair { gateway, a, b, world } = Pair::new(settings).await;
    let second = start(world.gateway("second", policy(settings), Some(&gateway)).unwrap()).await;
    until(|| alive(&b) == 3 && alive(&a) == 3).await;
    let join = async || {
        bounded(b.subscribe("t").realm("a").group("g").start(Start::Beginning)).await.unwrap()
    };
    let mut members = futures_util::stream::select(join().await, join().await);

    store(&a, "t", 0..300).await;
    let mut first: Vec<_> =
        bounded(members.by_ref().take(300).map(|event| number(&event.unwrap())).collect()).await;
    first.sort_unstable();
    assert_eq!(first, Vec::from_iter(0..300));

    let in_b =
        |node: &&Node| node.realms().iter().find(|realm| realm.realm() == b.realm()).unwrap().id();
    [&gateway, &second].into_iter().min_by_key(in_b).unwrap().shutdown().await;
    store(&a, "t", 300..600).await;
    // What the members were last dealt may come again.
    let mut missing = BTreeSet::from_iter(300..600);
    while !missing.is_empty() {
        missing.remove(&number(&bounded(members.next()).await.unwrap().unwrap()));
    }
}

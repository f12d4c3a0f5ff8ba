//! More than one gateway on a route.

use std::collections::BTreeSet;
use std::time::Duration;

use mesh_node::gateway::{Policy, RouteState};
use mesh_node::{Node, Start};

use super::cases::{self, World};
use super::{Pair, policy, status, store, text};
use crate::support::{
    alive, bounded, expect_numbers, next, number, publish_numbers, start, state_of, subscribe,
    until,
};

async fn second(pair: &Pair, policy: Policy) -> Node {
    start(pair.world.gateway("second", policy, Some(&pair.gateway)).unwrap()).await
}

#[tokio::test]
async fn stored_events_arrive_once_and_in_order_whichever_gateway_fails() {
    for (operation, failing) in [("publish", 0), ("publish", 1), ("subscribe", 0), ("subscribe", 1)]
    {
        let world = World::new(&["a", "b"]).unwrap();
        std::fs::write(world.path("key"), "ab".repeat(32)).unwrap();
        let shared = text(&format!("allowed_topics: [a.x], allowed_operations: [{operation}], transformations: {{anonymize_fields: [id]}}"), "")
            .replacen("realms:", &format!("pseudonym_key_file: {:?}, realms:", world.path("key")), 1);
        let shared = Policy::parse(&shared).unwrap();
        let pair = Pair::with(world, shared.clone(), |node| node).await;
        let second = second(&pair, shared).await;
        let mut all = pair.subscribe("x").await;
        let Pair { gateway, a, b: _b, world: _world } = pair;
        let mut gateways = vec![gateway, second];

        store(&a, "x", 0..500).await;
        expect_numbers(&mut all, 0..100).await;
        store(&a, "x", 500..1000).await;
        // Dropping a node is a crash.
        drop(gateways.remove(failing));
        store(&a, "x", 1000..1500).await;
        expect_numbers(&mut all, 100..1500).await;
        store(&a, "x", 1500..1501).await;
        expect_numbers(&mut all, 1500..1501).await;
    }
}

#[tokio::test]
async fn each_event_that_is_not_stored_is_forwarded_by_one_gateway() {
    let pair = Pair::new("allowed_topics: [a.x, a.probe]").await;
    // Names fix the ids, and these origins fall to both gateways.
    let mut origins = Vec::new();
    for n in 0..4 {
        origins.push(start(pair.world.member("a", &format!("n{n}"), &pair.gateway).unwrap()).await);
    }
    // Subscriptions, a gateway's too, are confirmed only by the nodes that are known by then.
    until(|| alive(&pair.gateway) == 6).await;
    let second =
        second(&pair, policy("allowed_topics: [a.x, a.probe], denied_topics: [a.y]")).await;
    until(|| {
        status(&pair.gateway)
            .problem
            .is_some_and(|problem| problem.contains("second has another policy"))
    })
    .await;
    until(|| state_of(&pair.b, "second").is_some()).await;
    let [first_id, second_id] = ["gateway", "second"].map(|name| {
        pair.b.members().iter().find(|member| member.name.as_str() == name).unwrap().id
    });
    // The second gateway takes up its share last, once the first has confirmed that it knows of that.
    let mut probes = pair.subscribe("probe").await;
    let probing = async {
        loop {
            for origin in &origins {
                origin.publish("probe", "").await.unwrap();
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        () = bounded(async { while next(&mut probes).await.origin() != second_id {} }) => {}
        () = probing => {}
    }

    let mut all = pair.subscribe("x").await;
    // Returns the gateways that forwarded any.
    let mut round = async |first: u64| {
        for (n, origin) in (first..).zip(&origins) {
            publish_numbers(origin, "x", n..n + 1, 1).await;
        }
        let (mut seen, mut gateways) = (BTreeSet::new(), BTreeSet::new());
        for _ in 0..4 {
            let event = next(&mut all).await;
            seen.insert(number(&event));
            gateways.insert(event.origin());
        }
        assert_eq!(seen, (first..first + 4).collect());
        gateways
    };
    for first in [0, 4] {
        assert_eq!(round(first).await, [first_id, second_id].into());
    }
    second.shutdown().await;
    until(|| status(&pair.gateway).problem.is_none()).await;
    assert_eq!(round(8).await, [first_id].into());
}

#[tokio::test]
async fn a_later_gateway_with_another_key_stands_aside_and_says_why() {
    let hiding = || policy("allowed_topics: [a.x], transformations: {anonymize_fields: [id]}");
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), hiding(), |node| node).await;
    let second = second(&pair, hiding()).await;
    assert_eq!(
        [status(&pair.gateway).state, status(&second).state],
        [RouteState::Serving, RouteState::Aside]
    );
    assert!(
        status(&second)
            .problem
            .unwrap()
            .contains("gateway gateway serves it with another pseudonym key")
    );
    let mut all = pair.subscribe("x").await;
    store(&pair.a, "x", 0..3).await;
    expect_numbers(&mut all, 0..3).await;
    assert_eq!(status(&second).crossed, 0);
    pair.gateway.shutdown().await;
    until(|| status(&second).state == RouteState::Serving).await;
}

#[tokio::test]
async fn aggregates_have_one_owner_and_the_next_misses_no_stored_reading() {
    let summing = || {
        policy(
            "aggregations: [{from: a.x, to: b.sum, window: 200ms, lateness: 0s, fields: [value]}]",
        )
    };
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), summing(), |node| node).await;
    let second = second(&pair, summing()).await;
    assert_eq!(
        [status(&pair.gateway).state, status(&second).state],
        [RouteState::Serving, RouteState::Standby]
    );
    let mut sums = subscribe(&pair.b, "sum").await;
    let mut gather = async |readings| {
        let (mut count, mut sum) = (0, 0.0);
        while count < readings {
            let result = cases::next(&mut sums).await.unwrap().1;
            (count, sum) = (
                count + result["count"].as_u64().unwrap(),
                sum + result["fields"]["value"]["sum"].as_f64().unwrap(),
            );
        }
        sum
    };
    store(&pair.a, "x", 1..5).await;
    publish_numbers(&pair.a, "x", 100..101, 1).await;
    assert_eq!((gather(5).await, status(&second).crossed), (110.0, 0));
    pair.gateway.shutdown().await;
    store(&pair.a, "x", 5..7).await;
    assert_eq!(gather(6).await, 21.0);
}

#[tokio::test]
async fn a_ring_with_transit_delivers_each_event_once_and_survives_a_cut() {
    let world = World::new(&["a", "b", "c", "d"]).unwrap();
    let mut gateways: Vec<Node> = Vec::new();
    for (from, to, seeds) in [
        ("a", "b", [None, None]),
        ("a", "d", [Some(0), None]),
        ("b", "c", [Some(0), None]),
        ("d", "c", [Some(1), Some(2)]),
    ] {
        let transit = if from == "a" { "" } else { "transit: true, transit_realms: [a]" };
        let policy = format!(
            "gateway: {{realms: [{from}, {to}], policies: [{{from_realm: {from}, to_realm: {to}, allowed_topics: [a.x], {transit}}}]}}"
        );
        let seeds = seeds.map(|seed: Option<usize>| seed.map(|at| &gateways[at]));
        let node = world
            .gateway(&format!("{from}-{to}"), Policy::parse(&policy).unwrap(), seeds[1])
            .unwrap();
        let node = start(node.configure(|near| {
            near.seeds = seeds[0].iter().map(|seed| seed.local_address().to_string()).collect();
        }))
        .await;
        gateways.push(node);
    }
    let a = start(world.member("a", "in-a", &gateways[0]).unwrap()).await;
    let c = start(world.member("c", "in-c", &gateways[2]).unwrap()).await;
    let mut all = bounded(c.subscribe("x").realm("a").start(Start::Beginning)).await.unwrap();
    store(&a, "x", 0..20).await;
    expect_numbers(&mut all, 0..20).await;
    until(|| gateways.iter().all(|gateway| status(gateway).crossed == 20)).await;
    // The gateway next to the subscriber stays up, but gets no more events to pass on.
    gateways[0].shutdown().await;
    store(&a, "x", 20..40).await;
    expect_numbers(&mut all, 20..40).await;
}

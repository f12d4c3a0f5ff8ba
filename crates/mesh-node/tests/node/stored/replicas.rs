//! Copies, and what they are good for.

use mesh_node::identity::Request;
use mesh_node::{Error, GapCause};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn replicas_serve_all_that_was_acknowledged_once_the_origin_is_gone() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let by_pattern = |builder: NodeBuilder| {
            builder
                .configure(|realm| realm.storage.replicas = vec![("safe.**".parse().unwrap(), 3)])
        };
        let [b, c, a] = farm.nodes(by_pattern).await;
        for round in 0..3 {
            store(&a, "other", 0..10).await;
            store(&a, "safe.t", round * 100..(round + 1) * 100).await;
        }
        // With no time to copy more after the acknowledgement. Any one replica is enough.
        drop(a);
        stop(&c, &[&b]).await;
        let late = farm.node("late", Some(&b)).await;
        let mut events = subscribe_at(&late, "safe.*", Start::Beginning).await;
        expect_numbers(&mut events, 0..300).await;
        assert_eq!(replay(&late, "safe.t").await.0, all(0..300).0);
    }
}

#[tokio::test]
async fn a_publish_fails_and_stores_nothing_if_too_few_nodes_may_hold_it() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, _b] = farm.nodes(|builder| builder).await;
    let _diskless = start(farm.realm.builder("diskless").seed(a.local_address())).await;
    let tenant = |name: &str, tenant: &str| {
        let identity =
            farm.realm.issue(Request::new(name.parse().unwrap()).tenant(tenant.parse().unwrap()));
        start(Node::builder(identity).data_dir(farm.dir(name)).seed(a.local_address()))
    };
    let (ours, _colleague, _rival) =
        (tenant("x", "t1").await, tenant("y", "t1").await, tenant("z", "t2").await);
    until(|| alive(&a) == 6 && alive(&ours) == 6).await;

    let refused = a.publish_message(numbered("t", 0).replicas(3)).await;
    assert!(
        matches!(refused, Err(Error::TooFewNodes { wanted: 3, available: 2, .. })),
        "{refused:?}"
    );
    let refused = ours.publish_message(numbered("t1.t", 0).replicas(5)).await;
    assert!(matches!(refused, Err(Error::TooFewNodes { available: 4, .. })), "{refused:?}");
    store_with(&a, "t", 1..2, 2).await;
    store_with(&ours, "t1.t", 2..3, 4).await;
    assert_eq!(replay(&a, "**").await, all(1..3));
}

#[tokio::test]
async fn a_publish_says_when_its_replicas_did_not_confirm() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm
        .nodes(|builder| {
            builder.configure(|realm| realm.storage.replica_timeout = Duration::from_millis(300))
        })
        .await;
    drop(b);
    let outcome = a.publish_message(numbered("t", 0).replicas(2)).await;
    assert!(
        matches!(outcome, Err(Error::ReplicaTimeout { wanted: 2, reached: 1, .. })),
        "{outcome:?}"
    );
}

/// The bytes of the copies that `name` keeps as a replica.
fn copied(farm: &Farm, name: &str) -> usize {
    let files = std::fs::read_dir(farm.dir(name).join("realms/com.acme/replicas")).unwrap();
    files
        .filter_map(|entry| std::fs::read(entry.unwrap().path()).ok())
        .flatten()
        .filter(|byte| *byte == b' ')
        .count()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_stays_away_is_replaced_with_no_new_publish_and_across_a_restart() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(impatient).await;
    store_with(&a, "t", 0..200, 2).await;
    let c = start(impatient(farm.builder("c", Some(&b)))).await;
    stop(&a, &[&c]).await;
    stop(&b, &[&c]).await;

    let a = start(impatient(farm.builder("n1", Some(&c)))).await;
    until(|| copied(&farm, "c") > 200 * 97).await;
    stop(&a, &[&c]).await;
    assert_eq!(replay(&c, "t").await.0, all(0..200).0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_waits_for_what_only_the_origin_has_and_is_told_if_it_gives_up() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(|builder| builder).await;
    store_with(&a, "t", 0..1, 2).await;
    let cursor = b.history("t").await.unwrap().cursor;
    for (number, replicas) in [(1, 2), (2, 1), (3, 2)] {
        store_with(&a, "t", number..number + 1, replicas).await;
    }
    stop(&a, &[&b]).await;

    let hasty = start(impatient(farm.realm.builder("hasty").seed(b.local_address()))).await;
    let mut waiting = subscribe_at(&b, "t", Start::Cursor(cursor.clone())).await;
    let mut leaving = subscribe_at(&hasty, "t", Start::Cursor(cursor)).await;
    expect_numbers(&mut waiting, 1..2).await;
    expect_numbers(&mut leaving, 1..2).await;
    assert_eq!(gap(&mut leaving).await.cause(), GapCause::Unavailable);
    expect_numbers(&mut leaving, 3..4).await;

    let a = farm.node("n1", Some(&b)).await;
    store(&a, "t", 4..5).await;
    expect_numbers(&mut waiting, 2..5).await;
    expect_numbers(&mut leaving, 4..5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_shows_as_a_gap_until_it_is_refilled_from_the_other_copy() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(|builder| builder).await;
    for round in 0..10 {
        store_with(&a, "t", round * 10..(round + 1) * 10, 2).await;
    }
    tokio::join!(a.shutdown(), b.shutdown());
    farm.damage("n0", "own", &format!("{:100}", 25));
    farm.damage("n1", "replicas", &format!("{:100}", 75));

    let (a, b) = (farm.node("n0", None).await, farm.node("n1", None).await);
    for (node, lost) in [(&a, 25), (&b, 75)] {
        let (numbers, gaps) = replay(node, "t").await;
        assert!(!numbers.contains(&lost) && numbers.len() >= 90, "{numbers:?}");
        assert!(
            !gaps.is_empty() && gaps.iter().all(|gap| gap.cause() == GapCause::Damage),
            "{gaps:?}"
        );
    }

    b.shutdown().await;
    let b = farm.node("n1", Some(&a)).await;
    bounded(async { while replay(&a, "t").await != all(0..100) {} }).await;
    until(|| b.stats().damage == 0).await;
    stop(&a, &[&b]).await;
    assert_eq!(replay(&b, "t").await, all(0..100));
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_see_no_damage_and_it_is_repaired_although_no_single_copy_is_whole() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    for number in 0..30 {
        store_with(&a, "t", number..number + 1, 3).await;
    }
    tokio::join!(a.shutdown(), b.shutdown(), c.shutdown());
    for (name, log, numbers) in [
        ("n0", "own", [10, 11, 12].as_slice()),
        ("n1", "replicas", &[10, 11, 20]),
        ("n2", "replicas", &[12, 21]),
    ] {
        numbers.iter().for_each(|number| farm.damage(name, log, &format!("{number:100}")));
    }

    // Without the origin, and then with it.
    let b = farm.node("n1", None).await;
    let c = farm.node("n2", Some(&b)).await;
    until(|| alive(&b) == 2).await;
    assert_eq!(replay(&c, "t").await, all(0..30));
    let a = farm.node("n0", Some(&b)).await;
    until(|| [&a, &b, &c].iter().all(|node| alive(node) == 3)).await;
    expect_numbers(&mut subscribe_at(&a, "t", Start::Beginning).await, 0..30).await;
    assert_eq!(replay(&b, "t").await, all(0..30));

    until(|| [&a, &b, &c].iter().all(|node| node.stats().damage == 0)).await;
    stop(&b, &[&a]).await;
    stop(&c, &[&a]).await;
    assert_eq!(replay(&a, "t").await.0, all(0..30).0);
}

#[tokio::test]
async fn a_repeat_of_an_idempotency_key_cannot_add_replicas() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, _b] = farm.nodes(|builder| builder).await;
    let publish = |key: &'static str, replicas| {
        a.publish_message(
            numbered("t", 0).qos(Qos::ExactlyOnce).idempotency_key(key).replicas(replicas),
        )
    };
    publish("alone", 1).await.unwrap();
    let refused = publish("alone", 2).await;
    assert!(
        matches!(refused, Err(Error::Invalid(rule)) if rule.contains("cannot add")),
        "{refused:?}"
    );
    publish("copied", 2).await.unwrap();
    assert!(publish("copied", 2).await.unwrap().is_duplicate());
}

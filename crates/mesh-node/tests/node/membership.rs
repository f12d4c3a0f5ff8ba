//! Joining, leaving, dying and coming back.

use std::time::Duration;

use mesh_node::{DirectoryMode, GapCause, MemberState, Node, NodeBuilder};

use crate::support::*;

#[tokio::test]
async fn members_carry_their_address_and_metadata() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let a = start(
        realm.builder("a").configure(|realm| realm.metadata.extend([("rack".into(), "7".into())])),
    )
    .await;
    let b = start(realm.builder("b").seed(a.local_address())).await;
    let members = b.members();
    assert_eq!(members.iter().map(|member| member.id).collect::<Vec<_>>(), [a.id(), b.id()]);
    assert_eq!(
        (&members[0].address, &*members[0].metadata["rack"]),
        (&a.local_address().to_string(), "7")
    );
}

#[tokio::test]
async fn a_node_that_leaves_is_known_to_have_left_and_its_adverts_go() {
    let [a, b, c] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let _events = subscribe(&c, "t").await;
    assert_eq!(a.stats().remote_patterns, 1);
    bounded(c.shutdown()).await;
    for node in [&a, &b] {
        until(|| {
            state_of(node, "n2") == Some(MemberState::Left) && node.stats().remote_patterns == 0
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_nodes_adverts_go_and_it_rejoins_even_with_a_lower_boot_count() {
    let scenario = async |mode| {
        let realm = TestRealm::new(mode);
        let [a, b, c] = realm.nodes().await;
        let mut events = subscribe(&c, "t").await;
        publish_numbers(&a, "t", 0..1, 1).await;
        expect_numbers(&mut events, 0..1).await;
        drop((events, c));
        until(|| state_of(&a, "n2") == Some(MemberState::Dead) && a.stats().remote_patterns == 0)
            .await;

        let c = start(
            realm.builder("n2").seed(b.local_address()).configure(|realm| realm.boot = Some(1)),
        )
        .await;
        until(|| [&a, &b, &c].iter().all(|node| alive(node) == 3)).await;
        assert!(*c.handle().context().boot().borrow() > 1_000_000);
        let mut events = subscribe(&c, "t").await;
        publish_numbers(&a, "t", 1..2, 1).await;
        expect_numbers(&mut events, 1..2).await;
    };
    futures_util::future::join_all(BOTH_MODES.map(scenario)).await;
}

#[tokio::test]
async fn a_quick_restart_at_a_new_address_replaces_the_old_adverts() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let [a, b] = realm.nodes().await;
    let old = subscribe(&b, "old").await;
    drop((b, old));
    let b = start(realm.builder("n1").seed(a.local_address())).await;
    let mut events = subscribe(&b, "new").await;
    publish_numbers(&a, "new", 0..1, 1).await;
    expect_numbers(&mut events, 0..1).await;
    assert_eq!(
        (a.stats().remote_patterns, &a.members()[1].address),
        (1, &b.local_address().to_string())
    );
}

#[tokio::test]
async fn subscribing_says_who_did_not_confirm() {
    let hasty = |builder: mesh_node::NodeBuilder| {
        builder.configure(|realm| realm.confirm_timeout = Duration::from_secs(1))
    };
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes_with(hasty).await;
    let gone = b.id();
    drop(b);
    let events = a.subscribe("t").await.unwrap();
    assert_eq!(
        (events.confirmation().is_complete(), events.confirmation().missing()),
        (false, &[gone][..])
    );
}

#[tokio::test]
async fn a_node_whose_only_seed_is_itself_is_ready() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let address = std::net::UdpSocket::bind("127.0.0.2:0").unwrap().local_addr().unwrap();
    let node: Node = start(realm.builder("a").listen(address).seed(address)).await;
    assert_eq!(node.members().len(), 1);
}

#[tokio::test]
async fn a_node_on_all_interfaces_gives_the_address_that_reaches_its_seed() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let [a] = realm.nodes().await;
    let b = start(realm.builder("z").listen("0.0.0.0:0".parse().unwrap()).seed(a.local_address()))
        .await;
    assert_eq!(b.members()[1].address, format!("127.0.0.1:{}", b.local_address().port()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_heals_through_the_seed_and_shows_as_a_gap_however_long_it_was() {
    let scenario = async |departed_ttl, verdict| {
        let realm = TestRealm::new(DirectoryMode::Gossip);
        let node = |name| -> NodeBuilder {
            let builder = realm.hidden(name).configure(|realm| {
                let it = &mut realm.membership;
                (it.departed_ttl, it.unconfirmed_multiplier, it.max_members) = (departed_ttl, 1, 9);
            });
            let second = Duration::from_secs(1);
            builder.configure_links(|it| (it.backoff_max, it.heartbeat_interval) = (second, second))
        };
        let a = start(node("a")).await;
        let wire = Wire::to(&a).await;
        let b = start(node("b").seed(wire.address)).await;
        let mut events = subscribe(&b, "t").await;

        wire.cut(true);
        until(|| state_of(&a, "b") == verdict && state_of(&b, "a") == verdict).await;
        until(|| a.links().is_empty() && b.links().is_empty()).await;
        publish_numbers(&a, "t", 0..1, 1).await;
        wire.cut(false);
        let gap = bounded(events.recv()).await.unwrap().unwrap_err();
        assert_eq!(gap.cause(), GapCause::Partition);

        until(|| a.stats().remote_patterns == 1).await;
        publish_numbers(&a, "t", 1..2, 1).await;
        loop {
            match bounded(events.recv()).await.unwrap() {
                Ok(event) => break assert_eq!(number(&event), 1),
                Err(gap) => assert_eq!(gap.cause(), GapCause::Partition),
            }
        }
    };
    tokio::join!(
        scenario(Duration::from_secs(900), Some(MemberState::Dead)),
        scenario(Duration::from_secs(5), None)
    );
}

#[tokio::test]
async fn a_node_that_is_not_ready_in_its_second_realm_says_why() {
    let [first, second] =
        ["com.first", "com.second"].map(|name| TestRealm::named(name, DirectoryMode::Gossip));
    let node = start(first.builder("a").also_join(second.identity("a"), Default::default())).await;
    assert_eq!(node.why_not_ready(), None);
    node.realms()[1].shutdown().await;
    assert_eq!((node.is_ready(), node.why_not_ready()), (false, Some("the node is shutting down")));
}

//! Subscription groups.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::select_all;
use mesh_node::{DirectoryMode, GapCause, PubSub, Start, Subscription};

use crate::stored::{Farm, store, store_with};
use crate::support::*;

async fn join(node: &PubSub, group: &str) -> Subscription {
    let member = bounded(node.subscribe("jobs.*").group(group)).await.unwrap();
    assert!(member.confirmation().is_complete());
    member
}

/// The next `count` numbers that `members` get between them, sorted, and which members got any.
async fn share(members: &mut [Subscription], count: usize) -> (Vec<u64>, BTreeSet<usize>) {
    let tagged = members
        .iter_mut()
        .enumerate()
        .map(|(at, member)| member.map(move |item| (number(&item.unwrap()), at)));
    let (mut numbers, takers): (Vec<_>, _) = bounded(select_all(tagged).take(count).unzip()).await;
    numbers.sort_unstable();
    (numbers, takers)
}

/// Reads until `member` has had all of `wanted`, and returns the other numbers that came.
async fn read_all(member: &mut Subscription, wanted: impl Iterator<Item = u64>) -> Vec<u64> {
    let (mut wanted, mut others) = (wanted.collect::<BTreeSet<_>>(), Vec::new());
    while !wanted.is_empty() {
        others.extend(Some(number(&next(member).await)).filter(|number| !wanted.remove(number)));
    }
    others
}

#[tokio::test(flavor = "multi_thread")]
async fn each_event_goes_to_one_member_of_each_group() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b, c] = farm.nodes(|builder| builder).await;
        store(&a, "jobs.old", 9000..9010).await;
        let mut workers =
            [join(&a, "w").await, join(&b, "w").await, join(&b, "w").await, join(&c, "w").await];
        let (mut auditors, mut plain) =
            ([join(&c, "audit").await], [subscribe(&b, "jobs.*").await]);
        let publish = async {
            publish_numbers(&a, "jobs.x", 0..1000, 10).await;
            publish_numbers(&c, "jobs.y", 1000..2000, 10).await;
            store(&a, "jobs.x", 2000..3000).await;
            store(&b, "jobs.y", 3000..4000).await;
        };
        let ((numbers, takers), ()) = tokio::join!(share(&mut workers, 4000), publish);
        assert!(numbers.iter().copied().eq(0..4000) && takers.len() == 4, "{takers:?}");
        assert!(
            share(&mut auditors, 4000).await.0 == numbers
                && share(&mut plain, 4000).await.0 == numbers
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_stops_reading_or_leaves_takes_nothing_with_it() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    let (mut leaving, _idle, mut staying) =
        (join(&b, "w").await, join(&a, "w").await, join(&c, "w").await);
    store(&a, "jobs.x", 0..300).await;
    publish_numbers(&a, "jobs.x", 300..600, 10).await;
    let taken = number(&next(&mut leaving).await);
    drop(leaving);
    assert_eq!(read_all(&mut staying, (0..600).filter(|number| *number != taken)).await, [0; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn stored_events_on_their_way_to_a_dead_node_go_to_another_member() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    let (mut doomed, mut staying) = (join(&b, "w").await, join(&c, "w").await);
    store(&a, "jobs.x", 0..300).await;
    let taken = number(&next(&mut doomed).await);
    drop((b, doomed));
    store(&a, "jobs.x", 300..600).await;
    let twice = read_all(&mut staying, (0..600).filter(|number| *number != taken)).await;
    assert!(twice.is_empty() || twice == [taken], "{twice:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_starts_at_the_beginning_goes_on_where_it_stopped() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(|builder| builder).await;
    for round in 0..3 {
        store(&a, "jobs.x", round * 50..(round + 1) * 50).await;
        let mut member =
            bounded(b.subscribe("jobs.*").group("w").start(Start::Beginning)).await.unwrap();
        assert_eq!(read_all(&mut member, round * 50..(round + 1) * 50).await, [0; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_goes_on_where_it_stopped_at_nodes_that_never_heard_of_it() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b] = farm.nodes(|builder| builder).await;
        let start_worker = || start(farm.realm.builder("worker").seed(b.local_address()));
        let worker = start_worker().await;
        until(|| alive(&worker) == 3).await;
        // Each group's name picks different nodes as its backups.
        let groups = ["u", "v", "w", "x", "y", "z"];
        for group in groups {
            let first = worker.subscribe("jobs.*").group(group).join_remotely().await.unwrap();
            bounded(first.leave()).await;
        }
        worker.shutdown().await;
        until(|| alive(&a) == 2).await;

        let origin = farm.node("origin", Some(&a)).await;
        store(&origin, "jobs.x", 0..100).await;
        let worker = start_worker().await;
        until(|| alive(&worker) == 4).await;
        let members = futures_util::future::join_all(groups.map(|it| join(&worker, it))).await;
        store(&origin, "jobs.x", 100..101).await;
        for mut member in members {
            expect_numbers(&mut member, 0..101).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_has_not_joined_deals_to_its_own_members() {
    let (farm, void) =
        (Farm::new(DirectoryMode::Gossip), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    // The second start has a log that other nodes could know more of, so it first waits for them.
    for (numbers, patience) in [(0..3, 600_000), (3..6, 300)] {
        let builder = farm.builder("n", None).seed(void.local_addr().unwrap());
        let builder = builder.join_timeout(Duration::from_millis(10)).configure(|realm| {
            realm.storage.patience = Duration::from_millis(patience);
            realm.confirm_timeout = Duration::from_millis(300);
        });
        let node = builder.start().await.unwrap();
        assert!(!node.is_ready());
        store(&node, "jobs.x", numbers.clone()).await;
        let member = node.subscribe("jobs.*").group("w").start(Start::Beginning);
        expect_numbers(&mut bounded(member).await.unwrap(), numbers).await;
        node.shutdown().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_origin_is_a_gap_although_the_group_took_its_last_event() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let impatient = |builder: mesh_node::NodeBuilder| {
        builder
            .configure(|realm| realm.storage.patience = Duration::from_millis(300))
            .configure_links(|links| links.drain_timeout = Duration::from_millis(500))
    };
    let [b, a] = farm.nodes(impatient).await;
    let mut stuck = b.subscribe("jobs.*").group("w").join_remotely().await.unwrap();
    store(&a, "jobs.x", 0..1).await;
    assert_eq!(bounded(stuck.next_batch()).await.unwrap().len(), 1);
    let mut other = join(&b, "w").await;
    store(&a, "jobs.x", 1..2).await;
    // On very busy cores the first event's lease can end, and then nothing is lost.
    if read_all(&mut other, 1..2).await.is_empty() {
        a.shutdown().await;
        match bounded(other.recv()).await.unwrap() {
            Ok(event) => assert_eq!(number(&event), 0),
            Err(gap) => assert_eq!(gap.cause(), GapCause::Unavailable),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_leaves_deals_what_it_has_first() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let patient =
        |builder: mesh_node::NodeBuilder| builder.configure_links(|links| links.drain_timeout *= 6);
    let [b, a] = farm.nodes(patient).await;
    let mut member = join(&b, "w").await;
    publish_numbers(&a, "jobs.x", 0..1000, 10).await;
    store(&a, "jobs.x", 1000..2000).await;
    assert_eq!(tokio::join!(a.shutdown(), read_all(&mut member, 0..2000)).1, [0; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_origin_goes_on_where_the_group_was() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let hasty = |builder: mesh_node::NodeBuilder| {
            builder.configure_links(|links| links.drain_timeout /= 50)
        };
        let [b, a] = farm.nodes(hasty).await;
        let mut first = join(&b, "w").await;
        for numbers in [0..100, 100..101] {
            store(&a, "jobs.x", numbers.clone()).await;
            read_all(&mut first, numbers).await;
        }
        store(&a, "jobs.x", 101..200).await;
        a.shutdown().await;
        // It joins after those were stored, and is the only member that the origin then finds.
        let mut second = bounded(b.subscribe("jobs.*").group("w")).await.unwrap();
        drop(first);
        let a = farm.node("n1", Some(&b)).await;
        store(&a, "jobs.x", 200..300).await;
        let twice = read_all(&mut second, 101..300).await;
        assert!(twice.is_empty() || twice == [100], "{twice:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn members_on_two_nodes_share_what_is_left_of_an_origin_that_dies() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [b, c, _, a] = farm.nodes(|builder| builder).await;
        let mut members = [join(&b, "w").await, join(&c, "w").await];
        store_with(&a, "jobs.x", 0..2000, 2).await;
        let (mut numbers, _) = share(&mut members, 500).await;
        drop(a);
        numbers.extend(share(&mut members, 1500).await.0);
        store(&b, "jobs.x", 2000..2001).await;
        numbers.extend(share(&mut members, 1).await.0);
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..2001));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_returns_deals_only_what_its_replicas_lacked() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(|builder| builder).await;
    for (numbers, replicas) in [(0..10, 2), (10..20, 1), (20..30, 2)] {
        store_with(&a, "jobs.x", numbers, replicas).await;
    }
    a.shutdown().await;
    let mut member =
        bounded(b.subscribe("jobs.*").group("w").start(Start::Beginning)).await.unwrap();
    expect_numbers(&mut member, 0..10).await;
    assert_eq!(bounded(member.recv()).await.unwrap().unwrap_err().cause, GapCause::Unavailable);
    let rest = member.by_ref().filter_map(async |item| Some(number(&item.ok()?))).take(10);
    assert_eq!(bounded(rest.collect::<Vec<_>>()).await, Vec::from_iter(20..30));

    let a = farm.node("n1", Some(&b)).await;
    store(&a, "jobs.x", 30..31).await;
    expect_numbers(&mut member, 10..20).await;
    expect_numbers(&mut member, 30..31).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_that_take_nothing_share_one_budget() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let hasty = |config: &mut mesh_node::RealmConfig| {
        config.subscriber_stall = Duration::from_millis(1);
    };
    let node = start(realm.builder("n").configure(hasty)).await;
    let mut members = Vec::new();
    // Alone, a group holds these 2.5 MiB. As one of 1,024 it has room for under a third of them.
    for (groups, loses) in [(1, false), (1024, true)] {
        while members.len() < groups {
            members.push(join(&node, &format!("g{}", members.len())).await);
        }
        publish_numbers(&node, "jobs.a", 0..64, 40 << 10).await;
        let first = members[0].by_ref().take(64).any(async |item| item.is_err());
        assert_eq!(bounded(first).await, loses);
    }
}

//! Who gets into the buckets, who leaves them, and what look-ups make of that.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mesh_kad::{Config, Event, Kad};

use crate::net::{Net, SECOND, config, id, kad, key};

#[test]
fn a_look_up_returns_the_closest_nodes_this_one_included() {
    let mut net = Net::joined(80, Config::default());
    for n in 0..20 {
        let truth: Vec<_> = net.by_distance(key(n)).into_iter().take(20).map(id).collect();
        assert_eq!(net.closest(n, key(n)), truth);
    }
    let own = net.ask(3, |kad, now| kad.find_closest(now, id(3).into()));
    assert!(matches!(own, Event::Closest { nodes, hops: 0, .. } if nodes[0] == id(3)));
}

#[test]
fn a_look_up_right_after_a_suggestion_reaches_the_peer_and_starts_three_wide() {
    let mut net = Net::strangers(10, Config::default());
    (0..10).for_each(|n| net.with(0, |kad, now| kad.suggest(now, id(n))));
    assert_eq!(net.nodes[0].contacts(), 0);
    assert_eq!(net.closest(0, key(0)).len(), 10);
    assert_eq!(net.log.iter().take_while(|sent| sent.from == 0).count(), 3);
}

#[test]
fn only_peers_that_answer_are_admitted_or_named_to_others() {
    let mut net = Net::strangers(4, Config::default());
    net.with(0, |kad, now| kad.suggest(now, id(1)));
    // Node 2 can send but not receive.
    net.filter = Box::new(|sent| sent.to != 2 && sent.to != 1);
    net.with(2, |kad, now| kad.bootstrap(now, &[id(0)]));
    net.run_for(SECOND);
    assert_eq!(net.nodes[0].contacts(), 0);

    net.ask(3, |kad, now| kad.bootstrap(now, &[id(0)]));
    net.run_for(10 * SECOND);
    assert_eq!(net.nodes[0].contacts(), 1);
    assert!(net.log.iter().all(|sent| sent.from != 3 || sent.to == 0));
}

#[test]
fn a_reply_counts_only_with_the_id_of_its_request_and_for_the_peer_that_was_asked() {
    let now = Instant::now();
    let mut node = kad(Config::default(), 0, 1, now);
    node.suggest(now, id(1));
    node.handle_timeout(now);
    let ping = node.poll_transmit().unwrap().payload;

    node.handle(now, id(1), &[&[1], &[0; 8][..], &[0]].concat()).unwrap();
    assert_eq!(node.contacts(), 0);
    node.handle(now, id(2), &[&[1], &ping[1..9], &[0]].concat()).unwrap();
    node.forget(now, id(2));
    assert_eq!(node.contacts(), 1);
}

#[test]
fn dead_peers_do_not_fill_look_ups_and_soon_stop_delaying_them() {
    let mut net = Net::joined(60, Config::default());
    let order = net.by_distance(key(0));
    let asker = order[59];
    net.cut.extend(&order[..12]);
    let truth: Vec<_> = order[12..20].iter().copied().map(id).collect();
    assert_eq!(net.closest(asker, key(0))[..8], truth);

    // Within two refreshes every node has pinged its quiet contacts.
    net.run_for(Config::default().refresh_interval * 2 + 60 * SECOND);
    let start = net.now;
    let truth: Vec<_> = order[12..32].iter().copied().map(id).collect();
    assert_eq!(net.closest(asker, key(0)), truth);
    assert_eq!(net.now, start);
}

#[test]
fn a_peer_that_has_failed_costs_one_time_out_while_others_still_name_it() {
    let mut net = Net::joined(5, Config::default());
    net.cut.insert(4);
    let took = [(); 2].map(|()| {
        let start = net.now;
        assert_eq!(net.closest(0, key(0)).len(), 4);
        net.now - start
    });
    let timeout = Config::default().request_timeout;
    assert_eq!(took, [timeout * 4, timeout]);
    assert_eq!(net.nodes[0].contacts(), 3);
}

#[test]
fn a_look_up_outlasts_the_loss_of_every_peer_that_it_began_with() {
    let small = config(|config| (config.bucket_size, config.replication) = (3, 3));
    let mut net = Net::joined(30, small);
    let order = net.by_distance(key(0));
    let half = |n: usize| id(n).as_bytes()[0] >> 7;
    net.cut.extend((0..30).filter(|&n| half(n) == half(order[0])));
    assert_eq!(net.closest(order[29], key(0))[0], id(order[net.cut.len()]));
}

#[test]
fn a_late_answer_to_the_first_attempt_still_counts() {
    let mut net = Net::joined(2, Config::default());
    let held = Rc::new(RefCell::new(None));
    let holder = held.clone();
    net.filter = Box::new(move |sent| {
        if sent.from == 1 {
            holder.borrow_mut().get_or_insert(sent.payload.clone());
        }
        sent.from == 0
    });
    let query = net.with(0, |kad, now| kad.find_closest(now, key(0)));
    net.run_for(Duration::from_millis(2900));
    assert_eq!(net.log.iter().filter(|sent| sent.from == 0).count(), 4);
    net.with(0, |kad, now| kad.handle(now, id(1), &held.take().unwrap()).unwrap());
    assert!(matches!(net.wait(0, query), Event::Closest { nodes, .. } if nodes.len() == 2));
}

#[test]
fn forgetting_a_peer_ends_the_wait_for_it_and_all_traffic_to_it() {
    let mut net = Net::joined(2, Config::default());
    net.cut.insert(1);
    let (start, query) = (net.now, net.with(0, |kad, now| kad.find_closest(now, key(0))));
    net.with(0, |kad, now| kad.forget(now, id(1)));
    net.wait(0, query);
    assert_eq!((net.now, net.nodes[0].contacts()), (start, 0));
    net.run_for(3600 * SECOND);
    assert_eq!(net.log.iter().filter(|sent| sent.from == 0).count(), 1);
}

#[test]
fn two_sides_that_dropped_each_other_meet_again_unprompted() {
    let mut net = Net::joined(10, Config::default());
    net.filter = Box::new(|sent| sent.from % 2 == sent.to % 2);
    (0..10).for_each(|n| assert_eq!(net.closest(n, key(n)).len(), 5));
    net.run_for(300 * SECOND);
    assert!(net.nodes.iter().all(|kad| kad.contacts() == 4));
    net.filter = Box::new(|_| true);
    net.run_for(60 * SECOND);
    assert!(net.nodes.iter().all(|kad| kad.contacts() == 9));
}

#[test]
fn a_seed_that_was_down_is_joined_once_it_is_up() {
    let mut net = Net::joined(5, Config::default());
    (0..4).for_each(|n| net.with(n, |kad, now| kad.forget(now, id(4))));
    net.nodes[4] = kad(Config::default(), 4, 2, net.now);
    net.cut.insert(0);
    net.ask(4, |kad, now| kad.bootstrap(now, &[id(0)]));
    net.run_for(100 * SECOND);
    assert_eq!(net.nodes[4].contacts(), 0);
    net.cut.clear();
    net.run_for(60 * SECOND);
    assert_eq!(net.nodes[4].contacts(), 4);
}

#[test]
fn a_refresh_finds_nodes_that_were_never_suggested() {
    let mut net = Net::strangers(4, Config::default());
    (0..3).for_each(|n| net.with(n, |kad, now| kad.suggest(now, id(n + 1))));
    net.run_for(60 * SECOND);
    assert_eq!(net.nodes.iter().map(Kad::contacts).collect::<Vec<_>>(), [1, 2, 2, 1]);
    net.run_for(Config::default().refresh_interval);
    assert!(net.nodes.iter().all(|kad| kad.contacts() == 3));
}

#[test]
fn suggesting_every_member_pings_a_spread_sample_at_a_bounded_rate() {
    let start = Instant::now();
    let mut node = kad(Config::default(), 0, 1, start);
    let members: BTreeSet<_> = (0..5000).map(id).collect();
    members.iter().for_each(|member| node.suggest(start, *member));
    let mut pinged = Vec::new();
    for tick in 0..50 {
        node.handle_timeout(start + Duration::from_millis(10) * tick);
        pinged.extend(std::iter::from_fn(|| node.poll_transmit()).map(|transmit| transmit.to));
    }
    assert_eq!(pinged.len(), 80);

    for tick in 5..25 {
        node.handle_timeout(start + Duration::from_millis(100) * tick);
        pinged.extend(std::iter::from_fn(|| node.poll_transmit()).map(|transmit| transmit.to));
    }
    let far: BTreeSet<_> =
        pinged.iter().filter(|p| p.distance(&id(0)).shared_bits() == 0).collect();
    let sixteenths: BTreeSet<_> = far.iter().map(|peer| peer.as_bytes()[0] >> 4).collect();
    assert_eq!(far.len(), 20);
    assert!(sixteenths.len() >= 5, "the contacts are clustered: {far:?}");
}

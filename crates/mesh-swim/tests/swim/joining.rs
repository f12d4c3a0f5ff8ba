//! Joining, changing and leaving, and what they cost.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use mesh_swim::{Config, Event, Local, State};

use crate::net::{Net, id, local, secs};

#[test]
fn fifty_nodes_that_start_at_once_converge_despite_loss() {
    for seed in 0..2 {
        let mut net = Net::new(50, seed, Config::lan());
        net.loss = 0.05;
        net.link_at_random(2);
        net.until(secs(20), Net::converged);
        assert_eq!(net.count(|event| matches!(event, Event::Joined(_))), 50 * 49);
        assert_eq!(net.signature_checks(), 50 * 49, "each record is checked once");
        net.run(secs(60));
        assert_eq!(net.deaths(), 0);
    }
}

#[test]
fn nodes_that_are_told_of_no_neighbours_gossip_to_any_member() {
    let mut net = Net::new(10, 0, Config::lan());
    for n in 1..10 {
        net.sync(n, 0);
        net.run(secs(1));
    }
    net.until(secs(2), Net::converged);
}

#[test]
fn a_stranger_that_is_asked_for_its_record_becomes_a_member() {
    let mut net = Net::new(2, 0, Config::lan());
    net.run(secs(5));
    assert!(net.nodes[0].swim.member(&id(1)).is_none());
    net.with(0, |swim, now| swim.fetch_record(now, id(1)));
    net.until(secs(1), |net| net.nodes[0].events.contains(&Event::Joined(id(1))));

    let asks_again = net.with(0, |swim, now| {
        swim.fetch_record(now, id(1));
        swim.poll_transmit().is_some()
    });
    assert!(!asks_again);
}

#[test]
fn synced_means_that_all_the_peer_knew_is_held() {
    let mut net = Net::new(30, 0, Config::lan());
    // Together these need several messages.
    let metadata = Bytes::from(vec![7; Local::MAX_METADATA]);
    (0..30).for_each(|n| net.start(n, n, local(n, 1).metadata(metadata.clone())));
    net.link_at_random(1);
    net.settle();
    net.loss = 0.1;
    for n in 30..36 {
        let known = net.nodes[0].swim.live_count();
        net.start(n, n, local(n, 1));
        net.sync(n, 0);
        net.until(secs(15), |net| net.nodes[n].events.contains(&Event::Synced(id(0))));
        let events = net.nodes[n].events.iter().take_while(|e| **e != Event::Synced(id(0)));
        assert_eq!(events.filter(|event| matches!(event, Event::Joined(_))).count(), known);
    }
}

#[test]
fn a_table_longer_than_a_page_is_exchanged_whole() {
    let mut net = Net::new(601, 0, Config::lan());
    // Each of these says hello to node 0 and no more.
    for n in 2..=600 {
        net.sync(n, 0);
        net.nodes[n].up = false;
    }
    net.until(secs(1), |net| net.nodes[0].swim.live_count() == 600);
    net.sync(1, 0);
    net.until(secs(2), |net| net.nodes[1].events.contains(&Event::Synced(id(0))));
    assert_eq!(net.nodes[1].swim.live_count(), 601);
}

#[test]
fn an_exchange_is_retried_for_a_while_and_then_given_up() {
    for (silence, joins) in [(3, true), (8, false)] {
        let mut net = Net::new(2, 0, Config::lan());
        net.loss = 1.0;
        net.sync(0, 1);
        net.run(secs(silence));
        net.loss = 0.0;
        net.run(secs(30));
        assert_eq!(net.nodes[0].events.contains(&Event::Synced(id(1))), joins);
        assert_eq!(net.converged(), joins);
    }
}

#[test]
fn new_metadata_crosses_a_line_without_its_credential() {
    for seed in 0..10 {
        let mut net = Net::line(5, seed);
        net.tape = Some(Vec::new());
        net.with(0, |swim, now| swim.set_metadata(now, "zone=b".into())).unwrap();
        net.until(secs(2), Net::converged);
        assert_eq!(net.nodes[4].swim.member(&id(0)).unwrap().metadata(), "zone=b");
        assert_eq!(net.nodes[4].events, [Event::Updated(id(0))]);
        assert!(net.tape.unwrap().iter().all(|(_, _, payload)| payload.len() < 512));
    }
}

#[test]
fn the_last_of_many_quick_changes_wins_everywhere() {
    for seed in 0..10 {
        let mut net = Net::mesh(8, seed);
        net.loss = 0.1;
        for change in 0..30 {
            net.with(0, |swim, now| swim.set_metadata(now, vec![change].into())).unwrap();
            net.run(secs(1) / 30);
        }
        net.until(secs(15), Net::converged);
        assert_eq!(net.nodes[5].swim.member(&id(0)).unwrap().metadata()[..], [29]);
    }
}

#[test]
fn a_renewed_credential_spreads_unasked() {
    let mut net = Net::mesh(4, 0);
    net.nodes[0].notary.renewals.store(1, Ordering::Relaxed);
    net.until(secs(15), |net| net.count(|event| *event == Event::Updated(id(0))) == 3);
    assert_eq!(net.nodes[3].swim.member(&id(0)).unwrap().credential().len(), 513);
}

#[test]
fn a_leaver_is_left_everywhere_though_it_stops_at_once() {
    for seed in 0..10 {
        let mut net = Net::line(5, seed);
        net.with(0, |swim, now| {
            swim.set_metadata(now, "nobody has fetched this".into()).unwrap();
            swim.leave(now);
        });
        net.nodes[0].up = false;
        net.until(secs(2), |net| net.all_see(0, State::Left));
        net.run(secs(40));
        assert!(net.running().all(|node| node.events == [Event::Left(id(0))]));
        assert_eq!(net.nodes[0].swim.local().state(), State::Left);
    }
}

#[test]
fn an_idle_realm_sends_little_and_checks_no_signature() {
    let mut net = Net::mesh(20, 0);
    net.run(secs(5));
    let (bytes, checks) = (net.bytes_sent, net.signature_checks());
    net.run(secs(60));
    assert!((net.bytes_sent - bytes) / 20 / 60 < 40);
    assert_eq!(net.signature_checks(), checks);
    assert_eq!(net.count(|_| true), 0);
}

#[test]
fn one_seed_gives_one_run() {
    let run = |seed| {
        let mut net = Net::new(10, seed, Config::lan());
        (net.loss, net.tape) = (0.1, Some(Vec::new()));
        net.link_at_random(1);
        net.run(secs(5));
        net.nodes[3].up = false;
        net.run(secs(30));
        net.tape
    };
    assert!(run(1) == run(1));
    assert!(run(1) != run(2));
}

#[test]
fn a_full_table_refuses_newcomers_until_a_member_departs() {
    let mut config = Config::lan();
    config.max_members = 3;
    let mut net = Net::new(3, 0, config);
    net.link_at_random(0);
    net.settle();
    net.start(3, 3, local(3, 1));
    net.link(3, 0);
    net.run(secs(5));
    assert!(net.views(3).all(|view| view.is_none()));
    assert!(net.nodes[0].swim.stats().refused_members > 0);

    net.with(1, |swim, now| swim.leave(now));
    net.nodes[1].up = false;
    net.until(secs(30), Net::converged);
    assert!(net.nodes[0].events.ends_with(&[Event::Expired(id(1)), Event::Joined(id(3))]));
    assert!(net.running().all(|node| node.swim.members().count() == 3));
}

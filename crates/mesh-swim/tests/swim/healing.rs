//! Partitions, and forgetting the departed.

use mesh_swim::{Config, Event, State};
use rand::RngExt;

use crate::net::{Net, id, local, secs};

/// Splits the realm in halves until each has buried the other.
fn split(net: &mut Net) {
    let half = net.nodes.len() / 2;
    net.nodes[half..].iter_mut().for_each(|node| node.side = 1);
    net.until(secs(120), |net| net.running().all(|node| node.swim.live_count() == half));
    net.nodes.iter_mut().for_each(|node| node.events.clear());
}

fn rejoin(net: &mut Net) {
    net.nodes.iter_mut().for_each(|node| node.side = 0);
}

fn forgetful(size: usize, seed: u64) -> Net {
    let mut config = Config::lan();
    (config.max_members, config.departed_ttl) = (100, secs(60));
    let mut net = Net::new(size, seed, config);
    net.link_at_random(2);
    net.settle();
    net
}

#[test]
fn two_sides_that_declared_each_other_dead_meet_again_and_nobody_dies_of_it() {
    for seed in 0..10 {
        let mut net = Net::mesh(10, seed);
        split(&mut net);
        // With no wait, word of the deaths is still going round.
        net.run(secs(seed % 2 * 30));
        net.loss = 0.05;
        rejoin(&mut net);
        net.sync(0, 9);
        net.until(secs(20), Net::converged);
        net.run(secs(30));
        assert_eq!(net.deaths(), 0);
        assert_eq!(net.count(|event| matches!(event, Event::Joined(_))), 10 * 5);
        assert!(net.count(|event| *event == Event::WasDeclaredDead) > 0);
    }
}

#[test]
fn the_dead_are_tried_again_without_any_help_from_the_driver() {
    for seed in 0..5 {
        let mut net = Net::new(6, seed, Config::lan());
        (1..6).for_each(|n| net.sync(n, 0));
        net.settle();
        split(&mut net);
        net.run(secs(60));
        rejoin(&mut net);
        net.until(secs(30), Net::converged);
        assert_eq!(net.deaths(), 0);
    }
}

#[test]
fn sides_that_have_forgotten_each_other_merge() {
    let mut net = forgetful(8, 0);
    split(&mut net);
    net.until(secs(61), |net| net.running().all(|node| node.swim.members().count() == 4));
    rejoin(&mut net);
    net.sync(0, 7);
    net.until(secs(5), Net::converged);
}

#[test]
fn departed_peers_expire_and_stop_costing_anything() {
    let mut net = forgetful(4, 0);
    for n in 4..34 {
        net.start(n, n, local(n, 1));
        net.sync(n, n % 4);
        net.run(secs(1));
        if n % 2 == 0 {
            net.with(n, |swim, now| swim.leave(now));
        }
        net.nodes[n].up = false;
    }
    net.until(secs(150), |net| net.running().all(|node| node.swim.members().count() == 4));
    let expired = net.nodes[0].events.iter().filter(|event| matches!(event, Event::Expired(_)));
    assert_eq!(expired.count(), 30);
    let bytes = net.bytes_sent;
    net.run(secs(60));
    assert!((net.bytes_sent - bytes) / 4 / 60 < 30);
}

#[test]
fn a_newcomer_does_not_learn_of_the_departed() {
    let mut net = Net::mesh(4, 0);
    net.nodes[3].up = false;
    net.until(secs(15), |net| net.all_see(3, State::Dead));
    net.start(4, 4, local(4, 1));
    net.link(4, 0);
    net.run(secs(30));
    assert!(net.converged());
    assert!(net.nodes[4].swim.member(&id(3)).is_none());
}

#[test]
fn a_node_that_slept_through_a_death_does_not_revive_it_for_ever() {
    for seed in 0..5 {
        let mut net = forgetful(6, seed);
        (net.nodes[0].up, net.nodes[1].up) = (false, false);
        net.until(secs(90), |net| net.views(0).all(|view| view.is_none()));
        net.nodes[1].up = true;
        net.sync(1, 2);
        net.until(secs(150), |net| net.views(0).all(|view| view.is_none()));
        net.nodes.iter_mut().for_each(|node| node.events.clear());
        net.run(secs(150));
        assert!(net.converged());
        assert_eq!(net.count(|event| *event == Event::Joined(id(0))), 0);
    }
}

#[test]
fn any_mix_of_faults_converges_once_it_stops() {
    for seed in 0..15 {
        let mut net = Net::mesh(7, seed);
        (net.loss, net.max_delay) = (0.15, 300);
        for _ in 0..20 {
            let n = net.rng.random_range(0..7);
            let boot = net.nodes[n].swim.local().boot();
            match net.rng.random_range(0..7) {
                0 => net.nodes[n].up = false,
                1 => net.start(n, n, local(n, boot + 1)),
                2 => net.start(n, n, local(n, 1)),
                3 => net.nodes[n].side ^= 1,
                4 => net.nodes[n].frozen_until = net.now + secs(7),
                5 => net.with(n, |swim, now| swim.leave(now)),
                _ => net.with(n, |swim, now| swim.set_metadata(now, "x".into())).unwrap(),
            }
            let wait = secs(net.rng.random_range(0..6));
            net.run(wait);
        }
        (net.loss, net.max_delay) = (0.0, 40);
        rejoin(&mut net);
        for n in 0..7 {
            if !net.nodes[n].up || net.nodes[n].swim.local().state() == State::Left {
                net.start(n, n, local(n, 2));
            }
        }
        net.until(secs(60), Net::converged);
    }
}

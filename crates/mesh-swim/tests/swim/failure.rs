//! Telling the dead from the slow and the unlucky.

use std::time::Duration;

use mesh_swim::{Config, Event, State};
use rand::RngExt;

use crate::net::{Net, id, secs};

fn kill_at_any_moment(net: &mut Net, n: usize) {
    let wait = Duration::from_millis(net.rng.random_range(0..4000));
    net.run(wait);
    net.nodes[n].up = false;
}

#[test]
fn in_a_realm_of_five_a_killed_node_is_alive_nowhere_within_ten_seconds() {
    for seed in 0..100 {
        // Killing the inside of a line also cuts some survivors off from all help.
        let mut net = if seed % 2 == 0 { Net::mesh(5, seed) } else { Net::line(5, seed) };
        net.loss = 0.05;
        let victim = seed as usize % 5;
        kill_at_any_moment(&mut net, victim);
        net.until(secs(10), |net| net.views(victim).all(|view| view != Some(State::Alive)));
    }
}

#[test]
fn a_killed_node_is_suspected_and_then_dies_once_at_each_node() {
    for seed in 0..10 {
        let mut net = Net::mesh(10, seed);
        kill_at_any_moment(&mut net, 0);
        // Sooner than the 24 s of a suspicion that nobody confirms.
        net.until(secs(16), |net| net.all_see(0, State::Dead));
        net.run(secs(30));
        let expected = [Event::Suspected(id(0)), Event::Died(id(0))];
        let unanswered = Event::Unanswered(id(0));
        assert!(
            net.running().all(|node| node
                .events
                .iter()
                .filter(|it| **it != unanswered)
                .eq(&expected))
        );
        assert!(net.running().any(|node| node.events.contains(&unanswered)));
        assert!(net.running().all(|node| node.swim.health_multiplier() == 1));
    }
}

#[test]
fn in_a_realm_of_two_a_death_needs_no_confirmation() {
    let mut net = Net::mesh(2, 0);
    net.nodes[1].up = false;
    net.until(secs(7), |net| net.all_see(1, State::Dead));
}

#[test]
fn a_line_of_eleven_with_slow_hops_suspects_nobody() {
    let mut net = Net::line(11, 0);
    net.max_delay = 80;
    net.run(secs(120));
    assert_eq!(net.count(|_| true), 0);
}

#[test]
fn the_wan_preset_suspects_nobody_over_long_delays_and_still_finds_the_dead() {
    let mut net = Net::new(8, 0, Config::wan());
    net.max_delay = 1500;
    net.link_at_random(1);
    net.settle();
    net.run(secs(300));
    assert_eq!(net.count(|event| !matches!(event, Event::Synced(_))), 0);
    net.nodes[0].up = false;
    net.until(secs(90), |net| net.all_see(0, State::Dead));
}

#[test]
fn indirect_probes_on_distinct_paths_cover_a_broken_route() {
    let mut net = Net::mesh(6, 0);
    net.cuts.insert((0, 1));
    net.run(secs(60));
    assert_eq!(net.count(|_| true), 0);
    assert!(net.paths.iter().eq(&[0, 1, 2, 3]));
}

#[test]
fn heavy_loss_brings_suspicions_but_no_deaths() {
    for seed in 0..5 {
        let mut net = Net::mesh(10, seed);
        net.loss = 0.25;
        net.run(secs(120));
        assert!(net.count(|event| matches!(event, Event::Recovered(_))) > 0);
        assert_eq!(net.deaths(), 0);
    }
}

#[test]
fn an_overloaded_node_doubts_itself_and_gets_no_healthy_node_killed() {
    for seed in 0..5 {
        let mut net = Net::mesh(8, seed);
        net.nodes[0].lag = secs(2);
        net.run(secs(30));
        assert!(net.nodes[0].swim.health_multiplier() > 1);
        // By now its time-outs have grown to fit, and it accuses nobody.
        let accused = |e: &Event| matches!(e, Event::Suspected(who) if *who != id(0));
        let before = net.count(accused);
        net.run(secs(60));
        assert_eq!(net.count(accused), before);
        assert_eq!(net.count(|e| matches!(e, Event::Died(who) if *who != id(0))), 0);

        net.nodes[0].lag = Duration::ZERO;
        net.until(secs(30), |net| net.converged() && net.nodes[0].swim.health_multiplier() == 1);
    }
}

#[test]
fn a_node_that_was_frozen_accuses_nobody_and_comes_back() {
    for seed in 0..20 {
        let mut net = Net::mesh(5, seed);
        net.run(Duration::from_millis(50 * seed));
        net.nodes[0].frozen_until = net.now + secs(20);
        net.until(secs(19), |net| net.all_see(0, State::Dead));
        net.until(secs(20), Net::converged);
        net.run(secs(5));
        assert_eq!(net.nodes[0].events, [Event::WasDeclaredDead]);
    }
}

#[test]
fn a_suspect_that_answers_in_time_recovers_without_resending_its_credential() {
    for seed in 0..10 {
        let mut net = Net::mesh(6, seed);
        net.nodes[0].frozen_until = net.now + secs(60);
        net.until(secs(10), |net| net.views(0).any(|view| view == Some(State::Suspect)));
        net.tape = Some(Vec::new());
        net.nodes[0].frozen_until = net.now;
        net.with(0, |swim, now| swim.handle_timeout(now));
        net.until(secs(2), Net::converged);
        assert_eq!(net.nodes[0].swim.local().incarnation(), 1);
        assert!(net.count(|event| *event == Event::Recovered(id(0))) > 0);
        assert_eq!(net.deaths(), 0);
        assert!(net.tape.unwrap().iter().all(|(_, _, payload)| payload.len() < 512));
    }
}

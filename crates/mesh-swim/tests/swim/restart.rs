//! Boot counts: restarts, lost disks, and two nodes of one name.

use mesh_swim::{Event, State};

use crate::net::{Net, id, local, secs};

#[test]
fn an_old_death_notice_does_not_beat_a_restart_at_a_new_address() {
    for seed in 0..10 {
        let mut net = Net::mesh(5, seed);
        net.tape = Some(Vec::new());
        net.with(0, |swim, now| swim.set_metadata(now, "a higher incarnation".into())).unwrap();
        net.run(secs(2));
        net.nodes[0].up = false;
        net.until(secs(15), |net| net.all_see(0, State::Dead));
        net.run(secs(1));
        let old_messages = net.tape.take().unwrap();

        net.start(0, 0, local(0, 2).address("moved.test:1".into()));
        net.until(secs(2), Net::converged);
        assert_eq!(net.nodes[3].events.last(), Some(&Event::Joined(id(0))));
        net.settle();
        let checks = net.signature_checks();
        for (from, to, payload) in old_messages {
            for n in [to, 0] {
                net.with(n, |swim, now| swim.handle(now, id(from), &payload)).unwrap();
            }
        }
        net.run(secs(30));
        assert_eq!(net.count(|_| true), 0);
        assert_eq!(net.signature_checks(), checks, "stale news is not worth a check");
        assert_eq!(net.nodes[3].swim.member(&id(0)).unwrap().address(), "moved.test:1");
    }
}

#[test]
fn a_restart_that_nobody_noticed_is_still_a_join() {
    let mut net = Net::mesh(5, 0);
    net.start(0, 0, local(0, 2));
    net.until(secs(2), Net::converged);
    assert!(net.nodes[1..].iter().all(|node| node.events == [Event::Joined(id(0))]));
}

#[test]
fn a_node_that_lost_its_disk_jumps_past_what_peers_hold() {
    for (seed, held) in (0..).zip([State::Alive, State::Dead, State::Left]) {
        for boot in [1, 7] {
            let mut net = Net::mesh(5, seed);
            net.start(0, 0, local(0, 7));
            net.settle();
            if held == State::Left {
                net.with(0, |swim, now| swim.leave(now));
            }
            net.nodes[0].up = false;
            net.until(secs(15), |net| net.all_see(0, held));

            net.start(0, 0, local(0, boot));
            net.until(secs(2), Net::converged);
            net.run(secs(30));
            assert_eq!(net.nodes[3].swim.member(&id(0)).unwrap().boot(), 8);
            assert_eq!(net.count(|event| matches!(event, Event::BootRaised(_))), 1);
            assert!(net.nodes[0].events.contains(&Event::BootRaised(8)));
            assert_eq!(net.count(|e| matches!(e, Event::NameConflict | Event::WasDeclaredDead)), 0);
        }
    }
}

#[test]
fn two_live_nodes_of_one_name_race_slowly_and_say_so() {
    for seed in 0..3 {
        let mut net = Net::line(4, seed);
        net.routed_in_line = false;
        net.start(4, 0, local(0, 1));
        net.link(4, 3);
        net.until(secs(60), |net| {
            [0, 4].iter().all(|&n| net.nodes[n].events.contains(&Event::NameConflict))
        });
        net.run(secs(600));
        assert!(net.count(|event| matches!(event, Event::BootRaised(_))) < 2 * 18);
        net.nodes[4].up = false;
        net.routes.insert(id(0), 0);
        net.until(secs(90), Net::converged);
    }
}

#[test]
fn a_boot_count_that_cannot_be_passed_is_a_conflict() {
    let mut net = Net::mesh(3, 0);
    net.start(0, 0, local(0, u64::MAX));
    net.settle();
    net.start(0, 0, local(0, 1));
    net.until(secs(2), |net| net.nodes[0].events.contains(&Event::NameConflict));
    assert_eq!(net.nodes[0].swim.local().boot(), 1);
}

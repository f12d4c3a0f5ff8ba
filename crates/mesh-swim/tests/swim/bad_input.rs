//! Messages that no honest node of this version sends.

use std::time::Instant;

use bytes::Bytes;
use mesh_swim::{Config, Event, Local, State, Swim};
use mesh_wire::{NodeId, NodeName, Realm, WireError, codec};
use rand::RngExt;

use crate::net::{Net, TestNotary, id, local, secs};

/// Boot count, incarnation and run.
type Version = (u64, u64, u32);
const SUSPECT: u8 = 1;
const DEAD: u8 = 2;

fn message(items: &[&[u8]]) -> Vec<u8> {
    let framed = items.iter().map(|item| [&(item.len() as u16).to_le_bytes(), *item].concat());
    std::iter::once(0).chain(framed.flatten()).collect()
}

fn accusation(n: usize, version: Version, state: u8, accusers: &[NodeId]) -> Vec<u8> {
    message(&[&codec::encode(&(5u8, id(n), version, state, accusers))])
}

/// The first message of an exchange, which starts with the sender's record.
fn hello(swim: &mut Swim, now: Instant) -> Bytes {
    swim.sync_with(now, id(99));
    swim.poll_transmit().unwrap().payload
}

fn version_of(net: &mut Net, n: usize) -> Version {
    codec::decode::<(u8, NodeId, Version)>(&net.with(n, hello)[3..]).unwrap().2
}

fn feed(net: &mut Net, n: usize, from: usize, message: &[u8]) {
    net.with(n, |swim, now| swim.handle(now, id(from), message)).unwrap();
}

#[test]
fn notices_with_absurd_versions_change_nothing() {
    let mut net = Net::mesh(4, 0);
    let (boot, _, run) = version_of(&mut net, 0);
    for version in [(boot, u64::MAX, run), (u64::MAX, u64::MAX, run), (boot, 0, !run)] {
        for (n, state) in [(0, SUSPECT), (0, DEAD), (1, SUSPECT), (1, DEAD), (1, 3)] {
            feed(&mut net, n, 2, &accusation(0, version, state, &[id(2)]));
        }
    }
    net.run(secs(30));
    assert_eq!(net.count(|_| true), 0);
    assert_eq!(version_of(&mut net, 0), (boot, 0, run));
}

#[test]
fn a_false_death_notice_is_only_a_suspicion() {
    let mut net = Net::line(5, 0);
    let notice = accusation(0, version_of(&mut net, 0), DEAD, &[]);
    feed(&mut net, 4, 3, &notice);
    net.run(secs(30));
    assert_eq!(net.nodes[4].events, [Event::Suspected(id(0)), Event::Recovered(id(0))]);
    assert_eq!(net.nodes[0].events, [Event::WasDeclaredDead]);
    assert!(net.converged());
}

#[test]
fn only_distinct_known_accusers_shorten_a_suspicion() {
    let lasts = |accusers: &[usize]| {
        let mut config = Config::lan();
        // So that the node's own probes add nothing.
        config.probe_timeout = secs(1) / 10;
        (config.probe_interval, config.suspicion_multiplier) = (secs(3600), 1);
        config.departed_ttl = secs(1 << 20);
        let mut net = Net::new(5, 0, config);
        net.link_at_random(2);
        net.settle();
        let version = version_of(&mut net, 0);
        let (swim, start) = (&mut net.nodes[1].swim, net.now);
        for &accuser in accusers {
            swim.handle(start, id(2), &accusation(0, version, SUSPECT, &[id(accuser)])).unwrap();
        }
        // Every probe is answered, but no refutation ever comes.
        loop {
            let now = swim.next_timeout();
            swim.handle_timeout(now);
            while let Some(transmit) = swim.poll_transmit() {
                let mut rest = &transmit.payload[1..];
                while let Some((len, body)) = rest.split_first_chunk() {
                    let item;
                    (item, rest) = body.split_at(u16::from_le_bytes(*len).into());
                    if item[0] == 0 {
                        let mut ack = message(&[&[&[1], &item[1..]].concat()]);
                        ack[0] = 1;
                        swim.handle(now, transmit.to, &ack).unwrap();
                    }
                }
            }
            if swim.member(&id(0)).unwrap().state() == State::Dead {
                return (now - start).as_secs() / 360;
            }
        }
    };
    assert_eq!(lasts(&[2, 2, 0, 77]), 60);
    assert_eq!(lasts(&[2, 3]), 28);
    assert_eq!(lasts(&[2, 3, 4]), 10);
}

#[test]
fn a_record_of_another_realm_or_under_anothers_key_is_rejected() {
    let stranger = Local::new(Realm::new("org.other").unwrap(), NodeName::new("n1").unwrap(), 1);
    let stranger_id = NodeId::new(&"org.other".parse().unwrap(), &"n1".parse().unwrap());
    let mut net = Net::new(1, 0, Config::lan());
    let notary = std::sync::Arc::new(mesh_wire::InsecureSigner(stranger_id));
    for swim in [
        Swim::new(Config::lan(), stranger, notary, 0, net.now),
        Swim::new(Config::lan(), local(1, 1), TestNotary::new(2), 0, net.now),
        Swim::new(Config::lan(), local(0, 9), TestNotary::new(2), 0, net.now),
    ] {
        let message = hello(&mut swim.unwrap(), net.now);
        feed(&mut net, 0, 1, &message);
    }
    assert_eq!(net.nodes[0].swim.stats().rejected_records, 3);
    assert_eq!(net.count(|_| true), 0);
}

#[test]
fn no_changed_byte_gets_a_different_record_accepted() {
    let mut net = Net::new(2, 0, Config::lan());
    let (original, genuine) = (net.with(1, hello), net.nodes[1].swim.local().clone());
    for index in 0..original.len() {
        let mut changed = original.to_vec();
        changed[index] ^= 4;
        let mut swim =
            Swim::new(Config::lan(), local(0, 1), TestNotary::new(0), 0, net.now).unwrap();
        let _ = swim.handle(net.now, id(1), &changed);
        assert!(swim.members().all(|member| member.id() == id(0) || *member == genuine));
    }
}

#[test]
fn malformed_messages_are_errors_and_unknown_items_are_skipped() {
    let mut net = Net::new(1, 0, Config::lan());
    let (swim, now) = (&mut net.nodes[0].swim, net.now);
    let mut handle = |bytes: &[u8]| (swim.handle(now, id(1), bytes), swim.poll_transmit());
    assert!(matches!(handle(&[]), (Err(WireError::Truncated(_)), None)));
    assert!(matches!(handle(&[0, 2, 0, 0, 9, 5, 0, 1]), (Err(WireError::Truncated(_)), None)));
    assert!(matches!(handle(&message(&[&[0, 9], &[]])), (Err(WireError::Message(_)), None)));
    assert!(matches!(handle(&vec![0; 65_537]), (Err(WireError::TooLarge { .. }), None)));

    let (result, answer) = handle(&message(&[&[200, 1, 2], &[0, 9, 42, 42]]));
    result.unwrap();
    assert_eq!(answer.unwrap().payload[..5], [1, 2, 0, 1, 9], "the ping is acknowledged");
}

#[test]
fn a_realm_recovers_from_mangled_copies_of_its_own_traffic() {
    let mut net = Net::new(5, 0, Config::lan());
    net.tape = Some(Vec::new());
    net.link_at_random(1);
    net.run(secs(3));
    net.nodes[0].frozen_until = net.now + secs(15);
    net.run(secs(20));
    let tape = net.tape.take().unwrap();
    for round in 0..10_000 {
        let mut bytes = tape[net.rng.random_range(0..tape.len())].2.to_vec();
        for _ in 0..net.rng.random_range(0..3) {
            let index = net.rng.random_range(0..bytes.len());
            bytes[index] = [0, 1, 253, net.rng.random()][net.rng.random_range(0..4)];
        }
        let (n, from) = (net.rng.random_range(0..5), net.rng.random_range(0..7));
        let _ = net.with(n, |swim, now| swim.handle(now, id(from), &bytes));
        if round % 100 == 0 {
            net.run(secs(1) / 10);
        }
    }
    net.settle();
    net.run(secs(30));
    assert_eq!(net.count(|_| true), 0);
}

#[test]
fn output_that_nobody_polls_is_bounded_and_counted() {
    let mut net = Net::new(1, 0, Config::lan());
    let (swim, ping) = (&mut net.nodes[0].swim, message(&[&[0, 9]]));
    for _ in 0..16_400 {
        swim.handle(net.now, id(1), &ping).unwrap();
    }
    assert_eq!(swim.stats().dropped_transmits, 16);
    assert_eq!(std::iter::from_fn(|| swim.poll_transmit()).count(), 16_384);
}

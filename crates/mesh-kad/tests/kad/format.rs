//! The bytes of each message, and bytes that are no message.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_kad::{Config, Kad, Key};
use mesh_wire::{NodeId, Signer, WireError};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::net::{Net, SECOND, id, key};

const ME: [u8; 32] = [0xaa; 32];
const PEER: [u8; 32] = [0xbb; 32];
const OTHER: [u8; 32] = [0xcc; 32];
const KEY: [u8; 32] = [0x11; 32];

struct Stamp;

impl Signer for Stamp {
    fn credential(&self) -> Bytes {
        "cert".into()
    }

    fn sign(&self, purpose: &str, _: &[u8]) -> Bytes {
        Bytes::copy_from_slice(purpose.as_bytes())
    }

    fn verify(&self, _: NodeId, _: &[u8], purpose: &str, _: &[u8], signature: &[u8]) -> bool {
        signature == purpose.as_bytes()
    }
}

/// A record of boot 3 and counter 1 with the value `v`, behind its length.
fn record(provider: [u8; 32], later_field: &[u8]) -> Vec<u8> {
    let more = later_field.len() as u8;
    let body = [&KEY[..], &provider, &[3, 1], b"\x01v", later_field].concat();
    [&[90 + more, 68 + more], &body[..], b"\x04cert", b"\x0fmesh-kad record"].concat()
}

struct Probe(Kad, Instant);

impl Probe {
    fn new() -> Self {
        let (me, now) = (NodeId::from_bytes(ME), Instant::now());
        Self(Kad::new(Config::default(), me, 3, Arc::new(Stamp), 1, now).unwrap(), now)
    }

    fn handle(&mut self, from: [u8; 32], parts: &[&[u8]]) -> Result<(), WireError> {
        self.0.handle(self.1, NodeId::from_bytes(from), &parts.concat())
    }

    /// Checks the next request that the node sends, and answers it.
    fn expect(&mut self, request: &[&[u8]], reply: &[&[u8]]) {
        let sent = self.0.poll_transmit().unwrap().payload;
        assert_eq!((sent[0], &sent[9..]), (0, &request.concat()[..]));
        self.handle(PEER, &[&[1], &sent[1..9], &reply.concat()]).unwrap();
    }

    /// Sends a request, and checks the node's reply.
    fn request(&mut self, request: &[&[u8]], reply: &[&[u8]]) {
        self.handle(OTHER, &[b"\0request!", &request.concat()]).unwrap();
        let expected = [b"\x01request!", &reply.concat()[..]].concat();
        assert_eq!(self.0.poll_transmit().unwrap().payload, expected);
    }
}

#[test]
fn requests_have_their_golden_bytes() {
    let (mut probe, key) = (Probe::new(), Key::from(NodeId::from_bytes(KEY)));
    probe.0.suggest(probe.1, NodeId::from_bytes(PEER));
    probe.0.handle_timeout(probe.1);
    probe.expect(&[&[0]], &[&[0]]);

    probe.0.provide(probe.1, key, "v".into());
    probe.expect(&[&[1], &KEY], &[&[1, 0]]);
    probe.expect(&[&[2], &record(ME, b"")], &[&[2, 1, 3, 1]]);

    probe.0.find_providers(probe.1, key);
    probe.expect(&[&[3], &KEY, &[0]], &[&[3, 0, 1], &OTHER, &[3, 1, 1]]);
    probe.expect(&[&[4], &KEY, &[32], &OTHER], &[&[4, 1, 1], &record(OTHER, b"")]);
    probe.expect(&[&[3], &KEY, &[1], &OTHER], &[&[3, 0, 0, 0]]);

    probe.request(&[&[1], &KEY], &[&[1, 32], &PEER]);
}

#[test]
fn replies_have_their_golden_bytes_and_later_fields_are_passed_over() {
    let (mut probe, record) = (Probe::new(), record(OTHER, b"later"));
    probe.request(&[&[0], b"later"], &[&[0]]);
    probe.request(&[&[2], b"\x03bad"], &[&[2, 0]]);
    probe.request(&[&[2], &record], &[&[2, 1, 3, 1]]);
    probe.request(&[&[3], &KEY, &[0]], &[&[3, 0, 1], &OTHER, &[3, 1, 0]]);
    probe.request(&[&[4], &KEY, &[64], &PEER, &OTHER], &[&[4, 2, 1], &record]);
}

#[test]
fn a_key_is_the_hash_of_its_namespace_and_name_kept_apart() {
    let hash = blake3::hash(b"\x02\0\0\0\0\0\0\0abc");
    assert_eq!(Key::new("ab", b"c").point().as_bytes(), hash.as_bytes());
    assert_ne!(Key::new("ab", b"c"), Key::new("a", b"bc"));
}

#[test]
fn malformed_messages_are_errors_and_get_no_reply() {
    let mut probe = Probe::new();
    let cases: [&[&[u8]]; 6] = [
        &[],
        &[b"\0request!", &[9]],
        &[b"\0request!", &[1], &KEY[1..]],
        &[b"\0request!", &[4], &KEY, &[1, 0]],
        &[b"\0request!", &[4], &KEY, &[251, 0x20, 0x08], &[0; 65 * 32]],
        &[b"\0request!", &[0], &[0; 64 << 10]],
    ];
    assert!(cases.iter().all(|parts| probe.handle(OTHER, parts).is_err()));
    probe.0.handle_timeout(probe.1);
    assert_eq!(probe.0.poll_transmit(), None);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn queries_end_once_whatever_becomes_of_their_messages(
        mut damage in prop::collection::vec(
            prop::option::weighted(0.3, (any::<Index>(), 0..6u8)), 200),
    ) {
        let mut net = Net::joined(5, Config::default());
        (10..13).for_each(|n| net.plant(n, key(0), &[1, 2]));
        let mut taster = Probe::new();
        net.filter = Box::new(move |sent| {
            let mut bytes = sent.payload.to_vec();
            if let Some((at, byte)) = damage.pop().flatten() {
                // Half of the damage falls on the kind of message and its first lengths.
                let span = if byte % 2 == 0 { bytes.len() - 9 } else { 3.min(bytes.len() - 9) };
                bytes[9 + at.index(span)] = byte;
            }
            sent.payload = bytes.into();
            taster.handle(OTHER, &[&sent.payload]).is_ok()
        });
        net.with(0, |kad, now| kad.bootstrap(now, &[id(1)]));
        net.with(0, |kad, now| kad.find_providers(now, key(0)));
        net.with(3, |kad, now| kad.provide(now, key(0), Bytes::new()));
        net.with(4, |kad, now| kad.find_providers(now, key(0)));
        net.run_for(31 * SECOND);
        let mut ended: Vec<_> = net.events.iter().map(|(n, _)| *n).collect();
        ended.sort_unstable();
        prop_assert_eq!(ended, [0, 0, 3, 4]);
    }
}

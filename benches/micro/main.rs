//! The cost of the steps on an event's way: `cargo bench -p mesh-bench`.
#![allow(missing_docs, clippy::unwrap_used)]

mod access;
mod log;

use std::collections::BTreeSet;
use std::hint::black_box;
use std::num::NonZeroU16;

use bytes::{Bytes, BytesMut};
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use mesh_gateway::{Content, Decision, Keys, Name, PolicyFile, PseudonymKey};
use mesh_kad::{Neighbourhood, Routes, overlay_peers};
use mesh_node::identity::{Authority, Request, Verifier};
use mesh_wire::{
    Envelope, EventFrame, Headers, NodeId, Pattern, PatternTrie, Protocol, Topic, TopicRef, frame,
};

fn node(number: usize) -> NodeId {
    NodeId::new(&"com.example".parse().unwrap(), &format!("n{number}").parse().unwrap())
}

fn body(frame: &BytesMut) -> Bytes {
    let header = frame::peek(frame, usize::MAX).unwrap().unwrap();
    Bytes::copy_from_slice(&frame[header.body_start..])
}

fn encoding(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("encoding");
    let (topic, headers) = (TopicRef::Alias(NonZeroU16::MIN), Headers::new());
    let payload = Bytes::from(vec![7; 128]);
    let mut out = BytesMut::with_capacity(1024);
    let encode = |out: &mut BytesMut| {
        out.clear();
        let (sequence, time) = black_box((1_000_000, 1 << 50));
        EventFrame::encode_head(out, black_box(&topic), sequence, time, &headers, payload.len());
        out.extend_from_slice(black_box(&payload));
    };
    group.bench_function("encode event", |bench| bench.iter(|| encode(black_box(&mut out))));
    encode(&mut out);
    let event = body(&out);
    group.bench_function("decode event", |bench| {
        bench.iter(|| EventFrame::decode(black_box(event.clone())));
    });

    let envelope = Envelope::new(node(1), node(2), Protocol::SWIM, payload.clone());
    let encode = |out: &mut BytesMut| {
        out.clear();
        black_box(&envelope).encode(out);
    };
    group.bench_function("encode envelope", |bench| bench.iter(|| encode(black_box(&mut out))));
    encode(&mut out);
    let envelope = body(&out);
    group.bench_function("decode envelope", |bench| {
        bench.iter(|| Envelope::decode(black_box(&envelope)));
    });
}

/// Each topic matches one pattern, and the topics are spread over the whole trie.
fn matching(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("matching");
    for count in [100, 100_000] {
        let place = |n: usize| format!("site{}.device{n}", n % 50);
        let mut trie = PatternTrie::new();
        for n in 0..count {
            let tail = ["power.watts", "*.watts", "**"][n % 3];
            trie.insert(&Pattern::new(&format!("{}.{tail}", place(n))).unwrap(), n);
        }
        let topic =
            |n: usize| Topic::new(&format!("{}.power.watts", place(n * 7919 % count))).unwrap();
        let topics: Vec<_> = (0..1000).map(topic).collect();
        let mut topics = topics.iter().cycle();
        group.bench_function(BenchmarkId::new("patterns", count), |bench| {
            bench.iter(|| {
                trie.for_each_match(topics.next().unwrap(), |value| {
                    black_box(value);
                });
            });
        });
    }
}

fn next_hop(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("next hop");
    for count in [1_000, 10_000] {
        let (me, members) = (node(0), (0..count).map(node).collect::<BTreeSet<_>>());
        let routes = Routes::new(me, overlay_peers(me, &members), &Neighbourhood::default());
        let to = |n| Envelope::new(me, node(n), Protocol::RELAY, Bytes::new());
        let mut envelopes: Vec<_> = (1..1000).map(to).collect();
        let mut turn = 0;
        group.bench_function(BenchmarkId::new("members", count), |bench| {
            bench.iter(|| {
                turn = (turn + 1) % envelopes.len();
                routes.next_hop(&mut envelopes[turn], None)
            });
        });
    }
}

/// A policy of 1,000 rules: 800 that allow, 100 that deny and 100 that translate.
fn gateway(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("gateway");
    let list = |step, rule: fn(usize) -> String| {
        (0..800).step_by(step).map(rule).collect::<Vec<_>>().join(",")
    };
    let policy = format!(
        "gateway: {{realms: [a, b], policies: [{{from_realm: a, to_realm: b, allowed_topics: [{}], denied_topics: [{}], topic_translation: [{}], transformations: {{anonymize_fields: [user]}}}}]}}",
        list(1, |n| format!("a.site{n}.**")),
        list(8, |n| format!("a.site{}.*.watts", n + 1)),
        list(8, |n| format!("{{from: 'a.site{n}.{{id}}.watts', to: 'b.power{n}.{{id}}'}}")),
    );
    let route =
        PolicyFile::parse(&policy).unwrap().routes(&PseudonymKey::from_bytes([7; 32])).remove(0);
    let name = |n| Name::new(route.from().clone(), format!("site{n}.meter.watts").parse().unwrap());
    let names: Vec<_> = (0..1000).map(name).collect();
    let mut turns = names.iter().cycle();
    group.bench_function("decide", |bench| bench.iter(|| route.decide(turns.next().unwrap())));

    let identity =
        Authority::generate(route.from()).unwrap().issue(&Request::new("g".parse().unwrap()));
    let notary = identity.unwrap().identity().unwrap().notary();
    let keys = Keys::new(Verifier::new(), notary.clone(), notary);
    let Decision::Crosses(crossing) = route.decide(&names[0]) else { unreachable!() };
    let payload = r#"{"user":"ann@example.com","watts":1520.5,"phases":[230.1,229.8,231.0],"meter":{"model":"EM-340","firmware":"2.14.7","ok":true}}"#;
    let content = Content::new(Headers::new(), payload, None);
    group.bench_function("anonymise", |bench| {
        bench.iter(|| {
            route.transform(&crossing, content.clone(), std::time::UNIX_EPOCH, &keys).unwrap()
        });
    });
}

criterion_group!(
    benches,
    encoding,
    matching,
    access::guard,
    access::acl,
    gateway,
    next_hop,
    log::log
);
criterion_main!(benches);

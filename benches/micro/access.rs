//! What it costs to decide who may do what.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use mesh_auth::{Action, AuthGuard, GuardName, Resource, Rules, Subject, Verdict};
use mesh_wire::Topic;
use serde_json::json;

/// Each case cycles over as many pairs as there are grants, each with a name of its own.
pub(crate) fn guard(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("auth guard");
    for count in [1_000, 100_000] {
        let pair = |n: u64| (n % 97, GuardName::new(&format!("site{}.device{n}.watts", n % 50)));
        let (guard, granted) = (AuthGuard::default(), (0..count).map(pair).collect::<Vec<_>>());
        assert!(granted.iter().all(|(subject, name)| guard.authorize(*subject, name)
            && guard.check(*subject, name) == Verdict::Allowed));
        // The filter lets under 1% through to the exact table, and they stay in the cycle.
        let strangers = (count..2 * count).map(pair).collect();
        for (case, pairs) in [("allowed", granted), ("denied", strangers)] {
            let mut pairs = pairs.iter().cycle();
            group.bench_function(BenchmarkId::new(case, count), |bench| {
                bench.iter(|| {
                    let (subject, name) = pairs.next().unwrap();
                    black_box(&guard).check(*subject, name)
                });
            });
        }
    }
}

/// A full decision, with no cache, among 1,000 rules.
pub(crate) fn acl(criterion: &mut Criterion) {
    let rule = |n: usize, tail, allow| json!({"pattern": format!("{{tenant}}.site{n}.{tail}"), "action": "subscribe", "allow": allow});
    let site = |n| {
        [
            rule(n, "**", true),
            rule(n, "*.watts", true),
            rule(n, "*.private.**", false),
            rule(n, "{client}.private.**", true),
        ]
    };
    let acl: Vec<_> = (0..250).flat_map(site).collect();
    let rules: Rules = serde_json::from_value(json!({"acl": acl})).unwrap();
    let who = Subject::new("com.example".parse().unwrap()).tenant("acme".parse().ok()).client("al");
    let mut group = criterion.benchmark_group("acl of 1000 rules");
    for (case, tail) in [("allow", "meter.watts"), ("exception to a deny", "al.private.x")] {
        let topic = |n| Topic::new(&format!("acme.site{n}.{tail}")).unwrap();
        let topics: Vec<_> = (0..250).map(topic).collect();
        let mut topics = topics.iter().cycle();
        group.bench_function(case, |bench| {
            bench.iter(|| {
                rules
                    .authorize(&who, Action::Subscribe, Resource::Topic, topics.next().unwrap())
                    .unwrap();
            });
        });
    }
}

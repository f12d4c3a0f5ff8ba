use mesh_gateway::{Aggregator, Decision, Denial, Route};
use serde_json::{Value, json};

use crate::support::*;

const SECOND: u64 = 1_000_000;

fn homes(more: &str) -> Route {
    route(
        "a",
        "b",
        &format!(
            r#"allowed_topics: [a.**]
        transformations: {{anonymize_fields: [owner]}}
        aggregations: [{{from: "a.{{area}}.{{home}}.*", to: "b.demand.{{area}}", window: 10s, lateness: 1s, fields: [w, meter.v], contributor: "{{home}}", {more}}}]"#
        ),
    )
}

fn add(
    all: &mut Aggregator,
    route: &Route,
    topic: &str,
    second: u64,
    reading: Value,
) -> Result<(), Denial> {
    let name = name(&format!("a/{topic}"));
    let Decision::Feeds(feeds) = route.decide(&name) else { panic!("{topic} feeds nothing") };
    all.add(route, &feeds, &name, second * SECOND, reading.to_string().as_bytes())
}

fn close(all: &mut Aggregator, route: &Route, second: u64) -> Vec<Value> {
    all.close(route, second * SECOND)
        .aggregates
        .iter()
        .map(|it| serde_json::from_slice(&it.payload).unwrap())
        .collect()
}

#[test]
fn a_window_closes_by_event_time_and_a_late_reading_is_not_lost() {
    let (route, mut all) = (
        homes("functions: [count, sum, min, max, mean], group_by: [owner]"),
        Aggregator::default(),
    );
    for (second, w) in [(10, 1.5), (19, -3.5), (20, 100.0)] {
        add(&mut all, &route, "n.1.power", second, json!({"w": w, "owner": "ann"})).unwrap();
    }
    assert!(close(&mut all, &route, 20).is_empty());
    let mut all: Aggregator = serde_json::from_str(&serde_json::to_string(&all).unwrap()).unwrap();
    let expected = json!({
        "window_start": "1970-01-01T00:00:10.000Z", "window_end": "1970-01-01T00:00:20.000Z", "partial": false,
        "key": {"owner": key().pseudonym_of("ann")}, "count": 2,
        "fields": {"w": {"count": 2, "sum": -2.0, "min": -3.5, "max": 1.5, "mean": -1.0}},
    });
    assert_eq!(close(&mut all, &route, 21), [expected]);

    add(&mut all, &route, "n.1.power", 12, json!({"meter": {"v": 4}, "owner": "ann"})).unwrap();
    let late = close(&mut all, &route, 21);
    assert_eq!(
        (&late[0]["partial"], &late[0]["fields"]["meter.v"]["sum"]),
        (&json!(true), &json!(4.0))
    );
    assert_eq!(
        add(&mut all, &route, "n.1.power", 30, json!({"w": "5", "owner": 1})),
        Err(Denial::NoReading)
    );
    assert_eq!(all.close(&homes(""), u64::MAX).discarded, 1);
    assert!(
        serde_json::from_str::<Aggregator>("[2,0,[],[]]")
            .unwrap_err()
            .to_string()
            .contains("newer release")
    );
}

#[test]
fn a_group_needs_distinct_contributors_for_each_field() {
    let (route, mut all) = (homes("min_group_size: 2"), Aggregator::default());
    for topic in ["n.1.power", "n.1.power", "n.1.heat", "s.2.power"] {
        add(&mut all, &route, topic, 0, json!({"w": 1})).unwrap();
    }
    add(&mut all, &route, "s.3.power", 0, json!({"w": 2, "meter": {"v": 230}})).unwrap();
    let closed = all.close(&route, 11 * SECOND);
    assert_eq!(closed.withheld, [(name("b/demand.n"), 3)]);
    let [south] = &closed.aggregates[..] else { panic!("{closed:?}") };
    assert_eq!(
        serde_json::from_slice::<Value>(&south.payload).unwrap()["fields"],
        json!({"w": {"count": 2, "sum": 3.0, "mean": 1.5}})
    );
}

#[test]
fn nothing_crosses_raw_where_aggregation_is_required() {
    let route = route(
        "a",
        "b",
        "allowed_topics: [a.**]\ndenied_topics: [a.x.7]\nrequire_aggregation: true\naggregations: [{from: a.x.*, to: b.x, window: 1s}]",
    );
    assert_eq!(
        ["a/x.1", "a/x.7", "a/y"].map(|near| decide(&route, near)),
        ["feeds b/x", "denied_topic", "aggregation_required"]
    );
}

#[test]
fn too_many_groups_close_early_and_lose_nothing() {
    let fields: Vec<_> = (0..64).map(|n| format!("f{n}")).collect();
    let route = route(
        "a",
        "b",
        &format!("aggregations: [{{from: a.x, to: b.x, window: 1s, fields: {fields:?}}}]"),
    );
    let (mut all, mut added) = (Aggregator::default(), 0);
    while !all.is_full() {
        add(&mut all, &route, "x", added, json!({"f0": 1})).unwrap();
        added += 1;
    }
    let early = close(&mut all, &route, 0);
    assert!(!all.is_full() && early[0]["partial"] == true);
    assert_eq!((early.len() + close(&mut all, &route, added + 9).len()) as u64, added);
}

#[test]
fn only_a_change_to_an_aggregation_costs_its_window_and_the_rest_is_partial() {
    let hiding = |field: &str| {
        let sums = "aggregations: [{from: a.x, to: b.x, window: 10s, group_by: [owner]}]";
        route("a", "b", &format!("{sums}\ntransformations: {{anonymize_fields: [{field}]}}"))
    };
    for (field, count, partial) in [("other", 2, false), ("owner", 1, true)] {
        let (before, after, mut all) = (hiding("id"), hiding(field), Aggregator::default());
        all.adopt(&before, 12 * SECOND, true);
        add(&mut all, &before, "x", 11, json!({"owner": "ann"})).unwrap();
        all.adopt(&after, 15 * SECOND, false);
        for second in [16, 21] {
            add(&mut all, &after, "x", second, json!({"owner": "ann"})).unwrap();
        }
        let results = close(&mut all, &after, 40);
        let found: Vec<_> = results.iter().map(|it| json!([it["count"], it["partial"]])).collect();
        assert_eq!(found, [json!([count, partial]), json!([1, false])]);
    }
}

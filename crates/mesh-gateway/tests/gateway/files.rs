use mesh_gateway::PolicyFile;

use crate::support::text;

#[test]
fn an_error_names_its_line_and_its_cause() {
    let pair = |from: &str, to: &str| {
        text("a", "b", &format!("topic_translation:\n- from: {from:?}\n\tto: {to:?}"))
    };
    let second = |from: &str| format!("    - from_realm: \"{from}\"\n      to_realm: b\n");
    let cases = [
        (text("a", "b", "alowed_topics: []"), 6, "nearest known key is `allowed_topics`"),
        (text("a", "b", "allowed_topics:\n- a.x\n- c.x"), 8, "not a name of from_realm"),
        (text("a", "b", "allowed_topics: [ab.x]"), 6, "not a name of from_realm"),
        (text("a", "b", "denied_topics: [a.**.x]"), 6, "last segment"),
        (text("a", "b", "allowed_topics: [a.$realm.**]"), 6, "reserved"),
        (text("a", "b", "allowed_operations: [write]"), 6, "write"),
        (text("a", "b", "\nrate_limit: { max_msg_per_sec: 0 }"), 7, "whole number from 1"),
        (text("a", "b", "rate_limit: { burst_size: 5 }"), 4, "without its rate"),
        (text("a", "b", "buffering: { flush_interval: 5 }"), 6, "not a time"),
        (text("a", "b", "require_aggregation: true"), 4, "add `aggregations`"),
        (
            text("a", "b", "transformations: { anonymize_segments: [id] }"),
            6,
            "would cross as it is",
        ),
        (text("a", "z", ""), 5, "not among"),
        (text("a", "a", ""), 4, "the same"),
        (text("A", "b", ""), 4, "invalid realm"),
        (pair("a.{x}", "c.{x}"), 8, "does not land in to_realm"),
        (pair("a.{x}", "b.{y}"), 8, "not captured"),
        (pair("a.{x}.{x}", "b.{x}"), 7, "twice"),
        (pair("a.*", "b.**"), 8, "so `from` must too"),
        (text("a", "b", "") + &second("a"), 6, "line 4"),
        (text("t.*", "b", "") + &second("*.1"), 6, "same direction"),
        (String::new(), 1, "empty"),
    ];
    for (text, line, cause) in cases {
        let error = PolicyFile::parse(&text).expect_err(&text);
        assert!(
            error.line() == line && error.text().contains(cause) && !error.text().contains('\n'),
            "{error}\n{text}"
        );
    }
}

#[test]
fn warnings_point_at_what_is_probably_not_meant() {
    let cases = [
        ("allowed_topics: [a.home.**]\ndenied_topics: [a.home.*]", Some((7, "longer topics"))),
        (
            "allowed_topics: [a.home.*.measured]\ndenied_topics: [a.home]",
            Some((7, "longer topics")),
        ),
        ("allowed_topics: [a.line.**]\ndenied_topics: [a.line.*.badge, a.line.7.**]", None),
        ("allowed_topics: [a.x]\ndenied_topics: [a.y.**]", Some((7, "never match"))),
        ("allowed_topics: [a.x.*]\ndenied_topics: [a.**]", Some((6, "line 7 denies"))),
        (
            "allowed_topics: [a.x]\ntopic_translation: [{from: a.y, to: b.y}]",
            Some((7, "never match")),
        ),
        (
            "allowed_topics: [a.x]\ntopic_translation:\n- {from: a.*, to: b.y}\n- {from: a.x, to: b.z}",
            Some((9, "line 8 takes")),
        ),
        (
            "allowed_topics: [a.x]\ntransformations: {anonymize_fields: [id]}",
            Some((4, "not shared")),
        ),
        ("allowed_topics: [a.b.x]", Some((6, "no name of realm a.b"))),
        ("", Some((4, "nothing cross"))),
    ];
    for (settings, expected) in cases {
        match (&PolicyFile::parse(&text("a", "b", settings)).unwrap().warnings()[..], expected) {
            ([], None) => {}
            ([one], Some((line, cause))) if one.line() == line && one.text().contains(cause) => {}
            (found, _) => panic!("{settings}: {found:?}"),
        }
    }
}

use mesh_gateway::{Decision, Denial, NamePattern, Operation, PolicyFile, PseudonymKey};
use mesh_wire::NodeId;

use crate::support::*;

const PLANT: &str = r#"allowed_topics: [a.totals.*, a.line.**, a.raw.**, a.any.*]
    denied_topics: [a.line.*.badge]
    allowed_operations: [publish, call]
    topic_translation:
    - { from: "a.totals.{metric}", to: "a.b.plant.{metric}" }
    - { from: "a.any.{first}", to: "a.b.{first}.x.y.z" }
    - { from: "a.raw.*.**", to: "a.b.raw.all.**" }"#;

fn list(names: &[NamePattern]) -> Vec<String> {
    names.iter().map(|names| format!("{}/{}", names.realms, names.topics)).collect()
}

#[test]
fn deny_beats_allow_and_the_default_is_deny() {
    let route = route("a", "a.b", PLANT);
    for (near, far) in [
        ("a/totals.kwh", "a.b/plant.kwh"),
        ("a/line.4.speed", "a/line.4.speed"),
        ("a/raw.1.x.y", "a.b/raw.all.x.y"),
        ("a/raw.1", "a.b/raw.all"),
        ("a/line.4.badge", "denied_topic"),
        ("a/other", "not_allowed"),
        ("c/line.4", "not_allowed"),
        ("a.b/line.4", "loop"),
        ("a/any.$queue", "bad_name"),
    ] {
        assert_eq!(decide(&route, near), far);
    }
    assert_eq!(decide(&route, &format!("a/any.{}", "x".repeat(251))), "bad_name");
    assert_eq!(list(route.raw_inputs()), ["a/any.*", "a/line.**", "a/raw.**", "a/totals.*"]);
    assert_eq!(
        list(route.outputs()),
        ["a/line.**", "a/raw.**", "a.b/*.x.y.z", "a.b/plant.*", "a.b/raw.all.**"]
    );
    let keeps =
        |near| matches!(route.decide(&name(near)), Decision::Crosses(it) if it.keeps_offsets());
    assert_eq!(["a/totals.kwh", "a/line.4", "a/raw.1"].map(keeps), [true, true, false]);
}

#[test]
fn a_call_is_followed_back_only_to_what_would_cross_under_its_name() {
    let route = route("a", "a.b", PLANT);
    let resolve = |far| route.resolve(Operation::Call, &name(far)).map(|it| show(it.original()));
    assert_eq!(resolve("a.b/plant.kwh").unwrap(), "a/totals.kwh");
    assert_eq!(resolve("a/line.4").unwrap(), "a/line.4");
    assert_eq!(resolve("a/line.4.badge"), Err(Denial::Denied(7)));
    for far in ["a/totals.kwh", "a.b/plant.kwh.x", "a.b/other.kwh", "a.b/raw.all.x"] {
        assert_eq!(resolve(far), Err(Denial::NotAllowed), "{far}");
    }
    let offered = ["a.b/raw.all.x", "a.b/plant.kwh", "a/line.4.badge", "a.b/other"]
        .map(|far| route.could_export(&name(far)));
    assert_eq!(offered, [true, true, false, false]);
    assert_eq!(
        route.resolve(Operation::Enqueue, &name("a/line.4")).unwrap_err(),
        Denial::Operation
    );
}

#[test]
fn one_policy_serves_many_realms_and_a_literal_one_beats_it() {
    let settings = r#"allowed_topics: ["{realm}.r.*", "t.*.s"]
        denied_topics: [t.1.r.secret]
        topic_translation: [{ from: "{realm}.r.{id}", to: "b.{realm}.{id}" }]"#;
    let many = text("t.*", "b", settings);
    assert_eq!(PolicyFile::parse(&many).unwrap().routes(&key()).len(), 2);
    let [one, two] = ["t.1", "t.2"].map(|from| route_in(&many, from, "b"));
    assert_eq!(
        [decide(&one, "t.1/r.secret"), decide(&two, "t.2/r.secret")],
        ["denied_topic", "b/t.2.secret"]
    );
    assert_eq!([decide(&one, "t.1/s"), decide(&one, "t.2/s")], ["t.1/s", "not_allowed"]);
    assert_eq!(
        decide(&route_in(&(many + "    - { from_realm: t.2, to_realm: b }"), "t.2", "b"), "t.2/s"),
        "not_allowed"
    );

    let hidden = route_in(
        &text(
            "t.*",
            "b",
            &format!("{settings}\ntransformations: {{anonymize_segments: [realm, id]}}"),
        ),
        "t.1",
        "b",
    );
    let [realm, id] = ["t.1", "7"].map(|text| key().pseudonym_of(text));
    assert_eq!(
        [decide(&hidden, "t.1/r.7"), decide(&hidden, "t.1/s")],
        [format!("b/{realm}.{id}"), "untranslated".into()]
    );
    assert_eq!(list(hidden.outputs()), [format!("b/{realm}.*")]);
}

#[test]
fn third_realms_cross_only_in_transit() {
    let transit = route("b", "c", "allowed_topics: [b.**, t.1.prices.*]\ntransit: true");
    assert_eq!(
        ["t.1/prices.x", "t.1/other", "t.2/prices.x"].map(|near| decide(&transit, near)),
        ["t.1/prices.x", "not_allowed", "not_allowed"]
    );
    let listed =
        route("b", "c", "allowed_topics: [b.edge.*.x]\ntransit: true\ntransit_realms: [b.edge.*]");
    assert_eq!(
        ["b.edge.4/x", "b/edge.4.x"].map(|near| decide(&listed, near)),
        ["b.edge.4/x", "not_allowed"]
    );
    let unsure = PolicyFile::parse(&text("b", "c", "allowed_topics: [a.b.x]\ntransit: true"));
    assert!(unsure.unwrap_err().text().contains("fits several realms"));
}

#[test]
fn gateways_agree_on_a_source_exactly_when_they_would_agree_on_its_events() {
    let origin = NodeId::from_bytes([3; 32]);
    let plain = route("a", "b", "").ids().source(origin, 5);
    assert!(plain.0.is_derived() && plain.1 == 5);
    assert_eq!(route("a", "c", "").ids().source(origin, 5), plain);
    assert_eq!(route("b", "c", "transit: true").ids().source(plain.0, 5), plain);

    let hiding = |to, extra: &str, byte| {
        let file = PolicyFile::parse(&text(
            "a",
            to,
            &format!("transformations: {{anonymize_fields: [id]}}\n{extra}"),
        ))
        .unwrap();
        let route = file.routes(&PseudonymKey::from_bytes([byte; 32])).remove(0);
        (
            route.ids().source(origin, 5),
            route.fingerprint(),
            route.key_fingerprint(),
            route.ids().producer(1),
        )
    };
    let first = hiding("b", "", 1);
    assert!(first.0.0 != plain.0 && first.0.1 != 5 && first.3 != 1);
    assert_eq!(hiding("b", "\n\nrate_limit: {max_msg_per_sec: 1}", 1), first);
    let rekeyed = hiding("b", "", 2);
    assert!(rekeyed.0 != first.0 && rekeyed.1 != first.1 && rekeyed.2 != first.2);
    assert_ne!(hiding("c", "", 1).0, first.0);
    assert_ne!(hiding("b", "allowed_topics: [a.x]", 1).1, first.1);
}

#[test]
fn a_source_changes_when_its_backlog_cannot_be_sifted_by_name() {
    let source = |to: &str, more: &str| {
        let translation = format!("topic_translation: [{{from: 'a.x.{{id}}', to: '{to}'}}]");
        route("a", "b", &format!("allowed_topics: [a.x.*]\n{translation}\n{more}"))
            .ids()
            .source(NodeId::from_bytes([3; 32]), 5)
    };
    let deny = "denied_topics: [a.x.7]";
    assert_eq!(source("b.{id}", ""), source("b.{id}", deny));
    assert_ne!(source("b.all", ""), source("b.all", deny));
    let hiding =
        |list: &str| source("b.{id}", &format!("transformations: {{anonymize_fields: [{list}]}}"));
    assert_ne!(hiding("p"), hiding("p, q"));
    assert_eq!(hiding("q, p"), hiding("p, q"));
}

#[test]
fn a_segment_that_is_to_be_hidden_never_crosses_as_it_is() {
    let settings = r#"allowed_topics: ["a.h.{home}.*"]
        transformations: {anonymize_segments: [home]}
        topic_translation:
        - { from: "a.h.{home}.kw", to: "b.kw.{home}" }
        - { from: "a.h.{other}.volts", to: "b.volts.{other}" }"#;
    let route = route("a", "b", settings);
    assert_eq!(decide(&route, "a/h.7.kw"), format!("b/kw.{}", key().pseudonym_of("7")));
    for near in ["a/h.7.door", "a/h.7.volts"] {
        assert_eq!(decide(&route, near), "untranslated");
    }
}

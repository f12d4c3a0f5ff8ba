//! Values that are stored, here or by readers, and so must be the same in every release.

use mesh_gateway::{Aggregator, Decision, Route};
use mesh_wire::NodeId;

use crate::support::*;

fn busy_route() -> Route {
    let settings = r#"allowed_topics: [a.**]
        denied_topics: [a.secret]
        topic_translation: [{from: "a.raw.{id}", to: "b.got.{id}"}]
        transformations: {anonymize_fields: [owner], anonymize_headers: [who], anonymize_segments: [id]}
        aggregations: [{from: a.meter.*, to: b.demand, window: 10s, lateness: 1s, fields: [w], group_by: [owner], min_group_size: 2}]"#;
    route("a", "b", settings)
}

#[test]
fn pseudonyms() {
    let event = content(&[("who", "ann")], r#"{"owner":"ann","more":[{"owner":12}]}"#);
    let crossed = cross(&busy_route(), &keys(), "a/raw.7", event).unwrap();
    let made = [
        decide(&busy_route(), "a/raw.7"),
        format!("{:?}", crossed.headers.iter().collect::<Vec<_>>()),
        String::from_utf8(crossed.payload.into()).unwrap(),
        key().pseudonym_of(&"long".repeat(16)),
    ];
    assert_eq!(
        made.join(" "),
        r#"b/got.09383fb82b7bacac9b62cbc2b55fc8d2 [("who", "7c2cd6e54c543132037e1f9d9fe9e284"), ("mesh-via", "5ab0c2ac4761")] {"owner":"7c2cd6e54c543132037e1f9d9fe9e284","more":[{"owner":"57052dadc07babd3617d9f24901c737a"}]} aed93dcf6bd3cd38c47b8af7bb04ea23"#
    );
}

#[test]
fn the_names_of_exported_logs() {
    let origin = NodeId::from_bytes([1; 32]);
    let names = [route("a", "b", "allowed_topics: [a.**]"), busy_route()].map(|route| {
        let (derived, epoch) = route.ids().source(origin, 5);
        let (aggregates, producer) =
            (route.ids().aggregate_origin(origin), route.ids().producer(6));
        format!(
            "{derived} {epoch} {aggregates} {producer} {} {:?}",
            route.fingerprint(),
            route.key_fingerprint()
        )
    });
    assert_eq!(
        names.join(" "),
        "d289bf714cb550835052a0f7d447ad854c1b620eb4d9bcb80067617465776179 5 b11b9392b2f53944c48816e8c46c33cc89d45c7fb662a9f50067617465776179 6 13170281570339968349 None ff4e581184c1780bbe5a796a4310ef94047499c8f8d6ee910067617465776179 3975100393648930913 3294665e0cfb9a192606b6240afe6bb13ca8695330d2a4890067617465776179 17610820691933079998 3949723753174999699 Some(4552424603438595701)"
    );
}

#[test]
fn open_windows() {
    let route = busy_route();
    let add = |windows: &mut Aggregator, meter: &str| {
        let Decision::Feeds(feeds) = route.decide(&name(meter)) else {
            panic!("{meter} feeds nothing")
        };
        windows.add(&route, &feeds, &name(meter), 1, br#"{"w": 1.5, "owner": "ann"}"#).unwrap();
    };
    let (mut windows, stored) = (
        Aggregator::default(),
        "[1,0,[[{\"closes\":11000000,\"aggregation\":4891983881755225465,\"topic\":\"demand\",\"key\":\"{\\\"owner\\\":\\\"7c2cd6e54c543132037e1f9d9fe9e284\\\"}\"},{\"partial\":false,\"tally\":{\"count\":1,\"contributors\":[17549292986708608960]},\"fields\":[{\"tally\":{\"count\":1,\"contributors\":[17549292986708608960]},\"sum\":4609434218613702656,\"min\":4609434218613702656,\"max\":4609434218613702656}],\"weight\":466}]],[]]",
    );
    add(&mut windows, "a/meter.1");
    assert_eq!(serde_json::to_string(&windows).unwrap(), stored);

    let mut windows: Aggregator = serde_json::from_str(stored).unwrap();
    add(&mut windows, "a/meter.2");
    let closed = windows.close(&route, u64::MAX).aggregates.remove(0).payload;
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&closed).unwrap()["fields"]["w"]["sum"],
        3.0
    );
}

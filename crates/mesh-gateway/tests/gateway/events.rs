use std::time::{Duration, SystemTime};

use mesh_gateway::signature::{self, SignatureError};
use mesh_gateway::{Content, Denial};
use mesh_identity::{Identity, Verifier};

use crate::support::*;

fn signed(by: &Identity, near: &str, mut content: Content) -> Content {
    let near = name(near);
    content.headers = signature::sign(
        &*by.notary(),
        near.realm(),
        near.topic(),
        &content.headers,
        &content.payload,
    )
    .unwrap();
    content
}

/// The signer, and the name that it signed.
fn verify(trusting: &Identity, far: &str, content: &Content) -> Result<String, SignatureError> {
    let (far, verifier) = (name(far), Verifier::new().trust_realm_of(trusting));
    let signed = signature::verify(
        &verifier,
        far.realm(),
        far.topic(),
        &content.headers,
        &content.payload,
        SystemTime::now(),
    )?;
    Ok(format!("{} {}", signed.signer().name(), show(signed.name())))
}

#[test]
fn fields_headers_and_keys_become_the_same_pseudonyms() {
    let route = route(
        "a",
        "b",
        "allowed_topics: [a.x]\ntransformations: {anonymize_fields: [id], anonymize_headers: [user]}",
    );
    let (keys, ann) = (keys(), key().pseudonym_of("ann"));
    let mut event = content(&[("User", "ann"), ("unit", "W")], r#"{"id":"ann"}"#);
    event.key = Some("ann".into());
    let far = cross(&route, &keys, "a/x", event.clone()).unwrap();
    assert_eq!((far.headers.get("User"), far.headers.get("unit")), (Some(&*ann), Some("W")));
    assert_eq!(
        (far.payload, far.key),
        (format!(r#"{{"id":"{ann}"}}"#).into(), Some(ann.clone().into()))
    );

    event.payload = "".into();
    assert_eq!(cross(&route, &keys, "a/x", event).unwrap().key.unwrap(), ann);
    for payload in ["", "id=ann"] {
        assert_eq!(cross(&route, &keys, "a/x", content(&[], payload)), Err(Denial::NotJson));
    }
    assert_eq!(
        route.transform_reply(&r#"[{"id":"ann"}]"#.into()).unwrap(),
        format!(r#"[{{"id":"{ann}"}}]"#)
    );
}

#[test]
fn an_event_never_enters_a_realm_again() {
    let keys = keys();
    let hop = |from: &str, to: &str, event| {
        let settings = format!(
            "allowed_topics: [{from}.x]\ntopic_translation: [{{from: {from}.x, to: {to}.x}}]"
        );
        cross(&route(from, to, &settings), &keys, &format!("{from}/x"), event)
    };
    let in_c = hop("b", "c", hop("a", "b", content(&[], "1")).unwrap()).unwrap();
    assert_eq!(
        [hop("c", "a", in_c.clone()), hop("c", "b", in_c.clone())],
        [Err(Denial::Loop), Err(Denial::Loop)]
    );
    assert!(hop("c", "t.1", in_c).is_ok());
    assert_eq!(
        hop("a", "b", content(&[("mesh-via", "1,2,3,4,5,6,7,8,9")], "1")),
        Err(Denial::TooManyHops)
    );

    let hiding = "allowed_topics: [a.x]\ntopic_translation: [{from: a.x, to: b.x}]\ntransformations: {anonymize_segments: [realm]}";
    let hidden = cross(&route("a", "b", hiding), &keys, "a/x", content(&[], "1")).unwrap();
    assert_eq!(hidden.headers.get("mesh-via"), Some("final"));
    assert_eq!(hop("b", "c", hidden), Err(Denial::Final));
}

#[test]
fn a_partner_takes_an_event_in_and_passes_it_on_only_with_leave() {
    let keys = keys();
    let federated = |own: &str, partner: &str, settings: &str| {
        let file = format!(
            "gateway:\n  realms: [{own}]\n  policies: [{{from_realm: a, to_realm: b, {settings}}}]\nfederation: {{partners: [{{realm: {partner}, roots: ca.pem, addresses: ['gateway:4433']}}]}}"
        );
        route_in(&file, "a", "b")
    };
    for (re_export, onward) in [(false, Err(Denial::Final)), (true, Ok(()))] {
        let out = federated(
            "a",
            "b",
            &format!(
                "allowed_topics: [a.x], topic_translation: [{{from: a.x, to: b.y}}], re_export: {re_export}"
            ),
        );
        let sent = cross(&out, &keys, "a/x", content(&[], "1")).unwrap();
        let received =
            cross(&federated("b", "a", "allowed_topics: [b.y]"), &keys, "b/y", sent).unwrap();
        assert_eq!(
            cross(&route("b", "c", "allowed_topics: [b.y]"), &keys, "b/y", received).map(drop),
            onward
        );
    }
}

#[test]
fn a_translated_event_verifies_under_its_new_name_and_no_other() {
    let ([member, gateway], [_, far_gateway], [stranger, _]) = (nodes("a"), nodes("b"), nodes("a"));
    let route = route(
        "a",
        "b",
        "allowed_topics: [a.p.*]\nrequire_signature: true\ntopic_translation: [{from: \"a.p.{x}\", to: \"b.q.{x}\"}]",
    );
    let keys = keys_of(&gateway, &far_gateway);
    let near = signed(&member, "a/p.gold", content(&[("unit", "oz")], "7"));
    let far = cross(&route, &keys, "a/p.gold", near.clone()).unwrap();
    assert_eq!(verify(&member, "b/q.gold", &far).unwrap(), "member a/p.gold");
    assert!(
        verify(&member, "b/q.lead", &far).is_err() && verify(&member, "a/p.lead", &near).is_err()
    );
    assert!(verify(&far_gateway, "b/q.gold", &far).is_err());

    let with =
        |name, value: &str| Content::new(far.headers.clone().with(name, value).unwrap(), "7", None);
    for changed in [
        with("unit", "kg"),
        with("added", ""),
        with("mesh-signature", "1 ? ?"),
        with("mesh-translated-2", "x"),
        Content::new(far.headers.clone(), "8", None),
    ] {
        assert!(verify(&member, "b/q.gold", &changed).is_err(), "{changed:?}");
    }
    let by_member =
        cross(&route, &keys_of(&member, &far_gateway), "a/p.gold", near.clone()).unwrap();
    assert!(matches!(verify(&member, "b/q.gold", &by_member), Err(SignatureError::NotEntitled)));
    assert!(matches!(
        verify(&member, "b/x", &signed(&member, "b/x", content(&[], ""))),
        Err(SignatureError::NotEntitled)
    ));

    assert_eq!(cross(&route, &keys, "a/p.gold", content(&[], "7")), Err(Denial::Unsigned));
    assert_eq!(cross(&route, &keys, "a/p.lead", near), Err(Denial::BadSignature));
    assert_eq!(
        cross(&route, &keys, "a/p.x", signed(&stranger, "a/p.x", content(&[], "7"))),
        Err(Denial::BadSignature)
    );
}

#[test]
fn a_gateway_that_anonymises_verifies_and_then_signs_as_itself() {
    let ([member, gateway], [reader, far_gateway]) = (nodes("a"), nodes("b"));
    let route = route("a", "b", "allowed_topics: [a.x]\ntransformations: {anonymize_fields: [id]}");
    let keys = keys_of(&gateway, &far_gateway);
    for payload in [r#"{"id":1}"#, "{}"] {
        let mut near = signed(&member, "a/x", content(&[], payload));
        assert_eq!(
            verify(&reader, "a/x", &cross(&route, &keys, "a/x", near.clone()).unwrap()).unwrap(),
            "gateway a/x"
        );
        near.payload = "[]".into();
        assert_eq!(cross(&route, &keys, "a/x", near), Err(Denial::BadSignature));
    }
}

#[test]
fn limits_allow_a_burst_and_then_say_how_long_to_wait() {
    let ms = Duration::from_millis;
    let limits = "rate_limit: {max_msg_per_sec: 10, burst_size: 3, max_bytes_per_sec: 1kB, per_tenant: {max_msg_per_sec: 1}}";
    let mut limiter = route("a", "b", limits).rate_limiter();
    let [x, y] = ["x", "y"].map(|id| id.parse().unwrap());
    let tenants = [Some(&x), Some(&x), Some(&y), None, None];
    assert_eq!(
        tenants.map(|tenant| limiter.acquire(ms(0), tenant, 1, 1)),
        [Ok(()), Err(ms(1000)), Ok(()), Ok(()), Err(ms(100))]
    );
    assert_eq!(limiter.acquire(ms(100), None, 1, 1), Ok(()));
    // One that is larger than the burst passes, and is paid for afterwards.
    assert_eq!(
        [5000, 1000].map(|bytes| limiter.acquire(ms(9000), None, 1, bytes)),
        [Ok(()), Err(ms(5000))]
    );

    let mut reloaded = route("a", "b", limits).rate_limiter();
    reloaded.inherit(&limiter);
    assert!(reloaded.acquire(ms(9000), None, 1, 1).is_err());
}

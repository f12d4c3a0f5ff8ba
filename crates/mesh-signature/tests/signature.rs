//! What a signature covers, and who may rename a signed event.

#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;
use std::time::SystemTime;

use mesh_identity::{Authority, Identity, Request, Verifier};
use mesh_signature::{Attestation, Name, SignatureError, Signed, VIA_HEADER, sign, verify};
use mesh_wire::Headers;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A member and a gateway of the realm `a`.
static NODES: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    let ca = Authority::generate(&"a".parse().unwrap()).unwrap();
    ["member", "gateway"].map(|role| {
        ca.issue(&Request::new(role.parse().unwrap()).role(role)).unwrap().identity().unwrap()
    })
});

fn name(topic: &str) -> Name {
    Name::new("a".parse().unwrap(), topic.parse().unwrap())
}

fn signed(topic: &str, headers: &Headers, payload: &str) -> Headers {
    let name = name(topic);
    sign(&*NODES[0].notary(), name.realm(), name.topic(), headers, payload.as_bytes()).unwrap()
}

fn check(topic: &str, headers: &Headers, payload: &str) -> Result<Signed, SignatureError> {
    let (name, verifier) = (name(topic), Verifier::new().trust_realm_of(&NODES[0]));
    verify(&verifier, name.realm(), name.topic(), headers, payload.as_bytes(), SystemTime::now())
}

#[test]
fn a_gateway_can_rename_an_event_four_times_and_a_member_never() {
    let rename = |by: &Identity, from: usize, headers| {
        let [from, to] = [from, from + 1].map(|step| name(&format!("t{step}")));
        Attestation::new(&*by.notary(), &from, &to).append_to(headers)
    };
    let ([member, gateway], original) = (&*NODES, signed("t0", &Headers::new(), "x"));
    let by_member = rename(member, 0, original.clone()).unwrap();
    assert!(matches!(check("t1", &by_member, "x"), Err(SignatureError::NotEntitled)));

    let renamed =
        (0..4).try_fold(original, |headers, step| rename(gateway, step, headers)).unwrap();
    assert_eq!(*check("t4", &renamed, "x").unwrap().name(), name("t0"));
    assert!(check("t3", &renamed, "x").is_err());
    let stripped = mesh_signature::without_signature(&renamed).unwrap();
    assert!(matches!(check("t4", &stripped, "x"), Err(SignatureError::Unsigned)));
    assert!(stripped.is_empty() && rename(gateway, 4, renamed).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(128) })]

    /// The parts are short and alike, so that some differ only in where one ends and the next begins.
    #[test]
    fn a_signature_is_accepted_exactly_for_what_was_signed(
        sent in ("x{1,2}", "x{0,1}", "x{0,1}"),
        received in ("x{1,2}", "x{0,1}", "x{0,1}"),
    ) {
        let headers = signed(&sent.0, &Headers::new().with("h", &sent.1).unwrap(), &sent.2);
        let headers = headers.with("h", &received.1).unwrap().with(VIA_HEADER, "anywhere").unwrap();
        prop_assert_eq!(check(&received.0, &headers, &received.2).is_ok(), sent == received);
    }
}

//! The anonymiser reads a payload as serde_json does, hides every named field and changes no other.
#![no_main]

use std::sync::LazyLock;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_gateway::{Content, Decision, Keys, Name, PolicyFile, PseudonymKey, Route};
use mesh_identity::{Authority, Request, Verifier};
use mesh_wire::Headers;
use serde_json::Value;

const POLICY: &str = r#"
gateway:
  realms: [a, b]
  policies:
    - from_realm: a
      to_realm: b
      allowed_topics: ["a.**"]
      transformations: { anonymize_fields: [id, é] }
"#;

fn key() -> PseudonymKey {
    PseudonymKey::from_bytes([7; 32])
}

static GATEWAY: LazyLock<(Route, Keys)> = LazyLock::new(|| {
    let authority = Authority::generate(&"a".parse().unwrap()).unwrap();
    let node = authority.issue(&Request::new("gateway".parse().unwrap())).unwrap();
    let notary = node.identity().unwrap().notary();
    let route = PolicyFile::parse(POLICY).unwrap().routes(&key()).remove(0);
    (route, Keys::new(Verifier::new(), notary.clone(), notary))
});

fn cross(payload: &[u8]) -> Option<Bytes> {
    let (route, keys) = &*GATEWAY;
    let name = Name::new(route.from().clone(), "t".parse().unwrap());
    let Decision::Crosses(crossing) = route.decide(&name) else { panic!("the policy allows it") };
    let content = Content::new(Headers::new(), payload.to_vec(), None);
    Some(route.transform(&crossing, content, SystemTime::UNIX_EPOCH, keys).ok()?.payload)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // serde_json stops one level before the anonymiser, and keeps this key for its own numbers.
    let brackets = input.iter().filter(|byte| b"[{".contains(byte)).count();
    if brackets > 126 || input.windows(12).any(|window| window == b"$serde_json:") {
        return drop(cross(input));
    }
    let (before, after) = (serde_json::from_slice::<Value>(input), cross(input));
    assert_eq!(before.is_ok(), after.is_some());
    let (Ok(before), Some(after)) = (before, after) else { return };
    let after = serde_json::from_slice(&after).unwrap();
    compare(&before, &after);

    let respelled = cross(format!("{before:#}").as_bytes()).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&respelled).unwrap(), after);
});

fn compare(before: &Value, after: &Value) {
    match (before, after) {
        (Value::Object(before), Value::Object(after)) => {
            assert!(before.keys().eq(after.keys()));
            for ((name, before), after) in before.iter().zip(after.values()) {
                match (name.as_str(), before) {
                    ("id" | "é", Value::String(text)) => {
                        assert_eq!(*after, key().pseudonym_of(text))
                    }
                    ("id" | "é", _) => {
                        let text = after.as_str().unwrap();
                        assert!(text.len() == 32 && u128::from_str_radix(text, 16).is_ok());
                    }
                    _ => compare(before, after),
                }
            }
        }
        (Value::Array(before), Value::Array(after)) => {
            assert_eq!(before.len(), after.len());
            before.iter().zip(after).for_each(|(before, after)| compare(before, after));
        }
        _ => assert_eq!(before, after),
    }
}

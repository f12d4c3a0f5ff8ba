use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use mesh_auth::{Action, Issuer, IssuerError, Principal, TokenError, TokenVerifier};
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use crate::support::{Keys, NOW, at};

const ISS: &str = "https://id.example";

fn key(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

fn jwk() -> Value {
    json!({"kty": "OKP", "crv": "Ed25519", "kid": "k1", "x": BASE64.encode(key(1).public_key())})
}

fn verifier(keys: &[Value]) -> TokenVerifier {
    let issuer = Issuer::new(ISS, "mesh", &json!({"keys": keys}).to_string()).unwrap();
    TokenVerifier::new().trust_issuer("com.acme".parse().unwrap(), issuer)
}

/// A good token's header and claims, with some replaced.
fn message(header: Value, claims: Value) -> String {
    let good = [
        json!({"alg": "EdDSA", "kid": "k1"}),
        json!({"iss": ISS, "aud": ["other", "mesh"], "sub": "app", "exp": NOW + 60}),
    ];
    let parts = good.into_iter().zip([header, claims]).map(|(mut part, changes)| {
        part.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        BASE64.encode(part.to_string())
    });
    parts.collect::<Vec<_>>().join(".")
}

fn verify(seed: u8, header: Value, claims: Value) -> Result<Principal, TokenError> {
    let message = message(header, claims);
    verifier(&[jwk()]).verify(
        &format!("{message}.{}", BASE64.encode(key(seed).sign(message.as_bytes()))),
        at(NOW),
    )
}

#[test]
fn an_outside_token_grants_its_claims_and_scope_in_the_realm_that_trusts_its_issuer() {
    let claims = json!({"realm": "com.other", "tenant": "t", "publish": ["t.a"], "scope": "openid subscribe:t.*"});
    let client = verify(1, json!({}), claims).unwrap();
    assert_eq!(
        (client.realm().as_str(), client.tenant().unwrap().as_str(), client.expires()),
        ("com.acme", "t", at(NOW + 60))
    );
    let granted = |action| client.grants(action, &"t.a".parse().unwrap()).is_ok();
    assert_eq!(
        [Action::Publish, Action::Subscribe, Action::Call].map(granted),
        [true, true, false]
    );
}

#[test]
fn each_fault_in_an_outside_token_has_its_own_refusal() {
    for (seed, header, claims, refusal) in [
        (2, json!({}), json!({}), TokenError::IssuerSignature),
        (1, json!({"kid": "k2"}), json!({}), TokenError::IssuerKey),
        (1, json!({"alg": "HS256"}), json!({}), TokenError::IssuerKey),
        (1, json!({"alg": "none"}), json!({}), TokenError::Unsigned),
        (1, json!({}), json!({"iss": "https://id.example/"}), TokenError::UnknownIssuer),
        (1, json!({}), json!({"aud": "other"}), TokenError::Audience),
        (1, json!({}), json!({"exp": NOW}), TokenError::Expired(at(NOW))),
        (1, json!({}), json!({"exp": null}), TokenError::Claims),
        (1, json!({}), json!({"nbf": NOW + 301}), TokenError::NotYetValid(at(NOW + 1))),
        (1, json!({}), json!({"scope": "call:a.**.b"}), TokenError::Claims),
    ] {
        assert_eq!(verify(seed, header, claims).unwrap_err(), refusal);
    }
}

#[test]
fn the_key_is_picked_by_its_id_among_several() {
    let keys = Keys::new("com.other");
    let [x, y] = [&keys.public[1..33], &keys.public[33..]].map(|half| BASE64.encode(half));
    let verifier =
        verifier(&[jwk(), json!({"kty": "EC", "crv": "P-256", "kid": "k2", "x": x, "y": y})]);
    let accepted = |kid: Value| {
        let message = message(json!({"alg": "ES256", "kid": kid}), json!({}));
        let key = jsonwebtoken::EncodingKey::from_ec_der(keys.ca.token_signing_key());
        let signature =
            jsonwebtoken::crypto::sign(message.as_bytes(), &key, jsonwebtoken::Algorithm::ES256);
        verifier.verify(&format!("{message}.{}", signature.unwrap()), at(NOW)).is_ok()
    };
    assert_eq!([json!("k2"), json!("k1"), json!(null)].map(accepted), [true, false, false]);
}

#[test]
fn a_key_set_with_no_usable_signing_key_is_refused() {
    let mut for_encryption = jwk();
    for_encryption["use"] = "enc".into();
    let weak = json!({"kty": "RSA", "n": BASE64.encode([0xff; 128]), "e": "AQAB"});
    let useless = json!({"keys": [for_encryption, weak, {"kty": "oct", "k": "c2VjcmV0"}]});
    assert_eq!(Issuer::new(ISS, "mesh", &useless.to_string()).unwrap_err(), IssuerError::NoKeys);
    assert_eq!(Issuer::new(ISS, "mesh", "\n<html>").unwrap_err(), IssuerError::Syntax(2));
    assert_eq!(Issuer::new(ISS, "", "").unwrap_err(), IssuerError::Unnamed);
}

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::{Algorithm, EncodingKey};
use mesh_auth::{Action, Grant, TokenError, TokenIssuer, TokenVerifier};

use crate::support::{HOUR, Keys, NOW, at, grant};

const HEADER: &str = r#"{"typ":"JWT","alg":"ES256"}"#;
const CLAIMS: &str = concat!(
    r#"{"realm":"com.acme","nbf":1699999700,"exp":1700003600,"sub":"app","tenant":"t","#,
    r#""admin":true,"publish":["t.p"],"subscribe":["t.*"],"call":["t.c"],"register":["t.**"]}"#
);

/// Signs any header and claims with the realm's real key.
fn signed(keys: &Keys, header: &str, claims: &str) -> String {
    let message = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
    let key = EncodingKey::from_ec_der(keys.ca.token_signing_key());
    let signature = jsonwebtoken::crypto::sign(message.as_bytes(), &key, Algorithm::ES256).unwrap();
    format!("{message}.{signature}")
}

fn refusal(verifier: &TokenVerifier, token: &str) -> TokenError {
    verifier.verify(token, at(NOW)).unwrap_err()
}

#[test]
fn the_header_and_the_claims_have_fixed_bytes() {
    let grant = (grant().tenant("t".parse().unwrap()).admin())
        .allow(Action::Publish, "t.p".parse().unwrap())
        .allow(Action::Subscribe, "t.*".parse().unwrap())
        .allow(Action::Call, "t.c".parse().unwrap())
        .allow(Action::Register, "t.**".parse().unwrap());
    let token = Keys::new("com.acme").token(&grant);
    let parts: Vec<_> = token.split('.').map(|part| BASE64.decode(part).unwrap()).collect();
    assert_eq!(parts[..2], [HEADER.as_bytes(), CLAIMS.as_bytes()]);
    assert_eq!(parts[2].len(), 64);
}

#[test]
fn a_token_that_openssl_signed_is_accepted() {
    const KEY: &str =
        "BPBkrY0C9_Cz_EWK6GCj4r2A4krwgpWL_oVvi2oRmV-ois7L2iu1aRo3Y3jLYJozZibxVFnJenQi_AvjwwDcEIA";
    const SIGNATURE: &str =
        "9AZGyF_cR3vEAca6tWgXxsKRnh8oNTHH4TNDviilINvhBeLm5v4jKKz1Nq572i28zCzUXnUPJxf-gL0hoKZuGw";
    let verifier =
        TokenVerifier::new().trust("com.acme".parse().unwrap(), &BASE64.decode(KEY).unwrap());
    let token = format!("{}.{}.{SIGNATURE}", BASE64.encode(HEADER), BASE64.encode(CLAIMS));
    let client = verifier.verify(&token, at(NOW)).unwrap();
    assert_eq!((client.client(), client.realm().as_str()), ("app", "com.acme"));
    assert_eq!(client.tenant().unwrap().as_str(), "t");
    assert_eq!(client.expires(), at(NOW + 3600));
}

#[test]
fn a_token_holds_from_five_minutes_before_its_issue_until_its_end() {
    let keys = Keys::new("com.acme");
    let token = keys.token(&grant());
    let verify = |second| keys.verifier.verify(&token, at(second)).map(drop);
    assert_eq!(verify(NOW - 301), Err(TokenError::NotYetValid(at(NOW - 300))));
    assert_eq!((verify(NOW - 300), verify(NOW + 3599)), (Ok(()), Ok(())));
    let expired = verify(NOW + 3600).unwrap_err();
    assert_eq!(expired.to_string(), "the token expired at 2023-11-14T23:13:20Z; issue a new one");
}

#[test]
fn only_the_key_of_the_realm_that_a_token_names_vouches_for_it() {
    let (acme, other) = (Keys::new("com.acme"), Keys::new("com.other"));
    let theirs = other.token(&grant());
    assert_eq!(
        refusal(&acme.verifier, &theirs),
        TokenError::UnknownRealm(other.ca.realm().clone())
    );

    let both = acme.verifier.clone().trust(other.ca.realm().clone(), &other.public);
    assert_eq!(both.verify(&theirs, at(NOW)).unwrap().realm(), other.ca.realm());
    assert!(both.verify(&signed(&acme, HEADER, CLAIMS), at(NOW)).is_ok());
    assert_eq!(refusal(&both, &signed(&other, HEADER, CLAIMS)), TokenError::Signature);
}

#[test]
fn only_es256_is_accepted() {
    let keys = Keys::new("com.acme");
    let with = |alg| refusal(&keys.verifier, &signed(&keys, &HEADER.replace("ES256", alg), CLAIMS));
    assert_eq!([with("none"), with("NONE")], [TokenError::Unsigned, TokenError::Unsigned]);
    for alg in ["HS256", "RS256", "ES384", "es256", ""] {
        assert_eq!(with(alg), TokenError::Algorithm);
    }
    let token = keys.token(&grant());
    assert_eq!(refusal(&keys.verifier, &token[..=token.rfind('.').unwrap()]), TokenError::Unsigned);
}

#[test]
fn no_changed_or_shortened_token_is_accepted() {
    let keys = Keys::new("com.acme");
    let token = keys.token(&grant());
    for index in 0..token.len() {
        let other = if &token[index..=index] == "A" { "B" } else { "A" };
        let changed = [&token[..index], other, &token[index + 1..]].concat();
        assert!(keys.verifier.verify(&changed, at(NOW)).is_err(), "{changed}");
        assert!(keys.verifier.verify(&token[..index], at(NOW)).is_err());
    }
    for bad in ["", "a.b", "é.é.é", &format!("{token}.x"), &format!("{token}\n")] {
        assert_eq!(refusal(&keys.verifier, bad), TokenError::Malformed, "{bad:?}");
    }
}

#[test]
fn a_claim_of_the_wrong_shape_is_refused_and_never_skipped() {
    let keys = Keys::new("com.acme");
    for (good, bad) in [
        (r#""exp":1700003600,"#, ""),
        ("1700003600", r#""1700003600""#),
        ("1699999700", r#""later""#),
        ("1699999700", "-1"),
        (r#""tenant":"t""#, r#""tenant":"t.u""#),
        (r#""tenant":"t""#, r#""tenant":7"#),
        (r#""tenant":"t""#, r#""tenant":"t","tenant":null"#),
        ("true", r#""false""#),
        ("t.**", "**.t"),
        ("com.acme", "com.acme\\n"),
    ] {
        let token = signed(&keys, HEADER, &CLAIMS.replace(good, bad));
        assert_eq!(refusal(&keys.verifier, &token), TokenError::Malformed, "{bad}");
    }
    let far = signed(&keys, HEADER, &CLAIMS.replace("1699999700", &u64::MAX.to_string()));
    assert!(refusal(&keys.verifier, &far).to_string().contains("not valid until 9999-12-31"));
}

#[test]
fn unknown_claims_are_ignored_unless_the_header_marks_some_critical() {
    let (keys, claims) = (Keys::new("com.acme"), CLAIMS.replace('{', r#"{"later":[1],"#));
    assert!(keys.verifier.verify(&signed(&keys, HEADER, &claims), at(NOW)).is_ok());
    let header = HEADER.replace('{', r#"{"crit":["later"],"later":1,"#);
    assert_eq!(refusal(&keys.verifier, &signed(&keys, &header, &claims)), TokenError::Malformed);
}

#[test]
fn a_client_id_is_printable_and_bounded_at_both_ends() {
    let keys = Keys::new("com.acme");
    assert!(Grant::new(&"x".repeat(128)).is_ok() && Grant::new("ann@example.com").is_ok());
    for id in ["", "a b", "a\n", "\u{202e}a", &"x".repeat(129)] {
        assert_eq!(Grant::new(id), Err(TokenError::ClientId));
        let claims = CLAIMS.replace(r#""app""#, &serde_json::to_string(id).unwrap());
        assert_eq!(refusal(&keys.verifier, &signed(&keys, HEADER, &claims)), TokenError::ClientId);
    }
}

#[test]
fn a_token_that_no_node_would_take_is_not_issued() {
    let keys = Keys::new("com.acme");
    for ttl in [Duration::ZERO, Duration::MAX] {
        assert_eq!(keys.issuer.issue(&grant(), at(NOW), ttl), Err(TokenError::Ttl));
    }
    let long = |n| format!("{n:0200}").parse().unwrap();
    let wordy = (0..40).fold(grant(), |grant, n| grant.allow(Action::Call, long(n)));
    assert_eq!(keys.issuer.issue(&wordy, at(NOW), HOUR), Err(TokenError::TooLong));
    assert_eq!(refusal(&keys.verifier, &"a".repeat(8193)), TokenError::TooLong);

    let broken = TokenIssuer::new(keys.ca.realm().clone(), b"not a key");
    assert_eq!(broken.issue(&grant(), at(NOW), HOUR), Err(TokenError::Key));
}

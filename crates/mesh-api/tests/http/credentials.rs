//! API keys and outside issuers, whose files change under a running node.

use std::fs;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_api::IssuerConfig;
use mesh_auth::{ApiKeys, Grant};
use mesh_client::Options;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::json;

use crate::support::*;

async fn until_status(site: &Site, token: &str, status: u16) {
    let asking = async {
        while site.call(token, "GET /api/v1/members", "").await.status != status {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    bounded(asking).await;
}

#[tokio::test]
async fn a_key_works_once_it_is_in_the_file_and_its_streams_end_once_it_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut keys) = (folder.path().join("keys"), ApiKeys::new());
    let site = Site::with(|api, _| api.keys = Some(path.clone())).await;
    let [gone, kept] = [("gone", 1), ("kept", 2)].map(|(client, seed)| {
        keys.issue(
            site.ca.realm().clone(),
            Grant::new(client).unwrap().admin(),
            SystemTime::now(),
            None,
            [seed; 32],
        )
        .unwrap()
    });
    site.call(&gone, "GET /api/v1/members", "").await.is_problem(
        401,
        "invalid_token",
        "unknown or revoked",
    );
    // The file is encoded as PowerShell would save it.
    let saved = format!("\u{feff}{}", keys.render().replace('\n', "\r\n"));
    fs::write(&path, Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    until_status(&site, &gone, 200).await;

    let ticket = site.call(&gone, "POST /api/v1/tickets", "").await.json["ticket"]
        .as_str()
        .unwrap()
        .to_owned();
    let (mut ending, mut lasting) =
        (site.stream("", &format!("?ticket={ticket}")).await, site.stream(&kept, "?topic=t").await);
    let mut events =
        site.client_with(Options::new().token(&gone)).await.subscribe("t").await.unwrap();
    keys.revoke("gone");
    fs::write(&path, keys.render()).unwrap();
    while ending.block().await.is_some() {}
    assert!(bounded(events.recv()).await.is_none());
    assert_eq!(events.error().unwrap().code(), "invalid_token");
    site.call("", &format!("GET /api/v1/events/stream?ticket={ticket}"), "").await.is_problem(
        401,
        "invalid_token",
        "revoked",
    );
    site.publish("t", 1).await;
    lasting.expect([1]).await;
}

#[tokio::test]
async fn an_outside_issuers_keys_rotate_even_while_another_file_is_broken() {
    let (folder, encode) =
        (tempfile::tempdir().unwrap(), |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes));
    let [(old_jwks, old), (new_jwks, new)] = [1, 2].map(|seed| {
        let key = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap();
        let claims = json!({ "iss": "idp", "aud": "mesh", "sub": "u", "exp": 4_000_000_000_u64, "scope": "subscribe:t" });
        let signed = format!("{}.{}", encode(br#"{"alg":"EdDSA"}"#), encode(claims.to_string().as_bytes()));
        let jwks = json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key().as_ref()) }] });
        (jwks.to_string(), format!("{signed}.{}", encode(key.sign(signed.as_bytes()).as_ref())))
    });
    let (jwks, keys) = (folder.path().join("jwks.json"), folder.path().join("keys"));
    fs::write(&jwks, old_jwks).unwrap();
    let site = Site::with(|api, _| {
        (api.issuers, api.keys) =
            (vec![IssuerConfig::new("idp", "mesh", &jwks)], Some(keys.clone()));
    })
    .await;
    let mut stream = site.stream(&old, "?topic=t").await;
    site.subscribe(&old, "u").await.is_problem(403, "forbidden", "subscribe");
    site.subscribe(&new, "t").await.is_problem(401, "invalid_token", "issuer");
    fs::write(keys, "nonsense").unwrap();
    fs::write(jwks, new_jwks).unwrap();
    while stream.block().await.is_some() {}
    assert_eq!(site.subscribe(&new, "t").await.status, 201);
}

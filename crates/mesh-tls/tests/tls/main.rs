//! Tests of `mesh-tls` through its public API. `mesh-identity` tests whole handshakes.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::Path;

use mesh_tls::{CertificateFiles, PemText, client_config, client_config_with_certificate};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rcgen::{CertificateParams, DnType, KeyPair, SanType};

const OURS: [&str; 3] = ["cert.pem", "key.pem", "ca.pem"];
const CLIENT: &str = "spiffe://com.acme/client/meter";

/// Writes a self-signed certificate, its key, and itself as the root, under the three `names`.
fn write(dir: &Path, names: [&str; 3], uri: &str, unit: &str) {
    let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
    params.subject_alt_names = vec![SanType::URI(uri.try_into().unwrap())];
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    let cert = params.self_signed(&key).unwrap().pem();
    for (name, text) in names.into_iter().zip([&cert, &key.serialize_pem(), &cert]) {
        fs::write(dir.join(name), text).unwrap();
    }
}

fn presenting(uri: &str, unit: &str) -> Result<(), String> {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), OURS, uri, unit);
    let config = client_config_with_certificate(dir.path(), None).map_err(|e| e.to_string())?;
    assert!(config.client_auth_cert_resolver.has_certs());
    Ok(())
}

#[test]
fn each_issuers_file_names_are_found_and_watched() {
    for names in [
        OURS,
        ["tls.crt", "tls.key", "ca.crt"],
        ["svid.pem", "svid_key.pem", "svid_bundle.pem"],
        ["site.crt", "site.key", "root_ca.crt"],
    ] {
        let folder = tempfile::tempdir().unwrap();
        let dir = folder.path();
        write(dir, names, CLIENT, "admin");
        let files = CertificateFiles::read(dir, "").unwrap();
        assert_eq!(files.certified_key().unwrap().cert, files.roots.certificates().unwrap());
        assert_eq!(CertificateFiles::certificate_path(dir), dir.join(names[0]));
        let watched = CertificateFiles::candidate_paths(dir);
        assert!(names.iter().all(|name| watched.contains(&dir.join(name))));
    }
}

#[test]
fn a_missing_ca_or_a_foreign_key_is_named_and_the_key_is_never_shown() {
    let dir = tempfile::tempdir().unwrap();
    let error = client_config(&dir.path().join("ca.pem")).unwrap_err().to_string();
    assert!(error.ends_with("ca.pem\" does not exist; give the ca.pem of the node's realm"));

    write(dir.path(), OURS, CLIENT, "admin");
    fs::write(dir.path().join("key.pem"), KeyPair::generate().unwrap().serialize_pem()).unwrap();
    let files = CertificateFiles::read(dir.path(), "").unwrap();
    assert!(files.certified_key().unwrap_err().to_string().contains("key.pem\" does not match"));
    assert!(!format!("{files:?}").contains("BEGIN"));
}

#[test]
fn only_a_well_formed_client_certificate_is_presented() {
    assert_eq!(presenting(CLIENT, "publish=meters.**"), Ok(()));
    assert_eq!(presenting(&format!("{CLIENT}/tenant/t1"), "sales"), Ok(()));
    for (uri, unit, words) in [
        ("spiffe://com.acme/node/a", "admin", "is not a client's"),
        ("spiffe://com.acme/client/-", "admin", "has a malformed URI SAN"),
        (CLIENT, "call=a..b", "grants the invalid pattern \"a..b\""),
    ] {
        let error = presenting(uri, unit).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pem_reads_the_same_however_it_was_saved(
        ending in prop::sample::select(vec!["\n", "\r\n", "\r", " \t\n"]),
        mark: bool,
        utf16: bool,
    ) {
        let block = "-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----\n";
        let file = format!("{}{}", if mark { "\u{feff}" } else { "" }, block.replace('\n', ending));
        let joined = file.repeat(2);
        let bytes: Vec<u8> = match utf16 {
            true => joined.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            false => joined.into_bytes(),
        };
        let certificates = PemText::new("it", &bytes).unwrap().certificates().unwrap();
        prop_assert_eq!(certificates, vec![vec![1, 2, 3].into(); 2]);
    }
}

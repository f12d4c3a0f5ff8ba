use std::time::{Duration, SystemTime};

use rustls_pki_types::CertificateDer;

use crate::support::{Site, at, authority, fails, fixture, node, outsider};

const YEAR_2100: u64 = 4_102_444_800;
const YEAR_2120: u64 = 4_733_510_400;

#[test]
fn a_certificate_is_admitted_until_the_instant_it_expires() {
    let a = node(&authority("com.acme"), "a");
    let end = a.claims().expires();
    assert_eq!(a.admit(&a.chain(), end - Duration::from_millis(1)).as_ref(), Ok(a.claims()));
    fails(a.admit(&a.chain(), end), &["certificate of \"a\" expired at"]);
    fails(a.admit(&a.chain(), end + Duration::from_secs(1)), &["certificate of \"a\" expired at"]);
}

#[test]
fn every_root_in_the_file_is_trusted_but_only_for_this_realm() {
    let (site, second) = (Site::new(&["a"]), Site::new(&["b"]));
    let (b, now) = (second.load("b").unwrap(), SystemTime::now());
    fails(
        site.load("a").unwrap().admit(&b.chain(), now),
        &["not signed by a CA that realm com.acme"],
    );

    let outside = String::from_utf8(fixture("root.pem")).unwrap();
    site.write(
        "a/ca.pem",
        [second.read("b/ca.pem"), outside, site.read("a/ca.pem")].join("\u{feff}"),
    );
    let a = site.load("a").unwrap();
    assert_eq!(a.admit(&b.chain(), now).as_ref(), Ok(b.claims()));
    fails(a.admit(&outsider("rsa").chain(), now), &["is for realm org.outside, not com.acme"]);
}

#[test]
fn one_cas_revocation_list_leaves_the_other_roots_alone() {
    let (site, second) = (Site::new(&["a", "b"]), Site::new(&["b"]));
    site.ca.revoke(&"b".parse().unwrap()).unwrap();
    site.write("a/crl.pem", site.read("ca/crl.pem"));
    site.write("a/ca.pem", site.read("a/ca.pem") + &second.read("b/ca.pem"));
    let (a, now) = (site.load("a").unwrap(), SystemTime::now());
    assert!(a.admit(&second.load("b").unwrap().chain(), now).is_ok());
    fails(a.admit(&site.load("b").unwrap().chain(), now), &["revoked"]);
}

#[test]
fn the_claims_that_an_outside_ca_wrote_are_read() {
    let (rsa, ed25519) = (outsider("rsa"), outsider("ed25519"));
    assert_eq!(rsa.claims().name().as_str(), "rsa");
    let claims = rsa.admit(&ed25519.chain(), SystemTime::now()).unwrap();
    assert_eq!(claims.tenant().unwrap().as_str(), "t1");
    assert_eq!(claims.roles(), ["a", "b"]);
    assert_eq!(claims.capabilities(), ["gpu"]);
    assert_eq!(claims.subnet(), Some("eu/1"));
}

#[test]
fn a_certificate_ends_with_its_intermediate_or_its_root() {
    for (kind, end, date) in
        [("ed25519", YEAR_2100, "2100-01-01"), ("rsa", YEAR_2120, "2120-01-01")]
    {
        let node = outsider(kind);
        assert_eq!(node.claims().expires(), at(end));
        fails(node.admit(&node.chain(), at(end + 1)), &["the CA that signed", date]);
    }
}

#[test]
fn revoking_an_intermediate_refuses_all_below_it() {
    let site = Site::new(&[]);
    site.write("cert.pem", fixture("rsa.pem"));
    site.write("key.pem", fixture("rsa.key"));
    site.write("ca.pem", fixture("root.pem"));
    site.write("crl.pem", fixture("middle-revoked.pem"));
    let (node, now) = (site.load("").unwrap(), SystemTime::now());
    fails(node.admit(&outsider("ed25519").chain(), now), &["revoked"]);
    assert!(node.admit(&outsider("p384").chain(), now).is_ok());
}

#[test]
fn no_damaged_certificate_is_admitted() {
    let (a, now) = (node(&authority("com.acme"), "a"), SystemTime::now());
    let good = a.chain()[0].to_vec();
    let refused =
        |der: Vec<u8>| fails(a.admit(&[CertificateDer::from(der)], now), &["certificate"]);
    for index in 0..good.len() {
        let mut changed = good.clone();
        changed[index] ^= 1 << (index % 8);
        refused(changed);
        refused(good[..index].to_vec());
    }
    refused([&good[..], &[0]].concat());
    fails(a.admit(&[], now), &["is missing"]);
    fails(a.admit(&vec![a.chain()[0].clone(); 9], now), &["too long"]);
}

use std::fs;
use std::time::SystemTime;

use mesh_identity::Identity;
use mesh_rt::read_text;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair, SanType};

use crate::support::{DAY, Site, expired, fails, fixture, request};

#[test]
fn a_missing_folder_or_file_is_named() {
    let site = Site::new(&["a"]);
    fails(site.load("b"), &["b\" does not exist", "mesh ca issue"]);
    fails(site.load("a/cert.pem"), &["is a file, not a folder"]);
    fs::remove_file(site.path("a/token.pub.pem")).unwrap();
    assert_eq!(site.load("a").unwrap().token_key(), None);
    for file in ["ca.pem", "key.pem", "cert.pem"] {
        fs::remove_file(site.path("a").join(file)).unwrap();
        fails(site.load("a"), &[&format!("{file}\" does not exist"), "mesh ca issue"]);
    }
}

#[test]
fn a_file_that_is_not_pem_is_named() {
    let site = Site::new(&["a", "b"]);
    site.ca.revoke(&"b".parse().unwrap()).unwrap();
    site.write("a/crl.pem", site.read("ca/crl.pem"));
    for file in ["a/cert.pem", "a/key.pem", "a/ca.pem", "a/token.pub.pem", "a/crl.pem"] {
        let good = site.read(file);
        let hollow =
            [good.lines().next().unwrap(), "AAAA", good.lines().last().unwrap()].join("\n");
        for (contents, words) in [
            (&b""[..], "-----BEGIN"),
            (b"hello", "-----BEGIN"),
            (b"\x30\x82\x01\xff", "is not text"),
            (&good.as_bytes()[..100], "cut off"),
            (hollow.as_bytes(), "; "),
        ] {
            site.write(file, contents);
            fails(site.load("a"), &[&file[2..], words]);
        }
        site.write(file, good);
    }
    site.write("a/key.pem", site.read("a/key.pem").replace("PRIVATE", "ENCRYPTED PRIVATE"));
    fails(site.load("a"), &["key.pem\" is encrypted", "openssl pkey"]);
}

#[test]
fn files_that_do_not_belong_together_are_named() {
    let (site, other) = (Site::new(&["a", "b", "c"]), Site::new(&["x"]));
    site.write("a/key.pem", site.read("b/key.pem"));
    fails(site.load("a"), &["key.pem\" does not match", "cert.pem"]);
    site.write("b/ca.pem", other.read("x/ca.pem"));
    fails(site.load("b"), &["cert.pem\" is not signed by a CA in", "ca.pem"]);
    other.ca.revoke(&"x".parse().unwrap()).unwrap();
    site.write("c/crl.pem", other.read("ca/crl.pem"));
    fails(site.load("c"), &["crl.pem\" is not signed by a CA"]);
}

#[cfg(unix)]
#[test]
fn a_dangling_link_to_a_revocation_list_is_an_error() {
    let site = Site::new(&["a"]);
    std::os::unix::fs::symlink(site.path("gone"), site.path("a/crl.pem")).unwrap();
    fails(site.load("a"), &["cannot read", "crl.pem"]);
}

#[test]
fn a_certificate_outside_its_time_is_refused_with_the_date() {
    let site = Site::new(&[]);
    site.ca.issue(&expired("a")).unwrap().write(site.path("a")).unwrap();
    fails(site.load("a"), &["cert.pem", "expired at 2000-01-02T00:00:00Z", "issue a new one"]);
    let early = request("b").valid_from(SystemTime::now() + DAY);
    site.ca.issue(&early).unwrap().write(site.path("b")).unwrap();
    fails(site.load("b"), &["cert.pem", "is not valid until 2", "clocks"]);
}

#[test]
fn a_certificate_that_is_not_a_nodes_is_refused() {
    const GOOD: &str = "spiffe://com.acme/node/a";
    let site = Site::new(&[]);
    let roots = site.read("ca/ca.pem");
    let ca_key = KeyPair::from_pem(&site.read("ca/ca.key.pem")).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&roots, ca_key).unwrap();
    let load = |uris: &[&str], change: &dyn Fn(&mut CertificateParams)| {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
        params.subject_alt_names =
            uris.iter().map(|&uri| SanType::URI(uri.try_into().unwrap())).collect();
        change(&mut params);
        let cert = params.signed_by(&key, &issuer).unwrap();
        Identity::from_pem(cert.pem(), key.serialize_pem(), &roots)
    };
    let units = |first: &'static str, second: &'static str| {
        load(&[GOOD], &|params| {
            params.distinguished_name.push(DnType::OrganizationalUnitName, first);
            params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 11]), second);
        })
    };

    load(&[GOOD], &|_| ()).unwrap();
    fails(load(&[], &|_| ()), &["no URI SAN", "spiffe://REALM/node/NAME"]);
    fails(load(&[GOOD, GOOD], &|_| ()), &["2 URI SANs"]);
    for uri in [
        "https://com.acme/node/a",
        "spiffe://com.acme",
        "spiffe://com.acme/node/a/",
        "spiffe://com.acme/node/a/tenant/",
        "spiffe://com.acme/node/a/tenant/t/more",
        "spiffe://com.acme:1/node/a",
        "spiffe://com.acme/node/a\n",
        "macula://com.acme/a/tenant/t",
    ] {
        fails(load(&[uri], &|_| ()), &["malformed URI SAN"]);
    }
    fails(units("subnet=a", "subnet=b"), &["several subnets"]);
    fails(units("Sales", "role=a b"), &["invalid role"]);
    let server_only = |params: &mut CertificateParams| {
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    };
    fails(load(&[GOOD], &server_only), &["clientAuth"]);
    let ca = |params: &mut CertificateParams| {
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    };
    fails(load(&[GOOD], &ca), &["CA:FALSE"]);

    let wide = load(&[GOOD], &|params| {
        let unit = rcgen::DnValue::BmpString("subnet=eu".try_into().unwrap());
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    });
    assert_eq!(wide.unwrap().claims().subnet(), Some("eu"));
}

/// `text` as various editors and shells would save it.
fn spellings(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', " \t\r\n");
    let marked = format!("\u{feff}{windows}");
    let mut all = vec![text.replace('\n', "\r").into_bytes(), text.trim_end().into()];
    for text in [windows, marked] {
        all.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        all.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        all.push(text.into_bytes());
    }
    all
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let site = Site::new(&["a"]);
    let clean = site.load("a").unwrap();
    for file in ["a/cert.pem", "a/key.pem", "a/ca.pem", "a/token.pub.pem"] {
        for spelling in spellings(&site.read(file)) {
            site.write(file, spelling);
            let loaded = site.load("a").unwrap();
            assert_eq!((loaded.claims(), loaded.token_key()), (clean.claims(), clean.token_key()));
            assert_eq!(loaded.derive_secret("p"), clean.derive_secret("p"));
        }
    }
    let text = "a:\n\n  b: größe 🦀\n";
    for spelling in spellings(text) {
        site.write("text", spelling);
        assert_eq!(read_text(site.path("text")).unwrap(), text);
    }
}

#[test]
fn a_huge_file_or_a_folder_is_not_read_as_text() {
    let site = Site::new(&[]);
    fs::File::create(site.path("huge")).unwrap().set_len((16 << 20) + 1).unwrap();
    fails(read_text(site.path("huge")), &["16 MiB"]);
    fails(read_text(site.path("ca")), &["cannot read"]);
    fails(read_text(site.path("two\nlines")), &["two\\nlines\" does not exist"]);
}

#[test]
fn an_intermediate_that_was_left_out_is_hinted_at() {
    let chain = String::from_utf8(fixture("ed25519.pem")).unwrap();
    let leaf = &chain[..chain.rfind("-----BEGIN").unwrap()];
    fails(Identity::from_pem(leaf, fixture("ed25519.key"), fixture("root.pem")), &["intermediate"]);
}

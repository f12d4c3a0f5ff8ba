use std::fs;

use mesh_identity::{KeyPin, SigningRequest, tls};
use mesh_rt::FileWatch;

use crate::support::{Site, admits, fails, node, refreshed, request};
use crate::tls::connect;

#[test]
fn a_change_is_reported_once_after_it_has_stood_still() {
    let site = Site::new(&[]);
    let mut watch = FileWatch::new([site.path("file")]);
    assert!(!watch.poll());
    for text in ["h", "half", "half and more"] {
        site.write("file", text);
        assert!(!watch.poll());
    }
    assert_eq!([watch.poll(), watch.poll()], [true, false]);
    fs::remove_file(site.path("file")).unwrap();
    assert_eq!([watch.poll(), watch.poll(), watch.poll()], [false, true, false]);
}

#[cfg(unix)]
#[test]
fn a_secret_that_kubernetes_swaps_is_followed_by_tls_and_the_notary() {
    use std::os::unix::fs::symlink;
    let site = Site::new(&["b"]);
    let (_, next) = (
        site.issue(&request("a"), "v1"),
        site.issue(&request("a").host("new.example").role("r"), "v2"),
    );
    fs::create_dir(site.path("a")).unwrap();
    symlink("../v1", site.path("a/..data")).unwrap();
    for (name, target) in [("tls.crt", "cert.pem"), ("tls.key", "key.pem"), ("ca.crt", "ca.pem")] {
        symlink(format!("..data/{target}"), site.path("a").join(name)).unwrap();
    }
    let (a, b) = (site.load("a").unwrap(), site.load("b").unwrap());
    let (server, notary) = (tls::api_server_config(std::slice::from_ref(&a)).unwrap(), a.notary());
    let client = mesh_tls::client_config(&site.path("ca/ca.pem")).unwrap();
    fails(connect(&client, &server, "new.example"), &["not valid for name"]);

    symlink("../v2", site.path("a/..new")).unwrap();
    fs::rename(site.path("a/..new"), site.path("a/..data")).unwrap();
    refreshed(&a).unwrap();
    assert_eq!((a.generation(), a.chain(), a.renewal_due()), (1, next.chain(), None));
    connect(&client, &server, "new.example").unwrap();
    assert_eq!(b.claims_of(&notary.credential()).unwrap().roles(), ["r"]);
    assert!(b.notary().verify(
        a.claims().id(),
        &notary.credential(),
        "p",
        b"m",
        &notary.sign("p", b"m")
    ));
}

#[test]
fn the_file_names_of_other_issuers_are_read() {
    for names in [
        ["svid.pem", "svid_key.pem", "svid_bundle.pem"],
        ["site.crt", "site.key", "root.crt"],
        ["cert.pem", "key.pem", "root_ca.crt"],
    ] {
        let site = Site::new(&["a"]);
        for (from, to) in ["a/cert.pem", "a/key.pem", "a/ca.pem"].into_iter().zip(names) {
            site.copy(from, to);
        }
        assert_eq!(site.load("").unwrap().chain(), site.load("a").unwrap().chain());
    }
}

#[test]
fn files_that_cannot_be_used_are_reported_once_and_the_old_stay() {
    let site = Site::new(&["a", "b"]);
    let (a, next) = (site.load("a").unwrap(), site.issue(&request("a"), "next"));
    site.issue(&request("a").tenant("t".parse().unwrap()), "tenant");
    let before = a.chain();
    for (folder, words) in [("b", "is for \"b\" in realm"), ("tenant", "of tenant t")] {
        site.copy(&format!("{folder}/cert.pem"), "a/cert.pem");
        site.copy(&format!("{folder}/key.pem"), "a/key.pem");
        fails(a.reload(), &[words, "needs a restart"]);
    }
    site.copy("next/cert.pem", "a/cert.pem");
    fails(refreshed(&a), &["key.pem\" does not match"]);
    assert_eq!((a.generation(), a.chain()), (0, before));
    site.copy("next/key.pem", "a/key.pem");
    refreshed(&a).unwrap();
    assert_eq!(a.chain(), next.chain());
}

#[test]
fn a_remembered_credential_does_not_outlive_its_revocation() {
    let site = Site::new(&["a", "b"]);
    let (a, b) = (site.load("a").unwrap(), site.load("b").unwrap());
    assert_eq!(a.claims_of(&b.notary().credential()).as_ref(), Some(b.claims()));
    site.ca.revoke(b.claims().name()).unwrap();
    site.copy("ca/crl.pem", "a/crl.pem");
    a.reload().unwrap();
    assert_eq!(a.claims_of(&b.notary().credential()), None);
}

#[test]
fn a_proof_holds_only_for_its_connection() {
    let site = Site::new(&[]);
    let (a, b) = (node(&site.ca, "a"), node(&site.ca, "b"));
    assert_eq!(a.verify_certificate_proof(&b.prove_certificate(b"one"), b"one"), Ok(b.chain()));
    fails(a.verify_certificate_proof(&b.prove_certificate(b"one"), b"two"), &["without proof"]);
    fails(a.verify_certificate_proof(b"\xff", b"one"), &["without proof"]);
}

#[test]
fn pins_bind_gateways_only_and_outlast_a_reload() {
    let site = Site::new(&["a"]);
    let [pinned, other] =
        ["one", "two"].map(|folder| site.issue(&request("gw").role("gateway"), folder));
    let (a, pin) = (site.load("a").unwrap(), KeyPin::of_file(site.path("one")).unwrap());
    admits(&a, &other).unwrap();
    a.pin_gateways([pin.to_string().parse().unwrap()]).unwrap();
    a.reload().unwrap();
    admits(&a, &pinned).unwrap();
    admits(&a, &node(&site.ca, "member")).unwrap();
    fails(
        admits(&a, &other),
        &["not pinned", &KeyPin::of_file(site.path("two/cert.pem")).unwrap().to_string()],
    );
    fails("sha256:12".parse::<KeyPin>(), &["invalid pin"]);
}

#[test]
fn a_signing_request_must_be_signed_by_its_key() {
    let site = Site::new(&[]);
    SigningRequest::create(&"a".parse().unwrap(), site.path("a")).unwrap();
    let key = SigningRequest::read(site.path("a/request.pem")).unwrap();
    site.ca.issue_for(&request("a"), &key).unwrap().write(site.path("a")).unwrap();
    site.load("a").unwrap();

    let mut der = pem::parse(site.read("a/request.pem")).unwrap().into_contents();
    *der.last_mut().unwrap() ^= 1;
    site.write("bad", pem::encode(&pem::Pem::new("CERTIFICATE REQUEST", der)));
    fails(SigningRequest::read(site.path("bad")), &["is damaged"]);
}

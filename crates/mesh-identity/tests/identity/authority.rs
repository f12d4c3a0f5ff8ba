use std::fs;
use std::time::{Duration, SystemTime};

use mesh_identity::Authority;
use mesh_wire::NodeId;

use crate::support::{DAY, Site, authority, fails, node, request};

#[test]
fn a_certificate_carries_every_claim_of_its_request() {
    let ca = authority("com.acme");
    let request = request("n1").tenant("t1".parse().unwrap()).subnet("eu/plant-4");
    let request = request.role("relay").role("gateway").role("relay");
    let issued = ca.issue(&request.capability("lidar").capability("gpu:a100")).unwrap();
    let claims =
        node(&ca, "b").admit(&issued.identity().unwrap().chain(), SystemTime::now()).unwrap();
    assert_eq!((claims.realm().as_str(), claims.name().as_str()), ("com.acme", "n1"));
    assert_eq!(claims.id(), NodeId::new(ca.realm(), claims.name()));
    assert_eq!(claims.tenant().unwrap().as_str(), "t1");
    assert_eq!(claims.roles(), ["gateway", "relay"]);
    assert_eq!(claims.capabilities(), ["gpu:a100", "lidar"]);
    assert_eq!(claims.subnet(), Some("eu/plant-4"));
    assert_eq!(claims.expires(), issued.expires());
}

#[test]
fn by_default_a_node_is_a_plain_member_for_thirty_days_and_a_little_before() {
    let (before, a) = (SystemTime::now(), node(&authority("com.acme"), "a"));
    let claims = a.claims();
    assert!(claims.roles().is_empty() && claims.capabilities().is_empty());
    assert_eq!((claims.tenant(), claims.subnet()), (None, None));
    let start = claims.expires() - 30 * DAY;
    assert!((before - Duration::from_secs(1)..=SystemTime::now()).contains(&start));
    assert!(a.admit(&a.chain(), start - Duration::from_secs(300)).is_ok());
    assert!(a.admit(&a.chain(), start - Duration::from_secs(301)).is_err());
}

#[test]
fn the_largest_request_gives_a_certificate_that_is_admitted() {
    let ca = authority(&"r".repeat(253));
    let mut request = request(&"n".repeat(128)).tenant("t".repeat(128).parse().unwrap());
    for n in 0..32 {
        let host = format!("{n:a>61}.{0}.{0}.{0}", "h".repeat(63));
        request = request.role(&format!("{n:059}")).capability(&format!("{n:060}")).host(&host);
    }
    let big = ca.issue(&request.subnet(&"s".repeat(57))).unwrap().identity().unwrap();
    let (notary, id) = (big.notary(), big.claims().id());
    assert!(notary.verify(id, &notary.credential(), "p", b"m", &notary.sign("p", b"m")));
}

#[test]
fn a_bad_request_is_refused_and_leaves_no_trace() {
    let (site, a) = (Site::new(&[]), || request("a"));
    let before = site.snapshot();
    for (request, words) in [
        (a().role(""), "invalid role \"\""),
        (a().role("a,OU=role=admin"), "invalid role"),
        (a().role(&"r".repeat(60)), "at most 59 bytes"),
        (a().capability("gpu\n"), "invalid capability \"gpu\\n\""),
        (a().subnet("eu//1"), "invalid subnet"),
        (a().subnet("../eu"), "invalid subnet"),
        (a().host("node:8443"), "no scheme or port"),
        (a().host("bücher.example"), "invalid host"),
        (a().host(""), "invalid host"),
        (a().ttl(Duration::ZERO), "under a second"),
        (a().ttl(4000 * DAY), "outlive its CA"),
        (a().ttl(Duration::MAX), "outlive its CA"),
        ((0..65).fold(a(), |r, n| r.role(&n.to_string())), "at most 64"),
        ((0..33).fold(a(), |r, n| r.host(&format!("h{n}"))), "at most 32"),
    ] {
        fails(site.ca.issue(&request), &[words]);
    }
    assert_eq!(site.snapshot(), before);
}

#[test]
fn a_reopened_authority_is_the_same_one() {
    let site = Site::new(&["a"]);
    let (again, a) = (Authority::open(site.path("ca")).unwrap(), site.load("a").unwrap());
    let b = node(&again, "b");
    assert_eq!(again.realm(), site.ca.realm());
    assert_eq!(again.token_signing_key(), site.ca.token_signing_key());
    assert!(a.admit(&b.chain(), SystemTime::now()).is_ok());

    let token_key = rcgen::KeyPair::try_from(again.token_signing_key()).unwrap();
    assert_eq!(a.token_key(), Some(token_key.public_key_raw().to_vec()));
    assert_eq!(b.token_key(), a.token_key());
    assert_ne!(site.read("ca/token.key.pem"), site.read("ca/ca.key.pem"));
}

#[test]
fn opening_says_what_is_wrong_with_the_folder() {
    let site = Site::new(&["a"]);
    fails(Authority::open(site.path("none")), &["none\" does not exist", "mesh ca init"]);
    fails(Authority::open(site.path("a")), &["ca.key.pem\" does not exist"]);
    site.write("ca/ca.key.pem", site.read("a/key.pem"));
    fails(Authority::open(site.path("ca")), &["ca.key.pem\" does not match", "ca.pem"]);
}

#[test]
fn a_key_in_the_roots_file_is_not_handed_to_nodes() {
    let site = Site::new(&[]);
    let roots = site.read("ca/ca.pem");
    site.write("ca/ca.pem", site.read("ca/ca.key.pem") + &roots);
    let ca = Authority::open(site.path("ca")).unwrap();
    ca.issue(&request("a")).unwrap().write(site.path("a")).unwrap();
    assert_eq!(site.read("a/ca.pem"), roots);
}

#[cfg(unix)]
#[test]
fn private_keys_are_for_their_owner_only() {
    use std::os::unix::fs::PermissionsExt;
    let site = Site::new(&["a"]);
    for key in ["ca/ca.key.pem", "ca/token.key.pem", "a/key.pem"] {
        assert_eq!(fs::metadata(site.path(key)).unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_refused_write_changes_nothing() {
    let site = Site::new(&["a"]);
    let issued = site.ca.issue(&request("b")).unwrap();
    fs::create_dir(site.path("half")).unwrap();
    site.write("half/cert.pem", "precious");
    #[cfg(unix)]
    std::os::unix::fs::symlink(site.path("elsewhere"), site.path("key.pem")).unwrap();
    let before = site.snapshot();

    fails(issued.write(site.path("a")), &["key.pem\" already exists"]);
    fails(issued.write(site.path("half")), &["cert.pem\" already exists"]);
    fails(issued.write(site.path("ca")), &["already exists"]);
    fails(issued.write(site.path("half/cert.pem")), &["cannot create"]);
    fails(issued.write(site.path("half/cert.pem/below")), &["cannot create"]);
    fails(issued.write(site.path("new/deep").join("x".repeat(300))), &["cannot create"]);
    #[cfg(unix)]
    fails(issued.write(site.path("")), &["key.pem\" already exists"]);
    fails(Authority::init(site.ca.realm(), site.path("ca")), &["already exists"]);
    assert_eq!(site.snapshot(), before);
}

#[test]
fn a_folder_may_be_new_or_already_there() {
    let site = Site::new(&[]);
    fs::create_dir(site.path("there")).unwrap();
    for name in ["there", "new/and/deep/"] {
        site.ca.issue(&request("a")).unwrap().write(site.path(name)).unwrap();
        assert_eq!(fs::read_dir(site.path(name)).unwrap().count(), 4);
        site.load(name).unwrap();
    }
}

#[test]
fn revoking_refuses_every_earlier_certificate_of_a_name_and_no_other() {
    let site = Site::new(&["a", "b", "c"]);
    let (first, second) = (site.load("b").unwrap(), node(&site.ca, "b"));
    site.ca.revoke(&"c".parse().unwrap()).unwrap();
    let older = site.read("ca/crl.pem");
    let reopened = Authority::open(site.path("ca")).unwrap();
    assert_eq!(reopened.revoke(&"b".parse().unwrap()).unwrap(), 2);
    site.write("a/crl.pem", older + &site.read("ca/crl.pem"));

    let (a, now) = (site.load("a").unwrap(), SystemTime::now());
    for revoked in [first, second, site.load("c").unwrap()] {
        fails(a.admit(&revoked.chain(), now), &["has been revoked"]);
        let (notary, id) = (revoked.notary(), revoked.claims().id());
        assert!(!a.notary().verify(id, &notary.credential(), "p", b"m", &notary.sign("p", b"m")));
    }
    assert!(a.admit(&node(&site.ca, "b").chain(), SystemTime::now()).is_ok());
    site.write("b/crl.pem", site.read("ca/crl.pem"));
    fails(site.load("b"), &["cert.pem", "has been revoked"]);
}

#[test]
fn revoking_needs_a_name_on_record() {
    let (site, name) = (Site::new(&["a"]), "typo".parse().unwrap());
    let before = site.snapshot();
    fails(site.ca.revoke(&name), &["no certificate to \"typo\""]);
    assert_eq!(site.snapshot(), before);
    fails(authority("com.acme").revoke(&name), &["in memory"]);
}

#[test]
fn authorities_that_share_a_folder_lose_no_serial() {
    let site = Site::new(&[]);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            let ca = Authority::open(site.path("ca")).unwrap();
            scope.spawn(move || (0..5).for_each(|_| drop(node(&ca, "a"))));
        }
    });
    assert_eq!(site.ca.revoke(&"a".parse().unwrap()).unwrap(), 20);
}

#[test]
fn the_record_has_a_fixed_format_and_keeps_what_later_releases_add() {
    const RECORD: &str = r#"{
  "version": 1,
  "crl_number": 7,
  "issued": [
    {
      "name": "a",
      "serial": "400102030405060708090A0B0C0D0E0F",
      "expires": 4000000000,
      "revoked": 1700000000,
      "reason": "lost"
    }
  ],
  "owner": "ops"
}
"#;
    let (site, a) = (Site::new(&[]), "a".parse().unwrap());
    site.write("ca/issued.json", RECORD);
    assert_eq!(site.ca.revoke(&a).unwrap(), 1);
    assert_eq!(site.read("ca/issued.json"), RECORD.replace(": 7,", ": 8,"));

    site.write("ca/issued.json", r#"{"version": 2}"#);
    fails(site.ca.revoke(&a), &["version 2", "upgrade"]);
    site.write("ca/issued.json", &RECORD[..40]);
    fails(site.ca.issue(&request("b")), &["issued.json\" is damaged", "backup"]);
    fs::remove_file(site.path("ca/issued.json")).unwrap();
    fails(site.ca.issue(&request("b")), &["issued.json\" does not exist"]);
}

#[test]
fn debug_output_shows_no_secret() {
    let ca = authority("com.acme");
    let issued = ca.issue(&request("a")).unwrap();
    assert_eq!(format!("{ca:?}"), r#"Authority { realm: "com.acme", .. }"#);
    assert_eq!(format!("{issued:?}"), r#"Issued { name: "a", .. }"#);
    let a = issued.identity().unwrap();
    assert_eq!(format!("{a:?}"), format!("Identity {{ claims: {:?}, .. }}", a.claims()));
}

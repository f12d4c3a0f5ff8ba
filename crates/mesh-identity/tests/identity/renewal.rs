use std::time::SystemTime;

use mesh_identity::{Identity, Renewer};

use crate::support::{DAY, Site, admits, chain, fails, node, request};

fn renewer(site: &Site, judge: &Identity, days: u32) -> Renewer {
    let (name, folder) = ("renewer".parse().unwrap(), site.path(&format!("renewer{days}")));
    site.ca.issue_intermediate(name, days * DAY).unwrap().write(&folder).unwrap();
    Renewer::open(folder, judge).unwrap()
}

/// Nine days of life, two of them left.
fn aged(site: &Site, name: &str) -> Identity {
    let request = request(name).tenant("t".parse().unwrap()).role("a").role("b").host("n.example");
    site.issue(&request.valid_from(SystemTime::now() - 7 * DAY).ttl(9 * DAY), name)
}

#[test]
fn a_renewal_changes_nothing_but_the_dates_and_the_issuer() {
    let site = Site::new(&["r"]);
    let (a, now) = (aged(&site, "a"), SystemTime::now());
    let (old, key, renewer) =
        (a.chain(), site.read("a/key.pem"), renewer(&site, &site.load("r").unwrap(), 90));
    assert!(a.renewal_due().unwrap() < now);
    a.install_renewal(renewer.renew(&old, now).unwrap().as_bytes()).unwrap();
    assert!(a.renewal_due().unwrap() > now + 5 * DAY);
    let new = a.chain();
    assert_eq!((site.load("a").unwrap().chain(), site.read("a/key.pem")), (new.clone(), key));

    let [old, new] =
        [&old, &new].map(|chain| x509_parser::parse_x509_certificate(&chain[0]).unwrap().1);
    assert_eq!((old.subject(), old.public_key()), (new.subject(), new.public_key()));
    assert_eq!(old.subject_alternative_name(), new.subject_alternative_name());
    let [before, after] = [old, new]
        .map(|it| it.validity().not_after.timestamp() - it.validity().not_before.timestamp());
    assert_eq!(before, after);
}

#[test]
fn revoking_at_the_root_catches_renewals_of_renewals_and_nobody_elses() {
    let site = Site::new(&["r"]);
    let (r, now) = (site.load("r").unwrap(), SystemTime::now());
    let (renewer, later) = (renewer(&site, &r, 90), now + 7 * DAY);
    let [a, b] = ["a", "b"].map(|name| {
        let once = chain(&renewer.renew(&aged(&site, name).chain(), now).unwrap());
        chain(&renewer.renew(&once, later).unwrap())
    });
    let revoke = |name: &str| {
        site.ca.revoke(&name.parse().unwrap()).unwrap();
        site.copy("ca/crl.pem", "r/crl.pem");
        r.reload().unwrap();
    };
    r.admit(&a, later).unwrap();
    revoke("a");
    fails(r.admit(&a, later), &["revoked"]);
    fails(renewer.renew(&a, later + 7 * DAY), &["revoked"]);
    r.admit(&b, later).unwrap();
    admits(&r, &node(&site.ca, "a")).unwrap();
    revoke("renewer");
    fails(r.admit(&b, later), &["revoked"]);
    fails(renewer.renew(&aged(&site, "c").chain(), now), &["intermediate CA", "revoked"]);
}

#[test]
fn what_should_not_be_renewed_is_declined_with_the_reason() {
    let (site, other) = (Site::new(&["r"]), Site::new(&["x"]));
    fails(Renewer::open(site.path("r"), &site.load("r").unwrap()), &["is not an intermediate"]);
    let (r, a, now) = (site.load("r").unwrap(), aged(&site, "a"), SystemTime::now());
    let (good, ending) = (renewer(&site, &r, 90), renewer(&site, &r, 1));
    fails(
        Renewer::open(site.path("renewer1"), &other.load("x").unwrap()),
        &["no root that the node trusts"],
    );
    fails(good.renew(&r.chain(), now), &["over half of its life"]);
    fails(good.renew(&a.chain(), now + 3 * DAY), &["expired"]);
    fails(ending.renew(&a.chain(), now), &["make a new intermediate"]);
    site.write("r/ca.pem", site.read("r/ca.pem") + &other.read("x/ca.pem"));
    r.reload().unwrap();
    fails(good.renew(&aged(&other, "a").chain(), now), &["another root"]);

    let anothers = good.renew(&aged(&site, "b").chain(), now).unwrap();
    let before = site.snapshot();
    fails(a.install_renewal(anothers.as_bytes()), &["does not match"]);
    fails(a.install_renewal(site.read("a/cert.pem").as_bytes()), &["lasts no longer"]);
    assert_eq!(site.snapshot(), before);
}

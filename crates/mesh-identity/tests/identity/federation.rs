use mesh_identity::{Authority, Identity, KeyPin};

use crate::support::{Site, admits, authority, fails, node, refreshed, request};

/// The gateways "gw" of `com.acme`, in the folder `a`, and of `org.b`, in `b`.
fn partners() -> (Site, Authority, [Identity; 2], [Identity; 2]) {
    let site = Site::new(&[]);
    let theirs = Authority::init(&"org.b".parse().unwrap(), site.path("ca-b")).unwrap();
    let gateway = request("gw").role("gateway");
    theirs.issue(&gateway).unwrap().write(site.path("b")).unwrap();
    site.copy("ca-b/ca.pem", "partner.pem");
    let (a, b) = (site.issue(&gateway, "a"), site.load("b").unwrap());
    let ends = [
        a.federated(theirs.realm(), &site.path("partner.pem")).unwrap(),
        b.federated(site.ca.realm(), &site.path("ca/ca.pem")).unwrap(),
    ];
    (site, theirs, [a, b], ends)
}

#[test]
fn both_sides_see_the_same_realm_and_names_and_nothing_else_opens() {
    let (site, theirs, [member, _], [a, b]) = partners();
    assert_eq!(admits(&a, &b).as_ref(), Ok(b.claims()));
    assert_eq!(admits(&b, &a).as_ref(), Ok(a.claims()));
    assert_eq!(a.claims().realm(), b.claims().realm());
    assert_eq!(
        [a.claims().name().as_str(), b.claims().name().as_str()],
        ["gw.com.acme.1", "gw.org.b.2"]
    );
    assert_eq!(b.claims().home(), theirs.realm());
    // A folder is named after it.
    assert_eq!(a.claims().realm().as_str(), "invalid.federation.e8926991cfddb38e20fab5aef96c1c5f");
    let (notary, id) = (b.notary(), b.claims().id());
    assert!(a.notary().verify(id, &notary.credential(), "p", b"m", &notary.sign("p", b"m")));

    fails(admits(&member, &b), &["is for realm org.b"]);
    fails(Authority::generate(a.claims().realm()), &["kept for federation"]);
    let gateway = |ca: &Authority, name: &str| {
        ca.issue(&request(name).role("gateway")).unwrap().identity().unwrap()
    };
    let long =
        [&site.ca, &theirs].map(|ca| admits(&a, &gateway(ca, &"n".repeat(128))).unwrap().id());
    assert_ne!(long[0], long[1]);
    let tenants = theirs.issue(&request("t").role("gateway").tenant("t".parse().unwrap())).unwrap();
    for stranger in [node(&theirs, "n"), node(&site.ca, "n"), tenants.identity().unwrap()] {
        fails(admits(&a, &stranger), &["is not a gateway of realm"]);
    }
    fails(
        admits(&a, &gateway(&authority("org.b"), "gw")),
        &["not signed by a CA that realm org.b"],
    );
    fails(admits(&a, &gateway(&authority("org.c"), "gw")), &["is between com.acme and org.b"]);
    fails(
        node(&site.ca, "n").federated(theirs.realm(), &site.path("partner.pem")),
        &["--role gateway"],
    );
    fails(member.federated(site.ca.realm(), &site.path("partner.pem")), &["another realm"]);
}

#[test]
fn a_partners_root_cannot_vouch_for_this_realm() {
    let (site, theirs, [member, _], _) = partners();
    let usurper = Site::new(&[]);
    let link = member.federated(theirs.realm(), &usurper.path("ca/ca.pem")).unwrap();
    admits(&link, &site.issue(&request("gw2").role("gateway"), "gw2")).unwrap();
    let forged = usurper.issue(&request("gw2").role("gateway"), "gw2");
    for judge in [&link, &member] {
        fails(admits(judge, &forged), &["not signed by a CA that realm com.acme"]);
    }
}

#[test]
fn it_follows_its_own_folder_the_partners_file_and_the_pins() {
    let (site, theirs, _, [a, b]) = partners();
    let next = site.issue(&request("gw").role("gateway"), "next");
    site.copy("next/cert.pem", "a/cert.pem");
    site.copy("next/key.pem", "a/key.pem");
    refreshed(&a).unwrap();
    assert_eq!(a.chain(), next.chain());

    a.pin_gateways([KeyPin::of_file(site.path("a")).unwrap()]).unwrap();
    fails(admits(&a, &b), &["not pinned"]);
    a.pin_gateways([KeyPin::of_file(site.path("b")).unwrap()]).unwrap();
    admits(&a, &b).unwrap();
    admits(&a, &next).unwrap();

    theirs.revoke(&"gw".parse().unwrap()).unwrap();
    site.write("partner.pem", site.read("ca-b/ca.pem") + &site.read("ca-b/crl.pem"));
    refreshed(&a).unwrap();
    fails(admits(&a, &b), &["revoked"]);
}

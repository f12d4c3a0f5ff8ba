use std::time::SystemTime;

use mesh_identity::{ClientRequest, tls};
use rustls::HandshakeKind;

use crate::support::{DAY, Site, at, chain, fails};
use crate::tls::connect;

fn meter() -> ClientRequest {
    ClientRequest::new("meter").unwrap()
}

#[test]
fn a_clients_certificate_carries_its_grants_and_is_no_nodes() {
    let (site, now) = (Site::new(&["a"]), SystemTime::now());
    let long = format!("größe=1.{}", "x".repeat(200));
    let [p, s, c, r] =
        ["m.7.**", &long, "c.*", "r"].map(|text| text.parse::<mesh_wire::Pattern>().unwrap());
    let request = meter()
        .tenant("t1".parse().unwrap())
        .publish(p.clone())
        .subscribe(s.clone())
        .call(c.clone())
        .register(r.clone());
    for (request, folder) in [(request, "meter"), (meter().admin(), "admin")] {
        site.ca.issue_client(&request).unwrap().write(site.path(folder)).unwrap();
    }
    let (a, presented) = (site.load("a").unwrap(), chain(&site.read("meter/cert.pem")));
    let claims = a.admit_client(&presented, now).unwrap();
    assert_eq!(
        (claims.id(), claims.tenant().unwrap().as_str(), claims.is_admin()),
        ("meter", "t1", false)
    );
    assert_eq!(
        [claims.publish(), claims.subscribe(), claims.call(), claims.register()],
        [[p.clone()], [s], [c], [r]]
    );
    assert!(a.admit_client(&chain(&site.read("admin/cert.pem")), now).unwrap().is_admin());

    fails(a.admit_client(&presented, claims.expires()), &["expired"]);
    fails(a.admit(&presented, now), &["is a client's"]);
    fails(site.load("meter"), &["is a client's"]);
    fails(a.admit_client(&a.chain(), now), &["is not a client's"]);
    fails(ClientRequest::new("a/tenant/b"), &["invalid client id"]);
    fails(
        site.ca.issue_client(&(0..65).fold(meter(), |all, _| all.publish(p.clone()))),
        &["at most 64"],
    );
}

#[test]
fn the_api_takes_a_good_certificate_or_none_and_checks_each_connection_anew() {
    let (site, other) = (Site::new(&["meter", "a"]), Site::new(&[]));
    site.ca.issue_client(&meter()).unwrap().write(site.path("good")).unwrap();
    site.ca
        .issue_client(&meter().valid_from(at(946_684_800)).ttl(DAY))
        .unwrap()
        .write(site.path("old"))
        .unwrap();
    other.ca.issue_client(&meter()).unwrap().write(site.path("foreign")).unwrap();
    let (a, roots) = (site.load("a").unwrap(), site.path("ca/ca.pem"));
    let server = tls::api_server_config(std::slice::from_ref(&a)).unwrap();
    let presenting =
        |folder| mesh_tls::client_config_with_certificate(&site.path(folder), Some(&roots));
    let good = presenting("good").unwrap();
    for _ in 0..2 {
        let [_, end] = connect(&good, &server, "localhost").unwrap();
        assert_eq!(end.handshake_kind(), Some(HandshakeKind::Full));
        assert_eq!(
            a.admit_client(end.peer_certificates().unwrap(), SystemTime::now()).unwrap().id(),
            "meter"
        );
    }
    let [_, end] =
        connect(&mesh_tls::client_config(&roots).unwrap(), &server, "localhost").unwrap();
    assert_eq!(end.peer_certificates(), None);
    fails(connect(&presenting("old").unwrap(), &server, "localhost"), &["server: ", "expired"]);
    fails(
        connect(&presenting("foreign").unwrap(), &server, "localhost"),
        &["server: ", "not signed"],
    );
    fails(presenting("a"), &["is not a client's"]);

    assert_eq!(site.ca.revoke_client(&"meter".parse().unwrap()).unwrap(), 2);
    site.copy("ca/crl.pem", "a/crl.pem");
    a.reload().unwrap();
    fails(connect(&good, &server, "localhost"), &["server: ", "revoked"]);
    crate::support::admits(&a, &site.load("meter").unwrap()).unwrap();
}

#[test]
fn a_client_finds_the_same_faults_in_its_certificate_as_a_node_would() {
    use rcgen::{CertificateParams, DnType, Issuer, KeyPair, SanType};

    let site = Site::new(&["a"]);
    let (a, folder) = (site.load("a").unwrap(), site.path("a"));
    let ca_key = KeyPair::from_pem(&site.read("ca/ca.key.pem")).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&site.read("ca/ca.pem"), ca_key).unwrap();
    let (good, long) = ("spiffe://com.acme/client/c", format!("call={}..", "x".repeat(300)));
    for (uris, unit, admitted) in [
        (&[good][..], "publish=a.*", true),
        (&["spiffe://com.acme/client/c/tenant/t"], "other=..", true),
        (&[], "admin", false),
        (&[good, good], "admin", false),
        (&["spiffe://com.acme/node/c"], "admin", false),
        (&["spiffe://com..acme/client/c"], "admin", false),
        (&["spiffe://com.acme/client/c/tenant/"], "admin", false),
        (&[good], "subscribe=a..b", false),
        (&[good], &long, false),
    ] {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
        params.subject_alt_names =
            uris.iter().map(|uri| SanType::URI((*uri).try_into().unwrap())).collect();
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        let cert = params.signed_by(&key, &issuer).unwrap().pem();
        site.write("a/cert.pem", &cert);
        site.write("a/key.pem", key.serialize_pem());

        let at_node = a.admit_client(&chain(&cert), SystemTime::now()).err();
        assert_eq!(at_node.is_none(), admitted, "{uris:?} {unit}: {at_node:?}");
        let expected =
            at_node.map(|cause| format!("{:?} cannot be used: {cause}", folder.join("cert.pem")));
        let at_client = mesh_tls::client_config_with_certificate(&folder, None).err();
        assert_eq!(at_client.map(|error| error.to_string()), expected);
    }
}

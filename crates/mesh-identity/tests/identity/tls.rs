use std::sync::Arc;

use mesh_identity::{Identity, tls};
use rustls::client::ResolvesClientCert;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ClientConnection, Connection, HandshakeKind, ProtocolVersion, ServerConfig,
    ServerConnection,
};

use crate::support::{OUTSIDE, Site, authority, expired, fails, node, outsider, request};

/// A handshake in memory. Gives client and server, or says which of them refused and why.
pub(crate) fn connect(
    client: &ClientConfig,
    server: &ServerConfig,
    name: &str,
) -> Result<[Connection; 2], String> {
    let name = name.to_owned().try_into().unwrap();
    let mut ends: [Connection; 2] = [
        ClientConnection::new(Arc::new(client.clone()), name).unwrap().into(),
        ServerConnection::new(Arc::new(server.clone())).unwrap().into(),
    ];
    while let Some(from) = ends.iter().position(|end| end.wants_write()) {
        let mut bytes = Vec::new();
        ends[from].write_tls(&mut bytes).unwrap();
        let (to, mut rest) = (&mut ends[1 - from], &bytes[..]);
        while !rest.is_empty() {
            to.read_tls(&mut rest).unwrap();
            let side = ["server", "client"][from];
            to.process_new_packets().map_err(|error| format!("{side}: {error}"))?;
        }
    }
    assert!(ends.iter().all(|end| !end.is_handshaking()));
    Ok(ends)
}

fn link(client: &Identity, server: &[Identity]) -> Result<[Connection; 2], String> {
    let name = tls::link_server_name(client.claims().realm());
    connect(
        &tls::link_client_config(client).unwrap(),
        &tls::link_server_config(server).unwrap(),
        &name,
    )
}

/// A client that trusts as `trusting` does and presents whatever `certificate` yields.
fn link_presenting(
    trusting: &Identity,
    certificate: Arc<dyn ResolvesClientCert>,
    server: &[Identity],
) -> Result<[Connection; 2], String> {
    let mut client = tls::link_client_config(trusting).unwrap();
    client.client_auth_cert_resolver = certificate;
    let name = tls::link_server_name(trusting.claims().realm());
    connect(&client, &tls::link_server_config(server).unwrap(), &name)
}

fn certificate_of(identity: &Identity) -> Arc<dyn ResolvesClientCert> {
    tls::link_client_config(identity).unwrap().client_auth_cert_resolver
}

#[test]
fn one_server_presents_the_certificate_of_each_realm() {
    let cas = [authority("com.acme"), authority("com.acme.iot")];
    let gateway = cas.each_ref().map(|ca| node(ca, "gateway"));
    for (ca, served) in cas.iter().zip(&gateway) {
        let a = node(ca, "a");
        let [client, server] = link(&a, &gateway).unwrap();
        assert_eq!(client.peer_certificates(), Some(&served.chain()[..]));
        assert_eq!(server.peer_certificates(), Some(&a.chain()[..]));
        assert_eq!(client.alpn_protocol(), Some(&b"mesh"[..]));
        assert_eq!(client.protocol_version(), Some(ProtocolVersion::TLSv1_3));
    }
}

#[test]
fn every_kind_of_key_links_at_either_end() {
    for kind in OUTSIDE {
        link(&outsider(kind), &[outsider(kind)]).unwrap();
    }
}

#[test]
fn a_refusal_reads_as_a_sentence_at_either_end() {
    let ca = authority("com.acme");
    let a = node(&ca, "a");
    for (bad, sentence) in [
        (node(&authority("com.other"), "n1"), "is for realm com.other, not com.acme"),
        (node(&authority("com.acme"), "n1"), "is not signed by a CA that realm com.acme trusts"),
        (ca.issue(&expired("n1")).unwrap().identity().unwrap(), "expired at 2000-01-02T00:00:00Z"),
    ] {
        let said = |side| format!("{side}: other error: the certificate of \"n1\" {sentence}");
        let server = std::slice::from_ref(&a);
        fails(link_presenting(&a, certificate_of(&bad), server), &[&said("server")]);
        fails(link(&a, &[bad]), &[&said("client")]);
    }
}

#[test]
fn the_roots_of_a_servers_realms_are_not_pooled() {
    let (acme, other) = (Site::new(&["a"]), authority("com.other"));
    // The CA of com.acme signs for com.other, which the same server also serves.
    let key = rcgen::KeyPair::from_pem(&acme.read("a/key.pem")).unwrap();
    let ca_key = rcgen::KeyPair::from_pem(&acme.read("ca/ca.key.pem")).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(&acme.read("ca/ca.pem"), ca_key).unwrap();
    let mut params = rcgen::CertificateParams::default();
    params.subject_alt_names.push(rcgen::SanType::URI("macula://com.other/x".try_into().unwrap()));
    let cert = params.signed_by(&key, &issuer).unwrap().pem();
    let crossed = Identity::from_pem(cert, key.serialize_pem(), acme.read("ca/ca.pem")).unwrap();

    let gateway = [node(&acme.ca, "gateway"), node(&other, "gateway")];
    for dialled in &gateway {
        let result = link_presenting(dialled, certificate_of(&crossed), &gateway);
        fails(result, &["server: ", "not signed by a CA that realm com.other trusts"]);
    }
}

#[test]
fn a_client_needs_a_certificate_and_its_key() {
    let site = Site::new(&[]);
    let (a, b) = (node(&site.ca, "a"), [node(&site.ca, "b")]);
    let none = mesh_tls::client_config(&site.path("ca/ca.pem")).unwrap().client_auth_cert_resolver;
    fails(link_presenting(&a, none, &b), &["server: peer sent no certificates"]);

    let key = certificate_of(&a).resolve(&[], &[]).unwrap().key.clone();
    let borrowed = SingleCertAndKey::from(CertifiedKey::new(b[0].chain(), key));
    fails(link_presenting(&a, Arc::new(borrowed), &b), &["server: ", "BadSignature"]);
}

#[test]
fn links_are_never_resumed() {
    let a = [node(&authority("com.acme"), "a")];
    let mut client = tls::link_client_config(&a[0]).unwrap();
    client.resumption = Default::default();
    let server = tls::link_server_config(&a).unwrap();
    for _ in 0..2 {
        let [client, _] = connect(&client, &server, "any.name").unwrap();
        assert_eq!(client.handshake_kind(), Some(HandshakeKind::Full));
    }
}

#[test]
fn a_server_needs_exactly_one_identity_for_each_realm() {
    let ca = authority("com.acme");
    fails(tls::link_server_config(&[]), &["needs an identity"]);
    fails(tls::link_server_config(&[node(&ca, "a"), node(&ca, "b")]), &["two identities"]);
}

#[test]
fn the_server_name_of_a_realm_is_fixed() {
    assert_eq!(
        tls::link_server_name(&"com.acme".parse().unwrap()),
        "871a5750b61971f6c6c9159e4fb43f4b.mesh.invalid"
    );
}

#[test]
fn an_api_client_checks_the_host_and_the_root() {
    let site = Site::new(&[]);
    let mut client = mesh_tls::client_config(&site.path("ca/ca.pem")).unwrap();
    client.alpn_protocols = vec![b"http/1.1".into(), b"h2".into()];
    let plain = tls::api_server_config(&[node(&site.ca, "a")]).unwrap();
    let named = request("b").host("B.example.").host("*.b.example").host("[::1]");
    let named =
        tls::api_server_config(&[site.ca.issue(&named).unwrap().identity().unwrap()]).unwrap();
    for (good, bad, hosts) in [
        (&plain, &named, &["localhost", "127.0.0.1"][..]),
        (&named, &plain, &["b.example", "x.b.example", "::1"]),
    ] {
        for host in hosts {
            assert_eq!(connect(&client, good, host).unwrap()[0].alpn_protocol(), Some(&b"h2"[..]));
            fails(connect(&client, bad, host), &["client: ", "not valid for name"]);
        }
    }
    let stranger = tls::api_server_config(&[node(&authority("com.acme"), "a")]).unwrap();
    fails(connect(&client, &stranger, "localhost"), &["UnknownIssuer"]);
}

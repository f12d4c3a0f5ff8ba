//! `mesh ca`, with running nodes.

use std::fs;

use super::site::*;

#[test]
fn a_requested_certificate_is_pinned_renewed_and_revoked() {
    let site = Site::new();
    site.run("ca intermediate --ca ca --out renewer");
    site.run("ca request --name gw --out gw");
    let key = fs::read(site.path("gw/key.pem")).unwrap();
    site.run(
        "ca issue --ca ca --name gw --role gateway --ttl 24s --request gw/request.pem --out gw",
    );
    let [pin] = site.run("ca pin gw").try_into().unwrap();

    let a = site.node_with("a", &[], &format!(", renewer: renewer, gateway_pins: ['{pin}']"));
    let gateway = site.node("gw", &[&a]);
    gateway.process.has_logged("renewed this node's certificate");
    assert_eq!(
        (site.run("ca pin gw/cert.pem"), fs::read(site.path("gw/key.pem")).unwrap()),
        (vec![pin], key)
    );

    site.run("ca issue --ca ca --name other --role gateway --out other");
    site.write("other.yaml", format!("listen: 127.0.0.1:0\napi: {{enabled: false}}\nrealms: [{{identity: other, seeds: ['{}']}}]", a.address));
    site.spawn("run --config other.yaml").logged("not pinned");

    site.run("ca revoke --ca ca --name gw");
    fs::copy(site.path("ca/crl.pem"), site.path("a/crl.pem")).unwrap();
    for node in [&a, &gateway] {
        node.process.logged("\"gw\" has been revoked");
    }
}

#[test]
fn mistakes_with_certificates_name_their_remedy() {
    let site = Site::new();
    site.issue("a");
    for (key, words) in [
        ("renewer: a", "mesh ca intermediate"),
        ("gateway_pins: [abc]", "mesh ca pin"),
        ("gateway_pins: []", "remove the key"),
    ] {
        site.write("a.yaml", format!("realms: [{{identity: a, {key}}}]"));
        site.refuses("check a.yaml", &[words]);
    }
    site.refuses(
        "ca issue --ca ca --name b --out b --request a/cert.pem",
        &["CERTIFICATE REQUEST"],
    );
    site.refuses("ca revoke --ca ca --client a", &["no certificate"]);
    site.run("ca client --ca ca --client a --out client --publish t.**");
    site.run("ca revoke --ca ca --client a");

    let roots = || fs::read_to_string(site.path("ca2/ca.pem")).unwrap().matches("BEGIN").count();
    site.run("ca rotate --ca ca --dir ca2");
    assert_eq!(roots(), 2);
    site.run("ca retire --ca ca2");
    assert_eq!(roots(), 1);
}

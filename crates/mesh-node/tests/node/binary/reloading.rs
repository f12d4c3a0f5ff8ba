//! SIGHUP, and what `/readyz` says of certificates.

use std::fs;

use super::site::*;

#[test]
fn sighup_reads_the_files_again_and_the_node_goes_on() {
    let site = Site::new();
    site.write("rules.yaml", "{}");
    let node = site.node_with("a", &[], ", rules: rules.yaml");
    let subscriber = site.subscribe(&node, "t --count 1");
    // No file has changed, so only the signal can be behind these lines.
    for words in ["reloaded the certificates", "are in force, unchanged"] {
        node.process.signal("HUP");
        node.process.logged(words);
    }
    site.run(&format!("pub t still-here --url {}", node.url));
    assert!(subscriber.succeed().concat().contains("still-here"));
    node.process.signal("TERM");
    node.process.succeed();
}

#[test]
fn sighup_does_not_stop_mesh_dev() {
    let site = Site::new();
    let dev = site.spawn_with(&[("RUST_LOG", "info")], "dev --nodes 1");
    while !dev.line().contains("Ctrl-C") {}
    dev.signal("HUP");
    dev.logged("reloaded the certificates");
    dev.signal("TERM");
    dev.succeed();
}

#[test]
fn a_node_whose_certificate_has_expired_is_not_ready_until_it_gets_a_new_one() {
    let site = Site::new();
    site.run("ca issue --ca ca --name a --ttl 15s --out a");
    let node = site.node("a", &[]);
    // Like an orchestrator's probe, these do not check the certificate that has expired.
    let readiness = || site.curl(&node, "/readyz", &["--insecure", "--write-out", " %{http_code}"]);
    site.write("check", [0; 5]);
    let grpc = "--insecure --http2 --include --data-binary @check -H content-type:application/grpc";
    let grpc: Vec<_> = grpc.split(' ').collect();
    let health = || site.curl(&node, "/grpc.health.v1.Health/Check", &grpc);
    // The message is field 1 with the value 1 for SERVING, and 2 for NOT_SERVING.
    let (serving, not_serving) = ("\x08\x01", "\x08\x02");

    until(|| readiness().ends_with("503"));
    assert!(readiness().contains("certificate has expired"), "{}", readiness());
    let answer = health();
    assert!(
        answer.contains(not_serving) && answer.contains("certificate has expired"),
        "{answer:?}"
    );

    site.run("ca issue --ca ca --name a --out new");
    for file in ["key.pem", "cert.pem"] {
        fs::copy(site.path("new").join(file), site.path("a").join(file)).unwrap();
    }
    until(|| readiness().ends_with("200"));
    assert!(health().contains(serving));
}

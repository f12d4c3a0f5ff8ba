//! How nodes find each other. mDNS needs a network of its own, and is tested by `cargo xtask chaos`.

use std::net::{SocketAddr, ToSocketAddrs};

use mesh_node::{DirectoryMode, NodeBuilder};

use crate::dnsmasq::Dnsmasq;
use crate::support::*;

#[tokio::test]
async fn seeds_are_reached_by_name_and_in_both_families() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let at = |name, address: &str| realm.builder(name).listen(address.parse().unwrap());
    for listen in ["127.0.0.1:0", "[::1]:0"] {
        let first = start(at("first", listen)).await;
        let address = first.local_address();
        let mut seeds = vec![address.to_string()];
        // Not every machine gives `localhost` an IPv6 address.
        let name = format!("localhost:{}", address.port());
        if address.is_ipv4() || name.to_socket_addrs().unwrap().any(|found| found == address) {
            seeds.push(name);
        }
        let mut joined = Vec::new();
        for (name, seed) in ["by-address", "by-name"].into_iter().zip(seeds) {
            joined.push(start(at(name, listen).seed(seed)).await);
        }
        until(|| joined.iter().all(|node| alive(node) == joined.len() + 1)).await;
    }
}

#[tokio::test]
async fn srv_records_lead_to_the_realm_past_dead_and_foreign_targets() {
    let realm = TestRealm::named("test.acme.plant", DirectoryMode::Gossip);
    let [first] = realm.nodes().await;
    let [stranger] = TestRealm::named("test.acme.plant", DirectoryMode::Gossip).nodes().await;
    let void = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let srv = |domain, at: SocketAddr, priority| {
        format!("srv-host=_mesh._udp.{domain},host.test,{},{priority}", at.port())
    };
    let dns = Dnsmasq::start(&[
        "host-record=host.test,127.0.0.1".into(),
        srv("plant.acme.test", void.local_addr().unwrap(), 1),
        srv("plant.acme.test", stranger.local_address(), 2),
        srv("plant.acme.test", first.local_address(), 3),
        srv("elsewhere.test", first.local_address(), 1),
    ]);
    let looking = |name, domain: Option<&str>| {
        realm.builder(name).configure(|realm| {
            realm.discovery.dns = true;
            realm.discovery.nameserver = Some(dns.address);
            realm.discovery.domain = domain.map(Into::into);
        })
    };
    let by_realm = start(looking("by-realm", None)).await;
    let by_domain = start(looking("by-domain", Some("elsewhere.test"))).await;
    until(|| [&first, &by_realm, &by_domain].iter().all(|node| alive(node) == 3)).await;
    assert_eq!(stranger.members().len(), 1);
}

#[tokio::test]
async fn a_restarted_node_with_no_seeds_is_ready_at_once_and_dials_whom_it_knew() {
    let (realm, folder) = (TestRealm::new(DirectoryMode::Gossip), tempfile::tempdir().unwrap());
    let [first] = realm.nodes().await;
    let builder = || realm.builder("second").data_dir(folder.path());
    let second = start(builder().seed(first.local_address())).await;
    let (file, line) = (
        folder.path().join("realms/com.acme/peers"),
        format!("{} {}", first.id(), first.local_address()),
    );
    until(|| {
        std::fs::read_to_string(&file).is_ok_and(|text| text == format!("mesh-peers 1\n{line}\n"))
    })
    .await;
    second.shutdown().await;

    // At another port, where the first node would not look for it.
    let second = start(builder().join_timeout(std::time::Duration::ZERO)).await;
    until(|| alive(&first) == 2 && alive(&second) == 2).await;
}

#[tokio::test]
async fn settings_that_could_find_nobody_are_refused() {
    let realm = TestRealm::new(DirectoryMode::Gossip);
    let refusal = async |builder: NodeBuilder| builder.start().await.unwrap_err().to_string();
    let error = refusal(realm.builder("a").configure(|realm| realm.discovery.mdns = true)).await;
    assert!(error.contains("cannot reach 127.0.0.1; set `listen`"), "{error}");
    let error = refusal(
        realm.builder("a").configure(|realm| realm.discovery.domain = Some("acme.test".into())),
    )
    .await;
    assert!(error.contains("need `dns: true`"), "{error}");
}

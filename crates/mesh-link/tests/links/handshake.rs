//! Who gets a link, and what both sides learn when someone does not.

use std::time::{Duration, SystemTime};

use mesh_identity::Request;
use mesh_link::{Config, Endpoint, Features, LinkError, Refusal};
use mesh_wire::Protocol;

use crate::support::*;

/// Dials, and demands that both ends report `kind` with a reason that holds `words`.
pub(crate) async fn refused(dialler: &Host, listener: &mut Host, kind: Refusal, words: &str) {
    let dialled = dialler.links.dial(&listener.address).await.unwrap_err();
    for error in [dialled, listener.failure().await] {
        assert_eq!(error.refusal(), Some(kind), "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn nodes_of_one_realm_link_and_measure_the_round_trip() {
    let ca = authority("com.acme");
    let (a, mut b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    assert_eq!(a.links.dial(&b.address).await, Ok(b.id));
    assert!(a.links.send(b.id, Protocol(99), "hello".into(), 0));
    let envelope = bounded(b.inbox.next()).await.unwrap();
    assert_eq!((envelope.source, envelope.hops, &envelope.payload[..]), (a.id, 1, &b"hello"[..]));
    until(|| a.links.status()[0].round_trip.is_some_and(|time| time > Duration::ZERO)).await;
    assert_eq!(b.links.status()[0].name.as_str(), "a");
}

#[tokio::test]
async fn a_seed_may_be_a_host_name() {
    let ca = authority("com.acme");
    let (a, b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    a.links.add_seed(&format!("localhost:{}", b.endpoint.local_address().port()));
    until(|| a.links.neighbours() == [b.id]).await;
}

#[tokio::test]
async fn the_same_realm_name_under_another_ca_is_refused() {
    let (ours, theirs) = (authority("com.acme"), authority("com.acme"));
    let (stranger, mut b) = (Host::new(&theirs, "a"), Host::new(&ours, "b"));
    refused(&stranger, &mut b, Refusal::Certificate, "not signed by a CA").await;
    assert!(b.links.status().is_empty());
}

#[tokio::test]
async fn another_realm_is_refused() {
    let (stranger, b) =
        (Host::new(&authority("com.other"), "a"), Host::new(&authority("com.acme"), "b"));
    let error = stranger.links.dial(&b.address).await.unwrap_err();
    assert_eq!(error.refusal(), Some(Refusal::Certificate));
    assert!(
        error.to_string().contains("com.acme") && error.to_string().contains("com.other"),
        "{error}"
    );
}

#[tokio::test]
async fn one_socket_serves_two_realms_and_keeps_them_apart() {
    let (plant, cloud) = (authority("com.acme"), authority("com.acme.cloud"));
    let identities = [identity(&plant, "both"), identity(&cloud, "both")];
    let endpoint =
        Endpoint::bind("127.0.0.1:0".parse().unwrap(), &identities, Config::default()).unwrap();
    let [in_plant, in_cloud] =
        identities.map(|identity| Host::on(endpoint.clone(), &identity, Features::default()));
    let (a, b) = (Host::new(&plant, "a"), Host::new(&cloud, "b"));
    assert_eq!(a.links.dial(&in_plant.address).await, Ok(in_plant.id));
    assert_eq!(b.links.dial(&in_plant.address).await, Ok(in_cloud.id));
    until(|| in_plant.links.neighbours() == [a.id] && in_cloud.links.neighbours() == [b.id]).await;
}

#[tokio::test]
async fn a_node_does_not_link_to_itself() {
    let a = Host::new(&authority("com.acme"), "a");
    assert_eq!(a.links.dial(&a.address).await.unwrap_err().refusal(), Some(Refusal::Itself));
    assert!(a.links.status().is_empty());
}

#[tokio::test]
async fn a_second_live_node_of_one_name_is_refused() {
    let ca = authority("com.acme");
    // Either end may be the one that decides, depending on whose id is higher.
    for (name, other) in [("a", "b"), ("b", "a")] {
        let (mut first, second, mut listener) =
            (Host::new(&ca, name), Host::new(&ca, name), Host::new(&ca, other));
        first.links.dial(&listener.address).await.unwrap();
        refused(&second, &mut listener, Refusal::DuplicateName, "a certificate of its own").await;
        refused(&second, &mut first, Refusal::DuplicateName, "a certificate of its own").await;

        assert!(listener.links.send(first.id, Protocol(99), "still yours".into(), 0));
        assert_eq!(bounded(first.inbox.next()).await.unwrap().payload, "still yours");
    }
}

#[tokio::test]
async fn nodes_with_different_directories_are_refused() {
    let ca = authority("com.acme");
    let dht = Host::featuring(identity(&ca, "a"), Config::default(), Features::DHT_DIRECTORY);
    refused(&dht, &mut Host::new(&ca, "b"), Refusal::Features, "`directory: dht`").await;
}

#[tokio::test]
async fn a_silent_address_times_out_and_names_the_likely_causes() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let quick = config(|config| config.handshake_timeout = Duration::from_millis(100));
    let a = Host::with(identity(&authority("com.acme"), "a"), quick);
    let error = a.links.dial(&silent.local_addr().unwrap().to_string()).await.unwrap_err();
    assert_eq!(error, LinkError::Timeout(Duration::from_millis(100)));
    assert!(error.to_string().contains("firewall blocks UDP"));
}

#[tokio::test]
async fn an_address_of_another_family_is_explained() {
    let a = Host::new(&authority("com.acme"), "a");
    let error = a.links.dial("[::1]:4433").await.unwrap_err().to_string();
    assert!(error.contains("listens on 127.0.0.1 cannot reach [::1]:4433"), "{error}");
}

#[tokio::test]
async fn a_port_in_use_names_the_remedy() {
    let ca = authority("com.acme");
    let a = Host::new(&ca, "a");
    let error =
        Endpoint::bind(a.endpoint.local_address(), &[identity(&ca, "b")], Config::default());
    assert!(error.unwrap_err().to_string().contains("the port is in use; stop what holds it"));
}

#[tokio::test]
async fn a_link_closes_when_its_certificate_expires() {
    let ca = authority("com.acme");
    let request = Request::new("a".parse().unwrap())
        .valid_from(SystemTime::now())
        .ttl(Duration::from_secs(4));
    let a = Host::with(ca.issue(&request).unwrap().identity().unwrap(), Config::default());
    let mut b = Host::new(&ca, "b");
    a.links.dial(&b.address).await.unwrap();
    assert!(b.disconnection().await.to_string().contains("the certificate of \"a\" expired"));
    refused(&a, &mut b, Refusal::Certificate, "expired").await;
}

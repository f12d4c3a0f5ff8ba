//! Envelopes and links through other nodes.

use std::time::Duration;

use mesh_kad::Neighbourhood;
use mesh_link::{Config, Path};
use mesh_wire::Protocol;

use crate::support::*;

/// Hosts in a line, each linked to the next and told of the whole line.
async fn line<const N: usize>(config: Config) -> [Host; N] {
    let ca = authority("com.acme");
    let hosts: [Host; N] =
        std::array::from_fn(|n| Host::with(identity(&ca, &format!("n{n}")), config.clone()));
    for pair in hosts.windows(2) {
        pair[0].links.dial(&pair[1].address).await.unwrap();
        until(|| pair[1].links.neighbours().contains(&pair[0].id)).await;
    }
    let mut neighbourhood = Neighbourhood::default();
    hosts.iter().for_each(|host| neighbourhood.set(host.id, host.links.neighbours()));
    hosts.iter().for_each(|host| host.links.set_neighbourhood(neighbourhood.clone()));
    hosts
}

#[tokio::test]
async fn an_envelope_travels_up_to_its_hop_limit_and_no_further() {
    let [a, b, mut c, d] = line(config(|config| config.hop_limit = 2)).await;
    assert!(a.links.send(d.id, Protocol(99), "three hops".into(), 0));
    assert!(a.links.send(c.id, Protocol(99), "two hops".into(), 0));
    let envelope = bounded(c.inbox.next()).await.unwrap();
    assert_eq!(
        (envelope.source, envelope.hops, &envelope.payload[..]),
        (a.id, 2, &b"two hops"[..])
    );
    let (at_b, at_c) = (b.links.counters(), c.links.counters());
    assert_eq!(
        (at_b.envelopes_forwarded, at_c.envelopes_forwarded, at_c.envelopes_expired),
        (2, 0, 1)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn events_go_through_relays_and_move_to_a_direct_path_in_order() {
    let settings = config(|config| config.backoff_max = Duration::from_millis(200));
    let [a, b, c, mut d] = line(settings).await;
    let (to_d, to_a) = (Wire::to(&d).await, Wire::to(&a).await);
    to_d.cut(true);
    to_a.cut(true);
    let peer = a.peer_at(&d, &to_d.address);
    d.links.set_member(a.id, &to_a.address, 0);
    let id = d.id;
    let path = || a.links.status().iter().find(|link| link.id == id).map(|link| link.path);

    tokio::join!(send(&peer, 0..5000, 1000), d.expect(0..5000));
    assert_eq!(path(), Some(Path::Relayed));
    assert!(!a.links.neighbours().contains(&id));
    // The relays saw packets of a link that is not theirs, and no event.
    assert!(
        [&b, &c]
            .iter()
            .all(|relay| relay.links.counters().envelopes_forwarded > 800 && relay.saw_nothing())
    );

    to_d.cut(false);
    let mut next = 5000;
    while path() == Some(Path::Relayed) {
        tokio::join!(send(&peer, next..next + 100, 1000), d.expect(next..next + 100));
        next += 100;
        assert!(next < 2_000_000, "the link never became direct");
    }
    tokio::join!(send(&peer, next..next + 100, 1000), d.expect(next..next + 100));
    assert!(matches!(path(), Some(Path::Direct(_))));
}

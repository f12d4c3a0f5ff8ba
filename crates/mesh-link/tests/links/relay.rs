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
async fn the_status_can_be_read_while_a_relayed_link_is_sending() {
    let [a, _b, mut c] = line(config(|config| config.hole_punching = false)).await;
    let (peer, _void) = hide(&a, &c);
    let (links, (done, stop)) = (a.links.clone(), std::sync::mpsc::sync_channel::<()>(0));
    let reader = std::thread::spawn(move || {
        while stop.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
            links.status();
        }
        links.status()
    });
    tokio::join!(send(&peer, 0..2000, 1000), c.expect(0..2000));
    drop(done);
    let relayed = reader.join().unwrap().into_iter().find(|link| link.id == c.id).unwrap();
    assert_eq!((relayed.path, relayed.events_sent), (Path::Relayed, 2000));
}

#[tokio::test(flavor = "multi_thread")]
async fn events_go_through_relays_and_move_to_a_direct_path_in_order() {
    let settings = config(|config| {
        (config.backoff_max, config.hole_punching) = (Duration::from_millis(200), false);
    });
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

/// Makes `a` and `b` members to each other, at an address that never answers.
fn hide(a: &Host, b: &Host) -> (mesh_link::Peer, std::net::UdpSocket) {
    let void = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = void.local_addr().unwrap().to_string();
    b.links.set_member(a.id, &address, 0);
    (a.peer_at(b, &address), void)
}

fn path(from: &Host, to: &Host) -> Option<Path> {
    from.links.status().iter().find(|link| link.id == to.id).map(|link| link.path)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_ends_of_a_relayed_link_find_each_other_where_the_relay_sees_them() {
    let [a, b, mut c] = line(Config::default()).await;
    let (peer, _void) = hide(&a, &c);
    let mut next = 0;
    bounded(async {
        while path(&a, &c) != Some(Path::Direct(c.endpoint.local_address())) {
            tokio::join!(send(&peer, next..next + 100, 100), c.expect(next..next + 100));
            next += 100;
        }
    })
    .await;
    tokio::join!(send(&peer, next..next + 100, 100), c.expect(next..next + 100));
    assert!(b.links.counters().relayed_bytes > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_keeps_to_its_rate_and_nothing_is_lost() {
    let (started, rate) = (std::time::Instant::now(), 200_000);
    let [a, b, mut c] =
        line(config(|config| (config.relay_rate, config.hole_punching) = (rate, false))).await;
    let (peer, _void) = hide(&a, &c);
    tokio::join!(send(&peer, 0..600, 1000), c.expect(0..600));
    let carried = b.links.counters().relayed_bytes as f64;
    let allowed = rate as f64 * (1.0 + started.elapsed().as_secs_f64());
    assert!((590_000.0..=allowed).contains(&carried), "{carried} of {allowed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_does_not_relay_passes_control_on_and_is_routed_round() {
    let ca = authority("com.acme");
    let host = |name, relay| {
        Host::with(
            identity(&ca, name),
            config(|config| (config.relay, config.hole_punching) = (relay, false)),
        )
    };
    let (a, mut z) = (host("a", false), host("z", false));
    // The one that routing by distance prefers is the one that refuses.
    let mut names = ["m", "n"];
    names.sort_by_key(|name| identity(&ca, name).claims().id().distance(&z.id));
    let (closed, open) = (host(names[0], false), host(names[1], true));
    let join = async |middle: &Host, a: &Host, z: &Host| {
        for end in [a, z] {
            end.links.dial(&middle.address).await.unwrap();
            until(|| {
                middle.links.neighbours().contains(&end.id)
                    && end.links.neighbours().contains(&middle.id)
            })
            .await;
        }
    };
    join(&closed, &a, &z).await;
    assert!(a.links.send(z.id, Protocol(99), "control".into(), 0));
    assert_eq!(bounded(z.inbox.next()).await.unwrap().payload, "control");
    assert!(!a.links.send(z.id, Protocol::RELAY, "packet".into(), 0));

    join(&open, &a, &z).await;
    let (peer, _void) = hide(&a, &z);
    tokio::join!(send(&peer, 0..100, 1000), z.expect(0..100));
    assert_eq!(path(&a, &z), Some(Path::Relayed));
    assert_eq!(closed.links.counters().relayed_bytes, 0);
    assert!(open.links.counters().relayed_bytes > 90_000);
}

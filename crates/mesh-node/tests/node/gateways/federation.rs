//! Links between organisations.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mesh_node::{GapCause, Isolation, OtherRealm, Partnership};
use serde_json::json;

use super::*;
use crate::dnsmasq::Dnsmasq;
use crate::support::{Wire, expect_numbers, number, publish_numbers, until};

#[tokio::test(flavor = "multi_thread")]
async fn the_partners_example() {
    bounded(Box::pin(cases::partners::run())).await.unwrap();
}

/// Gateways that each export and take every realm's `pub.**`, and that only a [`Wire`] leads to.
struct Federation {
    world: World,
    void: UdpSocket,
}

impl Federation {
    fn new(realms: &[&str]) -> Self {
        Self { world: World::new(realms).unwrap(), void: UdpSocket::bind("127.0.0.1:0").unwrap() }
    }

    fn file(&self, own: &str, partners: &[(&str, Option<&Wire>)]) -> Value {
        let policy = |from: &str, to: &str| {
            json!({
                "from_realm": from, "to_realm": to, "allowed_topics": [format!("{from}.pub.**"), "*.pub.**"],
                "allowed_operations": ["publish", "call"], "transit": true, "transit_realms": ["*"], "re_export": true,
            })
        };
        let policies: Vec<_> = partners
            .iter()
            .flat_map(|(other, _)| [policy(own, other), policy(other, own)])
            .collect();
        let partner = |(realm, wire): &(&str, Option<&Wire>)| json!({ "realm": realm, "roots": self.world.roots(realm), "addresses": Vec::from_iter(wire.map(|wire| wire.address)) });
        let partners: Vec<_> = partners.iter().map(partner).collect();
        json!({ "gateway": { "realms": [own], "policies": policies }, "federation": { "probe_interval": "200ms", "partners": partners } })
    }

    fn builder(&self, file: &Value) -> NodeBuilder {
        let name = format!("gateway-{}", file["gateway"]["realms"][0].as_str().unwrap());
        let node =
            self.world.gateway(&name, Policy::parse(&file.to_string()).unwrap(), None).unwrap();
        node.advertise(self.void.local_addr().unwrap())
            .configure(|realm| realm.isolation = Isolation::Federated)
    }

    async fn start(&self, file: &Value) -> Node {
        Box::pin(start(self.builder(file))).await
    }
}

/// Waits until what `node` knows of `realm` passes `test`.
async fn known(
    node: &Node,
    realm: &str,
    test: impl Fn(&OtherRealm, &Partnership) -> bool,
) -> OtherRealm {
    let (deadline, mut last) = (tokio::time::Instant::now() + Duration::from_secs(80), None);
    while tokio::time::Instant::now() < deadline {
        last = node.other_realms().await.unwrap().into_iter().find(|other| other.realm == *realm);
        if let Some(other) =
            last.take_if(|other| other.partnership.as_ref().is_some_and(|way| test(other, way)))
        {
            return other;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("{} knows {last:?}", node.realm());
}

async fn reaches(node: &Node, realm: &str, hops: u32) -> Partnership {
    known(node, realm, |other, way| {
        way.problem.is_none() && way.hops == hops && !other.topics.is_empty()
    })
    .await
    .partnership
    .unwrap()
}

async fn fails(node: &Node, realm: &str, words: &str) {
    known(node, realm, |_, way| {
        way.problem.as_ref().is_some_and(|problem| problem.contains(words))
    })
    .await;
}

async fn read(node: &Node, realm: &str) -> Subscription {
    bounded(node.subscribe("pub.t").realm(realm).start(Start::Beginning)).await.unwrap()
}

/// Reads the stored events `numbers` across a change of their way. Returns how many gaps came among them,
/// each of which says only that QoS 0 events may be missing.
async fn gaps_among(reader: &mut Subscription, mut numbers: Range<u64>) -> usize {
    let mut gaps = 0;
    while !numbers.is_empty() {
        match bounded(reader.recv()).await.unwrap() {
            Ok(event) => assert_eq!(Some(number(&event)), numbers.next()),
            Err(gap) => {
                assert_eq!((gap.cause(), gap.missed()), (GapCause::Partition, None));
                gaps += 1;
            }
        }
    }
    gaps
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_of_four_delivers_each_event_once_and_goes_on_when_a_link_is_cut() {
    let ring = Federation::new(&["a", "b", "c", "d"]);
    let a = ring.start(&ring.file("a", &[("b", None), ("d", None)])).await;
    let (ab, ad) = (Wire::to(&a).await, Wire::to(&a).await);
    let b = ring.start(&ring.file("b", &[("a", Some(&ab)), ("c", None)])).await;
    let bc = Wire::to(&b).await;
    let c = ring.start(&ring.file("c", &[("b", Some(&bc)), ("d", None)])).await;
    let cd = Wire::to(&c).await;
    let mut file = ring.file("d", &[("a", Some(&ad)), ("c", Some(&cd))]);
    // The weights keep every way as it is, however the round trips vary on busy cores.
    file["federation"]["weight"] = 1.into();
    file["federation"]["partners"][1]["weight"] = 1.into();
    let d = ring.start(&file).await;
    let c_reaches_a_via = async |via: &str| {
        known(&c, "a", |other, way| {
            way.via == *via && way.problem.is_none() && !other.topics.is_empty()
        })
        .await
    };
    c_reaches_a_via("b").await;
    tokio::join!(reaches(&b, "a", 1), reaches(&d, "a", 1));

    let mut calls = a.serve("pub.echo").await.unwrap();
    tokio::spawn(async move {
        while let Some(call) = calls.recv().await {
            let payload = call.payload().clone();
            call.reply(payload);
        }
    });
    let mut readers = [read(&b, "a").await, read(&c, "a").await, read(&d, "a").await];
    let mut expect = async |numbers: Range<u64>| {
        for reader in &mut readers {
            expect_numbers(reader, numbers.clone()).await;
        }
    };
    store(&a, "pub.t", 0..200).await;
    expect(0..200).await;
    publish_numbers(&a, "pub.t", 200..300, 500).await;
    expect(200..300).await;
    assert_eq!(
        c.call("pub.echo", "2").realm("a").timeout(Duration::from_secs(60)).await.unwrap(),
        "2"
    );
    until(|| a.federation_links().iter().any(|link| link.bytes_saved > 0)).await;

    ab.cut(true);
    store(&a, "pub.t", 300..500).await;
    assert_eq!(reaches(&b, "a", 3).await.via.as_str(), "c");
    c_reaches_a_via("d").await;
    assert_eq!(
        b.call("pub.echo", "3").realm("a").timeout(Duration::from_secs(60)).await.unwrap(),
        "3"
    );
    store(&a, "pub.t", 500..501).await;
    // QoS 0 events may have been lost for those whose way has changed, and only they are told so.
    for (reader, changed) in readers.iter_mut().zip([true, true, false]) {
        assert_eq!(gaps_among(reader, 300..501).await > 0, changed);
    }
    assert_eq!(a.history("**").realm("*").await.unwrap().events.len(), 0);
    futures_util::future::join_all([&a, &b, &c, &d].map(Node::shutdown)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partners_outage_is_a_gap_at_every_member_for_that_realms_subscribers_alone() {
    let pair = Federation::new(&["a", "b"]);
    let a = pair.start(&pair.file("a", &[("b", None)])).await;
    let wire = Wire::to(&a).await;
    let b = pair.start(&pair.file("b", &[("a", Some(&wire))])).await;
    let member = Box::pin(start(pair.world.member("b", "member", &b).unwrap())).await;
    reaches(&member, "a", 1).await;
    let (mut foreign, mut own) = (read(&member, "a").await, member.subscribe("**").await.unwrap());
    let mut worker = bounded(member.subscribe("pub.t").realm("a").group("g")).await.unwrap();

    wire.cut(true);
    known(&member, "a", |_, way| way.problem.is_some()).await;
    wire.cut(false);
    reaches(&member, "a", 1).await;
    store(&a, "pub.t", 0..1).await;
    assert!(gaps_among(&mut foreign, 0..1).await > 0);
    // A group's stored events and its gaps come from different dealers, in any order.
    if gaps_among(&mut worker, 0..1).await == 0 {
        assert_eq!(bounded(worker.recv()).await.unwrap().unwrap_err().cause(), GapCause::Partition);
    }
    publish_numbers(&member, "pub.t", 0..1, 1).await;
    expect_numbers(&mut own, 0..1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partner_that_is_listed_as_working_takes_calls_at_once() {
    for _ in 0..5 {
        let pair = Federation::new(&["a", "b"]);
        let a = pair.start(&pair.file("a", &[("b", None)])).await;
        let mut provider = a.serve("pub.echo").await.unwrap();
        tokio::spawn(async move { provider.recv().await.unwrap().reply("here") });
        let b = pair.start(&pair.file("b", &[("a", Some(&Wire::to(&a).await))])).await;
        // It looks without a pause, so as to call in the very moment that the list changes.
        let works = |other: &OtherRealm| {
            !other.topics.is_empty()
                && other.partnership.as_ref().is_some_and(|way| way.problem.is_none())
        };
        bounded(async {
            while !b.other_realms().await.unwrap().iter().any(works) {
                tokio::task::yield_now().await;
            }
        })
        .await;
        let reply = b.call("pub.echo", "").realm("a").timeout(Duration::from_secs(60)).await;
        assert_eq!(reply.unwrap(), "here");
        tokio::join!(a.shutdown(), b.shutdown());
    }
}

/// `b` reads from its partner `a`, behind which `c` and `d` can start later. When they do, `b` takes more
/// names from `a`, and so restarts that route.
async fn pair_with_latecomers() -> (Federation, Node, Node) {
    let realms = Federation::new(&["a", "b", "c", "d"]);
    let a = realms.start(&realms.file("a", &[("b", None), ("c", None), ("d", None)])).await;
    let b = realms.start(&realms.file("b", &[("a", Some(&Wire::to(&a).await))])).await;
    reaches(&b, "a", 1).await;
    (realms, a, b)
}

async fn start_latecomers(realms: &Federation, a: &Node, b: &Node) -> Vec<Node> {
    let mut started = Vec::new();
    for realm in ["c", "d"] {
        started.push(realms.start(&realms.file(realm, &[("a", Some(&Wire::to(a).await))])).await);
        reaches(b, realm, 2).await;
    }
    started
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_way_to_one_realm_costs_no_live_event_of_another() {
    let (realms, a, b) = pair_with_latecomers().await;
    let mut reader = read(&b, "a").await;
    // QoS 0 events cross only once `a` has accepted `b` too, which subscribing does not wait for.
    let mut probes = bounded(b.subscribe("pub.probe").realm("a")).await.unwrap();
    bounded(async {
        while tokio::time::timeout(Duration::from_millis(20), probes.recv()).await.is_err() {
            a.publish("pub.probe", "").await.unwrap();
        }
    })
    .await;
    drop(probes);
    let (rerouted, in_flight) = (AtomicBool::new(false), 200);
    let rerouting = async {
        let latecomers = start_latecomers(&realms, &a, &b).await;
        rerouted.store(true, Relaxed);
        latecomers
    };
    // Events are always on their way, so some are inside the gateway whenever its route restarts.
    let streaming = async {
        let mut next = 0;
        publish_numbers(&a, "pub.t", 0..in_flight, 1).await;
        while !rerouted.load(Relaxed) {
            expect_numbers(&mut reader, next..next + 1).await;
            publish_numbers(&a, "pub.t", next + in_flight..next + in_flight + 1, 1).await;
            next += 1;
        }
        expect_numbers(&mut reader, next..next + in_flight).await;
    };
    tokio::join!(Box::pin(rerouting), Box::pin(streaming));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_way_to_one_realm_ends_no_call_to_another() {
    let (realms, a, b) = pair_with_latecomers().await;
    let mut provider = a.serve("pub.slow").await.unwrap();
    let mut replies = b.call("pub.slow", "").realm("a").timeout(Duration::from_secs(80)).stream();
    let mut request = tokio::select! {
        request = bounded(provider.recv()) => request.unwrap(),
        reply = replies.recv() => panic!("the call ended before it arrived: {reply:?}"),
    };
    let _latecomers = start_latecomers(&realms, &a, &b).await;
    for part in ["first", "second"] {
        request.send(part).await.unwrap();
        assert_eq!(bounded(replies.recv()).await.unwrap().unwrap(), part);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_realm_is_reached_through_another_only_if_that_allows_transit_and_the_source_re_export() {
    let line = Federation::new(&["edge", "region", "cloud"]);
    let mut middle = line.file("region", &[("edge", None), ("cloud", None)]);
    let region = line.start(&middle).await;
    let wires = [Wire::to(&region).await, Wire::to(&region).await];
    let mut source = line.file("edge", &[("region", Some(&wires[0]))]);
    let (edge, cloud) = (
        line.start(&source).await,
        line.start(&line.file("cloud", &[("region", Some(&wires[1]))])).await,
    );
    let set = async |node: &Node, file: &Value| {
        node.gateway()
            .unwrap()
            .set_policy(Policy::parse(&file.to_string()).unwrap())
            .await
            .unwrap();
    };
    reaches(&cloud, "edge", 2).await;
    let (mut near, mut far) = (read(&region, "edge").await, read(&cloud, "edge").await);
    store(&edge, "pub.t", 0..1).await;
    expect_numbers(&mut far, 0..1).await;

    source["gateway"]["policies"][0]["re_export"] = false.into();
    set(&edge, &source).await;
    store(&edge, "pub.t", 1..2).await;
    expect_numbers(&mut near, 0..2).await;
    fails(&cloud, "edge", "no partner has a way").await;

    source["gateway"]["policies"][0]["re_export"] = true.into();
    set(&edge, &source).await;
    store(&edge, "pub.t", 2..3).await;
    reaches(&cloud, "edge", 2).await;
    store(&edge, "pub.t", 3..4).await;
    assert!(gaps_among(&mut far, 2..4).await > 0);

    middle["gateway"]["policies"][2] =
        json!({ "from_realm": "region", "to_realm": "cloud", "allowed_topics": ["region.pub.**"] });
    set(&region, &middle).await;
    fails(&cloud, "edge", "no partner has a way").await;
    futures_util::future::join_all([&edge, &region, &cloud].map(Node::shutdown)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partner_is_rejected_with_a_reason_and_gets_nothing_until_it_is_accepted() {
    let pair = Federation::new(&["a", "b"]);
    let mut demanding = pair.file("a", &[("b", None)]);
    demanding["federation"]["partners"][0]["require_capabilities"] = json!(["iso-27001"]);
    assert!(
        pair.builder(&demanding)
            .configure(|realm| realm.isolation = Isolation::Gateway)
            .start()
            .await
            .unwrap_err()
            .to_string()
            .contains("`isolation: federated`")
    );
    let a = pair.start(&demanding).await;
    let wire = Wire::to(&a).await;
    let mut file = pair.file("b", &[("a", Some(&wire))]);
    let b = pair.start(&file).await;
    let mut events = read(&b, "a").await;
    store(&a, "pub.t", 0..10).await;
    fails(&a, "b", "is rejected: b does not announce the capability iso-27001").await;
    fails(&b, "a", "rejects this gateway").await;
    assert_eq!(fault(b.call("pub.p", "").realm("a").await), CrossingFault::NoGateway);
    assert!(b.gateway().unwrap().routes().iter().all(|route| route.crossed == 0));

    (file["federation"]["capabilities"], file["federation"]["region"]) =
        (json!(["iso-27001"]), json!("eu-west"));
    b.gateway().unwrap().set_policy(Policy::parse(&file.to_string()).unwrap()).await.unwrap();
    expect_numbers(&mut events, 0..10).await;
    let way = reaches(&a, "b", 1).await;
    assert!(
        way.region.as_deref() == Some("eu-west")
            && way.failures > 0
            && way.round_trip_micros.is_some(),
        "{way:?}"
    );
    assert_eq!((a.members().len(), b.members().len()), (1, 1));

    // What is stored while the partner is away waits for it.
    b.shutdown().await;
    store(&a, "pub.t", 10..20).await;
    let b = pair.start(&file).await;
    expect_numbers(&mut read(&b, "a").await, 0..20).await;
    tokio::join!(a.shutdown(), b.shutdown());
}

#[tokio::test(flavor = "multi_thread")]
async fn dns_finds_a_partner_and_never_makes_one_trusted() {
    let (real, other) = (Federation::new(&["a", "b"]), Federation::new(&["a", "b"]));
    let a = real.start(&real.file("a", &[("b", None)])).await;
    // It has the right name, and trusts `b`, and is of another CA.
    let mut pretence = other.file("a", &[("b", None)]);
    pretence["federation"]["partners"][0]["roots"] = json!(real.world.roots("b"));
    let impostor = other.start(&pretence).await;
    let srv = |domain: &str, node: &Node, priority: u8| {
        format!(
            "srv-host=_mesh-federation._udp.{domain},gateway.a.test,{},{priority},10",
            node.local_address().port()
        )
    };
    let dns = Dnsmasq::start(&[
        "host-record=gateway.a.test,127.0.0.1".into(),
        srv("false.test", &impostor, 0),
        srv("wrong.test", &a, 0),
        "txt-record=_mesh-federation._udp.wrong.test,realm=z".into(),
        srv("a.test", &impostor, 0),
        srv("a.test", &a, 1),
        "txt-record=_mesh-federation._udp.a.test,realm=a,version=1,topics=pub.**".into(),
    ]);
    let at = |domain: &str| {
        let mut file = real.file("b", &[("a", None)]);
        (file["federation"]["nameserver"], file["federation"]["partners"][0]["domain"]) =
            (json!(dns.address), json!(domain));
        file
    };
    let b = real.start(&at("false.test")).await;
    let set = async |domain| {
        b.gateway()
            .unwrap()
            .set_policy(Policy::parse(&at(domain).to_string()).unwrap())
            .await
            .unwrap();
    };
    fails(&b, "a", "not signed by a CA").await;
    set("wrong.test").await;
    fails(&b, "a", "is for realm \"z\"").await;
    set("a.test").await;
    reaches(&b, "a", 1).await;
    store(&a, "pub.t", 0..3).await;
    expect_numbers(&mut read(&b, "a").await, 0..3).await;
    futures_util::future::join_all([&a, &b, &impostor].map(Node::shutdown)).await;
}

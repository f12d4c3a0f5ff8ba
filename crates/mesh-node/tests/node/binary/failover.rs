//! The SDK, while the processes of its nodes are killed and started again.

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use mesh_client::{Client, Message, NodeId, Options, Qos, Start};

use super::site::*;
use crate::support::bounded;

const EVENTS: usize = 100_000;
const IN_FLIGHT: usize = 1000;

/// A node that comes back at the API address that it had. Its port is held on 127.0.0.1 all along,
/// so that no other test is given it, and the node itself listens on another loopback address.
struct Fixed {
    name: &'static str,
    port: TcpListener,
    process: Option<Process>,
}

impl Fixed {
    fn new(site: &Site, name: &'static str, seed: &NodeProcess) -> Self {
        site.run(&format!("ca issue --ca ca --name {name} --out {name} --host 127.0.0.2"));
        let mut node =
            Self { name, port: TcpListener::bind("127.0.0.1:0").unwrap(), process: None };
        let realm =
            format!("{{identity: {name}, seeds: ['{}'], confirm_timeout: 60s}}", seed.address);
        site.write(
            &format!("{name}.yaml"),
            format!(
                "listen: 127.0.0.1:0\napi: {{listen: '{}'}}\nrealms: [{realm}]",
                node.address()
            ),
        );
        node.restart(site);
        node
    }

    fn address(&self) -> String {
        format!("127.0.0.2:{}", self.port.local_addr().unwrap().port())
    }

    fn restart(&mut self, site: &Site) {
        self.process = None;
        self.process
            .insert(site.spawn(&format!("run --config {}.yaml", self.name)))
            .logged("is ready");
    }
}

#[test]
fn every_acknowledged_event_is_seen_once_while_both_clients_nodes_are_killed() {
    let (site, runtime) = (Site::new(), tokio::runtime::Runtime::new().unwrap());
    let seed = site.node("seed", &[]);
    let mut nodes = ["a", "b", "c"].map(|name| Fixed::new(&site, name, &seed));
    let connect = |order: [usize; 3]| {
        let options = Options::new()
            .token(&site.token)
            .ca(site.path("ca"))
            .retry_for(Duration::from_secs(90));
        runtime
            .block_on(Client::connect(
                order.map(|at| format!("https://{}", nodes[at].address())),
                options,
            ))
            .unwrap()
    };
    let (publisher, subscriber) = (connect([0, 1, 2]), connect([2, 0, 1]));
    let mut events = runtime.block_on(subscriber.subscribe("t").into_future()).unwrap();

    let (allowed, mut gate) = tokio::sync::watch::channel(0);
    let client = publisher.clone();
    let publishing = runtime.spawn(async move {
        let mut acks = VecDeque::new();
        for n in 0..EVENTS {
            gate.wait_for(|allowed| n < *allowed).await.unwrap();
            acks.push_back(
                client
                    .publish_pipelined(
                        Message::new("t", n.to_string()).unwrap().qos(Qos::AtLeastOnce),
                    )
                    .await
                    .unwrap(),
            );
            if acks.len() == IN_FLIGHT {
                acks.pop_front().unwrap().await.unwrap();
            }
        }
        futures_util::future::try_join_all(acks).await.unwrap();
    });
    let (seen, ends) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let (count, ended) = (seen.clone(), ends.clone());
    let reading = runtime.spawn(async move {
        let mut had = vec![false; EVENTS];
        while ended.load(Relaxed) < 3 {
            match str::from_utf8(events.recv().await.unwrap().unwrap().payload())
                .unwrap()
                .parse::<usize>()
            {
                Ok(n) => {
                    assert!(!std::mem::replace(&mut had[n], true), "{n} came twice");
                    count.fetch_add(1, Relaxed);
                }
                Err(_) => _ = ended.fetch_add(1, Relaxed),
            }
        }
    });

    // Each kill comes in the middle of a stretch of events.
    for (round, client) in
        [&publisher, &subscriber, &publisher, &subscriber].into_iter().enumerate()
    {
        allowed.send_replace((round + 1) * EVENTS / 4);
        until(|| seen.load(Relaxed) >= round * EVENTS / 4 + 5000 || reading.is_finished());
        let mut used = None;
        until(|| {
            used = client.node();
            used.is_some()
        });
        let id = |node: &Fixed| NodeId::new(client.realm(), &node.name.parse().unwrap());
        nodes.iter_mut().find(|node| Some(id(node)) == used).unwrap().restart(&site);
    }
    until(|| publishing.is_finished());
    runtime.block_on(publishing).unwrap();
    until(|| seen.load(Relaxed) == EVENTS || reading.is_finished());
    // A duplicate that is still on its way comes before the last event of its log.
    for node in &nodes {
        site.run(&format!("pub t end --url https://{}", node.address()));
    }
    until(|| reading.is_finished());
    runtime.block_on(reading).unwrap();
    assert_eq!(seen.load(Relaxed), EVENTS);
    assert!(publisher.stats().reconnects >= 2 && subscriber.stats().reconnects >= 2);
    println!("{:?}\n{:?}", publisher.stats(), subscriber.stats());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_to_another_realm_outlives_a_failover_while_no_gateway_runs() {
    let site = Site::new();
    let ([gateway, local, used], _) = site.gateway("allowed_topics: [com.acme.*]");
    site.run("ca issue --ca cloud --name spare --out spare");
    let spare = site.node_with("spare", &[&used], ", isolation: gateway");
    let token = site.run("token issue --ca cloud --client reader --admin").concat();
    let options = Options::new().token(&token).ca(site.path("cloud/ca.pem"));
    let client = Client::connect([&used.url, &spare.url], options).await.unwrap();
    let routes = format!("federation list --url {} --ca cloud/ca.pem --token {token}", spare.url);
    let has_route = || site.run(&routes).concat().contains("com.acme");
    until(has_route);
    let subscribing = client.subscribe("t").realm("com.acme").start(Start::Beginning);
    let mut events = bounded(subscribing.into_future()).await.unwrap();

    gateway.process.signal("TERM");
    until(|| !has_route());
    drop(used);
    site.run(&format!("pub t kept --qos 1 --url {}", local.url));
    // The subscription tries to resume only while it is being read.
    let refused = tokio::time::timeout(Duration::from_secs(2), events.recv()).await;
    assert!(refused.is_err(), "{refused:?}");

    gateway.process.finish();
    let seeded =
        |name, seed: &NodeProcess| format!("{{identity: {name}, seeds: ['{}']}}", seed.address);
    let realms = [seeded("near", &local), seeded("far", &spare)].join(", ");
    let _gateway = site.start("bridge", &format!("gateway: policy.yaml\nrealms: [{realms}]"));
    let event = loop {
        if let Ok(event) = bounded(events.recv()).await.unwrap() {
            break event;
        }
    };
    assert_eq!(event.payload(), "kept");
}

//! A member takes all that it can, and the node keeps to the bounds in docs/security.md.

use futures_util::future::join_all;
use mesh_link::{Attachment, Endpoint};
use mesh_node::{Identity, Node, NodeId};
use mesh_wire::codec;

use super::site::*;
use crate::support::{bounded, start};

fn rogue(site: &Site) -> Identity {
    site.issue("rogue");
    Identity::load(site.path("rogue")).unwrap()
}

fn still_works(site: &Site, node: &NodeProcess) {
    let events = site.subscribe(node, "alive --count 1");
    site.run(&format!("pub alive yes --url {}", node.url));
    assert_eq!(events.succeed(), ["alive yes"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn hundreds_of_pulls_that_are_never_read_cost_a_few_pages() {
    let site = Site::new();
    let node = site.node("a", &[]);
    site.write("payload", vec![b'x'; 1 << 20]);
    let receipt = site.run(&format!("pub t --file payload --json --url {}", node.url)).concat();
    let receipt: serde_json::Value = serde_json::from_str(&receipt).unwrap();
    let id: Vec<_> = receipt["id"].as_str().unwrap().split('-').collect();
    let source = (id[0].parse::<NodeId>().unwrap(), u64::from_str_radix(id[1], 16).unwrap());
    let pull = codec::encode(&(
        source,
        0_u8,
        vec![("**", 0_u64, 0_u64)],
        None::<u64>,
        u64::MAX,
        9_u32,
        false,
    ));
    let before = node.process.peak_memory();

    let (identity, mut links) = (rogue(&site), mesh_link::Config::default());
    links.heartbeat_interval = std::time::Duration::from_secs(1);
    let attachment = Attachment::new(identity.claims().realm().clone());
    let endpoint = Endpoint::bind("127.0.0.1:0".parse().unwrap(), &[identity], links).unwrap();
    let (links, _inbox) = endpoint.attach(attachment).unwrap();
    let peer = links.peer(links.dial(&node.address).await.unwrap());
    let mut unread = Vec::new();
    for number in 0..500 {
        let mut channel = bounded(peer.open_channel()).await.unwrap();
        channel.sender.send(1, pull.clone()).await.unwrap();
        if number == 0 {
            assert!(bounded(channel.receiver.recv(2 << 20)).await.unwrap().1.len() > 1 << 20);
        }
        unread.push(channel);
    }
    // The pages fill the link's window, so the answers to its heartbeats cannot pass either.
    until(|| links.status().is_empty());
    let grown = node.process.peak_memory() - before;
    assert!(grown < 150, "{grown} MiB");
    still_works(&site, &node);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_deepest_patterns_up_to_the_limit_cost_under_200_mib() {
    let site = Site::new();
    let node = site.node("a", &[]);
    let before = node.process.peak_memory();
    let patient = std::time::Duration::from_secs(80);
    let builder = Node::builder(rogue(&site)).seed(&node.address).join_timeout(patient);
    let rogue = start(builder.configure(|realm| realm.confirm_timeout = patient)).await;

    let deep = |n| format!("{n}{}", ".a".repeat(124));
    let served = bounded(join_all((0..8500).map(|n| rogue.serve(deep(n))))).await;
    assert_eq!(
        served.iter().flatten().filter(|it| it.confirmation().is_complete()).count(),
        (1 << 20) / 125
    );
    assert!(served[8499].as_ref().unwrap_err().to_string().contains("1048576 segments"));
    let grown = node.process.peak_memory() - before;
    assert!(grown < 200, "{grown} MiB");
    still_works(&site, &node);
}

//! Copies of logs whose origin is gone.

use mesh_node::identity::Request;

use super::*;

const EACH: u64 = 50;

/// How many of `names` have the last event that the node with the index `origin` published.
fn holders(farm: &Farm, names: &[&str], origin: u64) -> usize {
    let last = (origin + 1) * EACH - 1;
    names
        .iter()
        .filter(|name| farm.has(name, "replicas", last) || farm.has(name, "own", last))
        .count()
}

#[tokio::test(flavor = "multi_thread")]
async fn replacing_every_disk_in_turn_loses_nothing() {
    // With three nodes, an origin must become a replica of its own earlier log.
    for names in [&["n0", "n1", "n2", "n3"][..], &["n0", "n1", "n2"]] {
        let (farm, mut nodes) = (Farm::new(DirectoryMode::Gossip), Vec::new());
        for name in names {
            nodes.push(farm.node(name, nodes.first()).await);
        }
        until(|| nodes.iter().all(|node| alive(node) == names.len())).await;
        for (origin, node) in (0..).zip(&nodes) {
            store_with(node, "t", origin * EACH..(origin + 1) * EACH, 3).await;
        }
        for name in names {
            nodes.remove(0).shutdown().await;
            std::fs::remove_dir_all(farm.dir(name)).unwrap();
            nodes.push(farm.node(name, nodes.first()).await);
            until(|| (0..names.len() as u64).all(|origin| holders(&farm, names, origin) >= 3))
                .await;
        }
        for node in &nodes {
            until_whole(node, "t", 0..names.len() as u64 * EACH).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_events_of_an_origin_that_never_returns_outlive_all_of_its_replicas_and_stay_in_its_tenant()
 {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [first, origin] = farm.nodes(impatient).await;
    store_with(&origin, "t", 0..EACH, 2).await;
    stop(&origin, &[&first]).await;
    let tenant = farm.realm.issue(Request::new("x".parse().unwrap()).tenant("t1".parse().unwrap()));
    let tenant = farm.realm.builder_of(tenant).data_dir(farm.dir("x")).seed(first.local_address());
    let _tenant = start(tenant).await;

    let mut holder = first;
    for name in ["second", "third"] {
        let next = start(impatient(farm.builder(name, Some(&holder)))).await;
        until(|| holders(&farm, &[name], 0) == 1).await;
        until_whole(&next, "t", 0..EACH).await;
        stop(&holder, &[&next]).await;
        holder = next;
    }
    assert_eq!(replay(&holder, "t").await, all(0..EACH));
    assert_eq!(holders(&farm, &["x"], 0), 0);
}

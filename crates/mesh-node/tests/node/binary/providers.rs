//! Providers that are frozen, and providers that are only slow.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mesh_client::{Client, Options};

use super::site::*;
use crate::support::bounded;

/// The manual promises that a frozen provider is no longer chosen after this long.
const PROMISED: Duration = Duration::from_secs(5);

async fn connect(site: &Site, node: &NodeProcess) -> Client {
    let options = Options::new().token(&site.token).ca(site.path("ca/ca.pem"));
    Client::connect([&node.url], options).await.unwrap()
}

fn serve(site: &Site, node: &NodeProcess, arguments: &str) -> Process {
    let provider = site.spawn(&format!("serve who --url {} {arguments}", node.url));
    provider.logged("Serving");
    provider
}

async fn call(client: &Client) -> Result<String, mesh_client::Error> {
    let reply = client.call("who", "").timeout(Duration::from_secs(30)).await?;
    Ok(String::from_utf8_lossy(&reply).trim().into())
}

async fn until_answered_by(client: &Client, name: &str) {
    bounded(async {
        while call(client).await.unwrap() != name {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_client_is_not_chosen_until_it_wakes() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    let client = connect(&site, &a).await;
    // One frozen provider shares a node with the healthy one, and one has a node to itself.
    let _healthy = serve(&site, &a, "--reply healthy");
    let frozen = [serve(&site, &a, "--reply near"), serve(&site, &b, "--reply far")];
    for name in ["healthy", "near", "far"] {
        until_answered_by(&client, name).await;
    }
    frozen.iter().for_each(|provider| provider.signal("STOP"));
    tokio::time::sleep(PROMISED).await;
    for reply in join_all((0..24).map(|_| call(&client))).await {
        assert_eq!(reply.unwrap(), "healthy");
    }
    frozen.iter().for_each(|provider| provider.signal("CONT"));
    for name in ["near", "far"] {
        until_answered_by(&client, name).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_node_fails_no_call_and_is_chosen_again_once_it_wakes() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    let client = connect(&site, &a).await;
    let _healthy = serve(&site, &a, "--reply healthy");
    let _far = serve(&site, &b, "--retry-for 90s --reply far");
    until_answered_by(&client, "far").await;
    b.process.signal("STOP");
    let frozen_at = Instant::now();
    while frozen_at.elapsed() < PROMISED + Duration::from_secs(2) {
        assert_eq!(call(&client).await.unwrap(), "healthy");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    b.process.signal("CONT");
    until_answered_by(&client, "far").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_that_is_slow_at_its_work_keeps_its_calls_and_gets_more() {
    let site = Site::new();
    let node = site.node("a", &[]);
    let client = connect(&site, &node).await;
    // The first call does not end until a second has come.
    site.write(
        "slow.sh",
        "echo >> calls; until [ $(wc -l < calls) = 2 ]; do sleep 0.1; done; echo done",
    );
    let _provider = serve(&site, &node, "-- sh slow.sh");
    let later = async {
        tokio::time::sleep(PROMISED).await;
        call(&client).await
    };
    let (first, second) = tokio::join!(call(&client), later);
    assert_eq!([first.unwrap(), second.unwrap()], ["done", "done"]);
}

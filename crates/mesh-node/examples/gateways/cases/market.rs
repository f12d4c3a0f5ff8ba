//! Homes and providers show a market only their totals, and its clearing price flows back.
//! The three realms' names share a prefix, and they are strangers all the same.

use std::collections::BTreeMap;

use mesh_node::gateway::Policy;
use mesh_node::{CrossingFault, Error, Node};
use serde_json::json;

use super::{Result, World, next, stored};

const MARKET: &str = "energy.market";
const HOMES: &str = "energy.market.homes";
const PROVIDERS: &str = "energy.market.providers";

pub(crate) async fn run() -> Result {
    let world = World::new(&[MARKET, HOMES, PROVIDERS])?;
    let gateway = world
        .gateway("gateway", Policy::parse(include_str!("market.yaml"))?, None)?
        .start()
        .await?;
    let market = world.member(MARKET, "exchange", &gateway)?.start().await?;
    let homes = world.member(HOMES, "meters", &gateway)?.start().await?;
    let providers = world.member(PROVIDERS, "plants", &gateway)?.start().await?;
    let mut everything = market.subscribe("**").await?;
    let mut prices = [
        homes.subscribe("price").realm(MARKET).await?,
        providers.subscribe("price").realm(MARKET).await?,
    ];

    // However often the one home in the south reports, it is no group.
    report(&homes, &[("south.9.demand", 7); 5]).await?;
    report(&homes, &[("north.1.demand", 2), ("north.2.demand", 3), ("north.3.demand", 7)]).await?;
    report(&providers, &[("wind.supply", 10), ("solar.supply", 14)]).await?;

    let mut totals = BTreeMap::new();
    while totals.len() < 2 {
        let (event, result) = next(&mut everything).await?;
        println!("the market gets {} {result}", event.topic());
        totals.insert(
            event.topic().to_string(),
            result["fields"]["kw"]["sum"].as_f64().ok_or("not an aggregate")?,
        );
    }
    assert_eq!(totals, [("demand.north".into(), 12.0), ("supply".into(), 24.0)].into());
    let denied =
        |error| matches!(error, Error::Crossing(error) if error.fault() == CrossingFault::Denied);
    assert!(market.subscribe("north.*.demand").realm(HOMES).await.is_err_and(denied));

    market.publish_message(stored("bids.secret", "{}")?).await?;
    market
        .publish_message(stored(
            "price",
            json!({"eur": totals["demand.north"] / totals["supply"]}),
        )?)
        .await?;
    for subscription in &mut prices {
        let (event, price) = next(subscription).await?;
        assert_eq!((event.realm().as_str(), price), (MARKET, json!({"eur": 0.5})));
    }
    println!("homes and providers get the price");
    assert!(homes.subscribe("bids.**").realm(MARKET).await.is_err_and(denied));
    assert!(homes.subscribe("**").realm(PROVIDERS).await.is_err());

    for node in [&homes, &providers, &market, &gateway] {
        node.shutdown().await;
    }
    Ok(())
}

/// Publishes `readings` within one window, and again if they fell into two, where both are too few.
async fn report(node: &Node, readings: &[(&str, u32)]) -> Result {
    let messages = readings
        .iter()
        .map(|(topic, kw)| stored(topic, json!({"kw": kw})))
        .collect::<Result<Vec<_>>>()?;
    let second = |time: std::time::SystemTime| {
        time.duration_since(std::time::UNIX_EPOCH).map(|since| since.as_secs())
    };
    loop {
        let receipts = node.publish_all(messages.clone()).await?;
        if second(receipts[0].timestamp())? == second(receipts[receipts.len() - 1].timestamp())? {
            return Ok(());
        }
        tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    }
}

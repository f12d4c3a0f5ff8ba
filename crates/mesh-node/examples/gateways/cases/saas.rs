//! Three customers' realms, and an analytics realm that gets anonymised readings and can send nothing.

use std::collections::BTreeSet;

use mesh_node::gateway::Policy;
use mesh_node::{CrossingFault, Error};
use serde_json::json;

use super::{Result, World, next, stored};

const CUSTOMERS: [&str; 3] =
    ["com.saas.customer.acme", "com.saas.customer.bolt", "com.saas.customer.cove"];
const ANALYTICS: &str = "com.saas.analytics";

pub(crate) async fn run() -> Result {
    let world = World::new(&[&CUSTOMERS[..], &[ANALYTICS]].concat())?;
    let gateway =
        world.gateway("gateway", Policy::parse(include_str!("saas.yaml"))?, None)?.start().await?;
    let analyst = world.member(ANALYTICS, "analyst", &gateway)?.start().await?;
    let mut everything = analyst.subscribe("**").await?;

    let mut customers = Vec::new();
    for (n, realm) in CUSTOMERS.into_iter().enumerate() {
        let customer = world.member(realm, &format!("app-{n}"), &gateway)?.start().await?;
        // One origin's events keep their order, so any of these that crossed would come first.
        customer.publish_message(stored("invoices.new", json!({"user": "ann"}))?).await?;
        customer.publish_message(stored("readings.lab", json!({"user": "ann"}))?).await?;
        customer.publish_message(stored("readings.berlin", "user=ann")?).await?;
        customer
            .publish_message(stored("readings.berlin", json!({"by": {"user": "ann"}, "kwh": n}))?)
            .await?;
        customers.push(customer);
    }

    let (mut topics, mut users, mut total) = (BTreeSet::new(), BTreeSet::new(), 0);
    for _ in CUSTOMERS {
        let (event, reading) = next(&mut everything).await?;
        println!("analytics gets {} {reading}", event.topic());
        let all = format!("{} {} {:?} {reading}", event.realm(), event.topic(), event.headers());
        assert!(["customer", "berlin", "ann"].iter().all(|secret| !all.contains(secret)), "{all}");
        assert!(customers.iter().all(|customer| customer.id() != event.origin()));
        topics.insert(event.topic().clone());
        users.insert(reading["by"]["user"].to_string());
        total += reading["kwh"].as_u64().ok_or("a reading lacks kwh")?;
    }
    assert_eq!(
        (topics.len(), users.len(), total),
        (3, 1, 3),
        "customers differ, and one user stays one"
    );

    // No policy leads back, or from one customer to another.
    let no_route =
        |error| matches!(error, Error::Crossing(error) if error.fault() == CrossingFault::NoRoute);
    for realm in [ANALYTICS, CUSTOMERS[1]] {
        assert!(customers[0].subscribe("**").realm(realm).await.is_err_and(no_route));
    }
    assert!(analyst.call("reset", "{}").realm(CUSTOMERS[0]).await.is_err_and(no_route));
    analyst.publish_message(stored("commands.reset", "{}")?).await?;
    assert!(customers[0].history("commands.**").await?.events.is_empty());
    println!("nothing goes back to a customer");

    for node in customers.iter().chain([&analyst, &gateway]) {
        node.shutdown().await;
    }
    println!(
        "the audit trail has {} lines",
        mesh_node::gateway::audit::verify(&world.path("gateway/audit"), None, |_, _| {})?.last
    );
    Ok(())
}

//! A plant with 1,000 sensors runs its control loop whether or not the cloud is there. The cloud gets
//! only aggregates, and after an outage none is missing.

use mesh_node::gateway::Policy;
use mesh_node::{Node, Start, Subscription};
use serde_json::json;

use super::{Result, World, next, stored};

const EDGE: &str = "com.acme.iot";
const CLOUD: &str = "com.acme.iot.cloud";

pub(crate) async fn run() -> Result {
    let world = World::new(&[EDGE, CLOUD])?;
    let start_gateway =
        || world.gateway("gateway", Policy::parse(include_str!("edge.yaml"))?, None);
    let gateway = start_gateway()?.start().await?;
    let sensors = world.member(EDGE, "sensors", &gateway)?.start().await?;
    let controller = world.member(EDGE, "controller", &gateway)?.start().await?;
    let cloud = world.member(CLOUD, "cloud", &gateway)?.start().await?;
    let (mut readings, mut valves) =
        (controller.subscribe("sensor.**").await?, sensors.subscribe("valve.*").await?);
    let mut results = cloud.subscribe("**").start(Start::Beginning).await?;

    let mut cycle =
        async |celsius| control(&sensors, &controller, &mut readings, &mut valves, celsius).await;
    cycle(20).await?;
    assert_eq!(gather(&mut results, 1000).await?, 20_000.0);
    let cursor = results.cursor().clone();

    println!("the cloud goes away");
    cloud.shutdown().await;
    cycle(30).await?;
    println!("and so does the gateway");
    gateway.shutdown().await;
    cycle(40).await?;
    cycle(50).await?;

    let gateway = start_gateway()?
        .configure(|edge| edge.seeds = vec![sensors.local_address().to_string()])
        .start()
        .await?;
    let cloud = world.member(CLOUD, "cloud", &gateway)?.start().await?;
    let mut results = cloud.subscribe("**").start(Start::Cursor(cursor)).await?;
    assert_eq!(gather(&mut results, 3000).await?, 120_000.0);
    println!("both are back, and the cloud has all that it missed");

    for node in [&cloud, &gateway, &controller, &sensors] {
        node.shutdown().await;
    }
    Ok(())
}

/// Every sensor reports, and the controller answers with a valve's setting.
async fn control(
    sensors: &Node,
    controller: &Node,
    readings: &mut Subscription,
    valves: &mut Subscription,
    celsius: u64,
) -> Result {
    let reading = |n| stored(&format!("sensor.{}.{n}", n % 10), json!({"celsius": celsius}));
    sensors.publish_all((0..1000).map(reading).collect::<Result<_>>()?).await?;
    let mut total = 0;
    for _ in 0..1000 {
        total += next(readings).await?.1["celsius"].as_u64().ok_or("not a reading")?;
    }
    controller.publish("valve.coolant", (total / 1000).to_string()).await?;
    assert_eq!(next(valves).await?.1, celsius);
    println!("the plant sets its valve for {celsius} °C");
    Ok(())
}

/// The sum of the results that account for exactly `readings`.
async fn gather(results: &mut Subscription, readings: u64) -> Result<f64> {
    let (mut count, mut sum) = (0, 0.0);
    while count < readings {
        let (event, result) = next(results).await?;
        assert!(event.topic().as_str().starts_with("line."), "{event:?} is no aggregate");
        count += result["count"].as_u64().ok_or("not an aggregate")?;
        sum += result["fields"]["celsius"]["sum"].as_f64().ok_or("not an aggregate")?;
    }
    assert_eq!(count, readings);
    println!("the cloud has aggregates of {count} readings");
    Ok(sum)
}

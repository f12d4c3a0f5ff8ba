//! A node that joins late reads what another node has stored, and then the live events:
//! `cargo run --example replay`.

use mesh_node::identity::{Authority, Request};
use mesh_node::{Message, Node, Qos, Start};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (ca, folder) = (Authority::generate(&"com.example".parse()?)?, tempfile::tempdir()?);
    let reading = |watts: u32| {
        Message::new("meters.7.power", watts.to_string()).map(|it| it.qos(Qos::AtLeastOnce))
    };

    let meter = ca.issue(&Request::new("meter".parse()?))?.identity()?;
    let meter = Box::pin(Node::builder(meter).data_dir(folder.path()).start()).await?;
    meter.publish_message(reading(40)?).await?;
    meter.publish_message(reading(41)?).await?;

    let display = ca.issue(&Request::new("display".parse()?))?.identity()?;
    let display = Box::pin(Node::builder(display).seed(meter.local_address()).start()).await?;
    let mut readings = display.subscribe("meters.*.power").start(Start::Beginning).await?;
    meter.publish_message(reading(42)?).await?;
    for _ in 0..3 {
        let event = readings.recv().await.ok_or("the node stopped")??;
        println!("{}: {} W", event.topic(), String::from_utf8_lossy(event.payload()));
    }

    display.shutdown().await;
    meter.shutdown().await;
    Ok(())
}

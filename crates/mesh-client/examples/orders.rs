//! Serves a procedure, calls it, and publishes the result as a stored event.
//!
//! Start `mesh dev`, paste the `export` lines that it prints, and run
//! `cargo run -p mesh-client --example orders`.

use mesh_client::{Client, Message, Options, Qos};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let variable = |name| std::env::var(name).map_err(|_| format!("set {name}; see `mesh dev`"));
    let options = Options::new().ca(variable("MESH_CA")?).token(variable("MESH_TOKEN")?);
    let client = Client::connect(variable("MESH_URL")?.split(','), options).await?;

    let mut quotes = client.serve("prices.quote").await?;
    tokio::spawn(async move {
        while let Some(request) = quotes.recv().await {
            let price = 3 * request.payload().len();
            request.reply(price.to_string());
        }
    });

    let mut orders = client.subscribe("orders.*").await?;
    let price = client.call("prices.quote", "teapot").await?;
    client.publish_message(Message::new("orders.teapot", price)?.qos(Qos::AtLeastOnce)).await?;

    let order = orders.recv().await.ok_or("the subscription ended")??;
    println!("{} costs {}", order.topic(), String::from_utf8_lossy(order.payload()));
    Ok(())
}

//! Three nodes on loopback. One publishes prices on a reliable channel, and learns which of the other two has each.

use std::error::Error;
use std::sync::Arc;

use mesh_auth::ChannelConfig;
use mesh_channel::Channels;
use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::{Config, Handle, Setup};

async fn start(
    ca: &Authority,
    name: &str,
    seed: Option<&Handle>,
) -> Result<(Handle, Arc<Channels>), Box<dyn Error>> {
    let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut config = Config::default();
    config.seeds.extend(seed.and_then(|seed| seed.context().config().advertise.clone()));
    let node = Setup::new(&endpoint, &identity, config)?.attach()?;
    let channels = Channels::start(node.context(), 8)?;
    node.join();
    node.context().ready().await?;
    Ok((node, channels))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let (feed, channels) = start(&ca, "feed", None).await?;
    let publisher =
        channels.open(&feed, ChannelConfig::new("prices".parse()?)).reliable(true).open()?;

    let mut readers = Vec::new();
    for name in ["north", "south"] {
        let (shop, channels) = start(&ca, name, Some(&feed)).await?;
        let mut prices = channels.subscribe(&shop, feed.context().id(), "prices").await?;
        readers.push(tokio::spawn(async move {
            while let Some(Ok(message)) = prices.recv().await {
                println!("{name} got {:?}", message.payload);
            }
        }));
    }
    for price in ["tea 3.20", "coffee 4.10"] {
        let report = publisher.publish(price).await?;
        println!("{} of {} shops acknowledged {price:?}", report.delivered(), report.peers().len());
    }

    // Closing the channel ends the subscriptions.
    drop(publisher);
    for reader in readers {
        reader.await?;
    }
    Ok(())
}

//! Sends live events from one node to a subscriber on another, with no layer above the router.

use std::sync::Arc;

use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_realm::{Advert, Config, Handle, Setup};
use mesh_router::{Listener, ListenerKind, Router};
use mesh_wire::{Headers, Pattern};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

async fn start(ca: &Authority, name: &str, seed: Option<&Handle>) -> Result<(Handle, Arc<Router>)> {
    let identity = ca.issue(&Request::new(name.parse()?))?.identity()?;
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse()?,
        std::slice::from_ref(&identity),
        Default::default(),
    )?;
    let mut config = Config::default();
    config.seeds.extend(seed.and_then(|seed| seed.context().config().advertise.clone()));
    let node = Setup::new(&endpoint, &identity, config)?.attach()?;
    let router = Router::start(node.context(), Default::default())?;
    node.join();
    node.context().ready().await?;
    Ok((node, router))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let (display, router) = start(&ca, "display", None).await?;
    // The listener takes events on this node, and the advert has other nodes send them here.
    let (pattern, mut events) = (Pattern::new("home.*.temperature")?, router.open_mailbox());
    let kind = ListenerKind::Subscriber(display.actor().clone());
    let _listener =
        router.listen(Listener::new(vec![pattern.clone()], events.mailbox().clone(), kind));
    let _advert = display.context().advertise(Advert::subscription(pattern))?;

    let (sensor, router) = start(&ca, "sensor", Some(&display)).await?;
    for (topic, value) in [("home.hall.humidity", "40"), ("home.hall.temperature", "21.5")] {
        router.publish(sensor.actor(), topic, &Headers::new(), &value.into()).await?;
    }
    let event = events.recv().await.ok_or("the router has closed")??;
    println!("{}: {:?}", event.topic(), event.payload());
    assert_eq!(event.payload(), "21.5");
    Ok(())
}

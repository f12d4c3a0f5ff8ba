//! Serves one realm over plain HTTP on loopback, and exits once it has printed an event that was
//! published to it: `cargo run -p mesh-api --example curl_server`.

use std::time::{Duration, SystemTime};

use mesh_api::{Config, Server};
use mesh_auth::{Action, Grant, TokenIssuer};
use mesh_identity::{Authority, Request};
use mesh_link::Endpoint;
use mesh_pubsub::PubSub;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ca = Authority::generate(&"com.example".parse()?)?;
    let identity = ca.issue(&Request::new("node1".parse()?))?.identity()?;
    let any_port = "127.0.0.1:0".parse()?;
    let endpoint = Endpoint::bind(any_port, std::slice::from_ref(&identity), Default::default())?;
    let realm = PubSub::start(&endpoint, &identity, Default::default()).await?;
    let mut greetings = realm.subscribe("greetings.*").await?;

    let mut config = Config::default();
    (config.listen, config.tls) = (any_port, false);
    let server = Server::bind(config).await?.serve(&[(identity, realm)])?;

    let grant = Grant::new("visitor")?.allow(Action::Publish, "greetings.*".parse()?);
    let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
    let token = issuer.issue(&grant, SystemTime::now(), Duration::from_secs(3600))?;
    let (url, body) = (server.url(), r#"{"topic": "greetings.en", "payload": "hello", "qos": 0}"#);
    println!("curl {url}/readyz");
    println!("curl {url}/api/v1/events -H 'Authorization: Bearer {token}' -d '{body}'");

    let event = greetings.recv().await.ok_or("the realm stopped")??;
    println!("{}", mesh_api::to_json::event(&event));
    server.shutdown().await;
    Ok(())
}

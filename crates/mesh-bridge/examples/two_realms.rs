//! Bridges a plant and its cloud in one process. One reading crosses, anonymised and audited.

use std::error::Error;
use std::path::Path;

use mesh_bridge::{Gateway, Policy, audit};
use mesh_identity::{Authority, Identity, Request};
use mesh_link::Endpoint;
use mesh_pubsub::{Config, Isolation, Message, PubSub, Qos, Start};

const POLICY: &str = "
gateway:
  realms: [plant, cloud]
  policies:
    - from_realm: plant
      to_realm: cloud
      allowed_topics: [plant.totals.*]
      transformations: { anonymize_fields: [operator] }
";

/// Starts a node with the role `role`, which joins through `seeds`. Also returns its address.
async fn node(
    ca: &Authority,
    role: &str,
    seeds: Vec<String>,
    data: &Path,
) -> Result<(Identity, PubSub, String), Box<dyn Error>> {
    let identity = ca.issue(&Request::new(role.parse()?).role(role))?.identity()?;
    let identities = std::slice::from_ref(&identity);
    let endpoint = Endpoint::bind("127.0.0.1:0".parse()?, identities, Default::default())?;
    let mut config = Config::default();
    (config.seeds, config.isolation) = (seeds, Isolation::Gateway);
    config.storage.dir = Some(data.join(ca.realm().as_str()).join(role));
    let realm = PubSub::start(&endpoint, &identity, config).await?;
    realm.ready().await?;
    Ok((identity, realm, endpoint.local_address().to_string()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let data = tempfile::tempdir()?;
    let (mut ends, mut members) = (Vec::new(), Vec::new());
    for name in ["plant", "cloud"] {
        let ca = Authority::generate(&name.parse()?)?;
        let (identity, realm, address) =
            Box::pin(node(&ca, "gateway", vec![], data.path())).await?;
        ends.push((identity, realm));
        members.push(Box::pin(node(&ca, "member", vec![address], data.path())).await?.1);
    }
    let gateway = Gateway::start(Policy::parse(POLICY)?, &ends, data.path()).await?;
    gateway.ready().await;

    let (plant, cloud) = (&members[0], &members[1]);
    let reading = Message::new("totals.kwh", r#"{"kwh": 412, "operator": "ann"}"#)?;
    plant.publish_message(reading.qos(Qos::AtLeastOnce)).await?;
    let mut totals = cloud.subscribe("totals.*").realm("plant").start(Start::Beginning).await?;
    let event = totals.recv().await.ok_or("the node has stopped")??;
    println!("the cloud got {}: {}", event.topic(), str::from_utf8(event.payload())?);

    gateway.shutdown().await;
    let trail = audit::verify(&data.path().join("audit"), None, |_, _| {})?;
    println!("the audit trail has {} lines, and its last hash is {}", trail.last, trail.head);
    Ok(())
}

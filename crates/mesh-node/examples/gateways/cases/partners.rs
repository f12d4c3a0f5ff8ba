//! Three organisations that hold no certificate of each other's realms. Company A exports signed prices
//! to a market, and company B reads them there and checks that they are A's.

use std::time::Duration;

use mesh_node::gateway::{self, Policy};
use mesh_node::identity::Verifier;
use mesh_node::{CrossingFault, Error, Isolation, Node, Start};

use super::{Result, World, next, stored};

const A: &str = r#"
gateway:
  realms: [com.a]
  policies:
    - from_realm: com.a
      to_realm: org.market
      allowed_topics: ["com.a.prices.*"]
      allowed_operations: [publish]
      topic_translation:
        - { from: "com.a.prices.{product}", to: "org.market.prices.a.{product}" }
      require_signature: true
      re_export: true
federation:
  partners:
    - { realm: org.market, roots: MARKET_ROOTS, addresses: [MARKET_ADDRESS] }
"#;

const MARKET: &str = r#"
gateway:
  realms: [org.market]
  trusted_signers:
    - { realm: com.a, roots: A_ROOTS }
  policies:
    - from_realm: com.a
      to_realm: org.market
      allowed_topics: ["org.market.prices.a.*"]
      allowed_operations: [publish]
    - from_realm: org.market
      to_realm: com.b
      allowed_topics: ["org.market.prices.**"]
      allowed_operations: [publish]
federation:
  region: eu-west
  partners:
    - { realm: com.a, roots: A_ROOTS }
    - { realm: com.b, roots: B_ROOTS }
"#;

const B: &str = r#"
gateway:
  realms: [com.b]
  trusted_signers:
    - { realm: com.a, roots: A_ROOTS }
  policies:
    - from_realm: org.market
      to_realm: com.b
      allowed_topics: ["org.market.**"]
      allowed_operations: [publish]
      require_signature: true
      verify_signature: true
federation:
  partners:
    - { realm: org.market, roots: MARKET_ROOTS, addresses: [MARKET_ADDRESS] }
"#;

pub(crate) async fn run() -> Result {
    let world = World::new(&["com.a", "org.market", "com.b"])?;
    let start = async |name: &str, text: &str, market: Option<&Node>| -> Result<Node> {
        let mut text = text.replace(
            "MARKET_ADDRESS",
            &format!(
                "'{}'",
                market.map(|node| node.local_address().to_string()).unwrap_or_default()
            ),
        );
        for (word, realm) in
            [("A_ROOTS", "com.a"), ("B_ROOTS", "com.b"), ("MARKET_ROOTS", "org.market")]
        {
            text = text.replace(word, &format!("{:?}", world.roots(realm)));
        }
        let node = world.gateway(name, Policy::parse(&text)?, None)?;
        Ok(Box::pin(node.configure(|realm| realm.isolation = Isolation::Federated).start()).await?)
    };
    let market = start("market-gateway", MARKET, None).await?;
    let (a, b) =
        (start("a-gateway", A, Some(&market)).await?, start("b-gateway", B, Some(&market)).await?);
    let seller = world.member("com.a", "seller", &a)?.start().await?;
    let buyer = world.member("com.b", "buyer", &b)?.start().await?;
    let meddler = world.member("org.market", "meddler", &market)?.start().await?;

    // B would take all of the market's topics, and is offered those that the market has made public.
    while !buyer
        .other_realms()
        .await?
        .iter()
        .any(|other| other.topics.iter().map(|topics| topics.as_str()).eq(["prices.**"]))
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let mut prices =
        buyer.subscribe("prices.**").realm("org.market").start(Start::Beginning).await?;
    let mut at_market = meddler.subscribe("**").start(Start::Beginning).await?;
    seller.publish_message(stored("costs.power", 31)?.signed()).await?;
    seller.publish_message(stored("prices.power", 99)?).await?;
    seller.publish_message(stored("prices.power", 42)?.signed()).await?;

    let (price, value) = next(&mut prices).await?;
    let verifier = Verifier::new().trust_file("com.a".parse()?, world.roots("com.a"))?;
    let signed = gateway::verify(&verifier, &price)?;
    assert_eq!((price.topic().as_str(), value), ("prices.a.power", 42.into()));
    assert_eq!(
        (signed.signer().name().as_str(), signed.name().topic().as_str()),
        ("seller", "prices.power")
    );
    println!(
        "B read {} of {}, signed by {} of {}.",
        price.topic(),
        price.realm(),
        signed.signer().name(),
        signed.signer().realm()
    );

    // The private topic and the unsigned price never reached the market.
    let (seen, value) = next(&mut at_market).await?;
    assert_eq!(value, 42);
    let refused = buyer.subscribe("orders.**").realm("org.market").await;
    assert!(
        matches!(&refused, Err(Error::Crossing(error)) if error.fault() == CrossingFault::Denied)
    );
    println!("A private topic is refused: {}.", refused.err().ok_or("it was accepted")?);

    // A member of the market changes the price, and keeps A's signature.
    meddler.publish_message(stored("prices.a.power", 7)?.headers(seen.headers().clone())).await?;
    assert!(gateway::verify(&verifier, &next(&mut at_market).await?.0).is_err());
    while b.gateway().iter().flat_map(|gateway| gateway.routes()).all(|route| route.denied == 0) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    seller.publish_message(stored("prices.power", 43)?.signed()).await?;
    assert_eq!(next(&mut prices).await?.1, 43);
    println!("A tampered price is refused at B's gateway.");

    assert_eq!([&seller, &buyer, &meddler].map(|node| node.members().len()), [2; 3]);
    futures_util::future::join_all(
        [&seller, &buyer, &meddler, &a, &b, &market].map(Node::shutdown),
    )
    .await;
    Ok(())
}

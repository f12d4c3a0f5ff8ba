//! Puts a plant's events through a policy, and prints what its cloud would get.

use std::error::Error;
use std::time::SystemTime;

use mesh_gateway::{Aggregator, Content, Decision, Keys, Name, PolicyFile, PseudonymKey};
use mesh_identity::{Authority, Request, Verifier};
use mesh_wire::Headers;

const POLICY: &str = r#"
gateway:
  realms: [plant, cloud]
  policies:
    - from_realm: plant
      to_realm: cloud
      allowed_topics: [plant.alarms.*]
      topic_translation: [{ from: "plant.alarms.{line}", to: "cloud.plant.{line}.alarm" }]
      transformations: { anonymize_fields: [operator] }
      aggregations: [{ from: plant.meters.*, to: cloud.plant.demand, window: 1m, fields: [kw] }]
"#;

const EVENTS: [(&str, &str); 4] = [
    ("alarms.press", r#"{"code": 17, "operator": "ann"}"#),
    ("badges.gate", r#"{"operator": "ann"}"#),
    ("meters.press", r#"{"kw": 40}"#),
    ("meters.oven", r#"{"kw": 25}"#),
];

fn main() -> Result<(), Box<dyn Error>> {
    let route = PolicyFile::parse(POLICY)?.routes(&PseudonymKey::from_bytes([7; 32])).remove(0);
    // None of these events is signed, so one identity can stand for the gateway in both realms.
    let request = Request::new("gateway".parse()?).role("gateway");
    let gateway = Authority::generate(route.from())?.issue(&request)?.identity()?;
    let keys = Keys::new(Verifier::new(), gateway.notary(), gateway.notary());

    let mut windows = Aggregator::default();
    for (topic, payload) in EVENTS {
        let name = Name::new(route.from().clone(), topic.parse()?);
        match route.decide(&name) {
            Decision::Crosses(crossing) => {
                let content = Content::new(Headers::new(), payload, None);
                let far = route.transform(&crossing, content, SystemTime::now(), &keys)?;
                println!(
                    "{topic} crosses as {}: {}",
                    crossing.name(),
                    str::from_utf8(&far.payload)?
                );
            }
            Decision::Feeds(feeds) => windows.add(&route, &feeds, &name, 0, payload.as_bytes())?,
            Decision::Denied(why) => println!("{topic} does not cross: {why}"),
            other => println!("{topic}: {other:?}"),
        }
    }
    for aggregate in windows.close(&route, u64::MAX).aggregates {
        println!("{} is {}", aggregate.name, str::from_utf8(&aggregate.payload)?);
    }
    Ok(())
}

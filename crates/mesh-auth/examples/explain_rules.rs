//! Loads a realm's rules, and explains what they decide for a few requests.

use std::error::Error;

use mesh_auth::{Action, Resource, Rules, Subject};

const RULES: &str = r#"
tenants:
  - id: acme
acl:
  - { pattern: "{tenant}.**", action: [publish, subscribe], allow: true }
  - { pattern: "{tenant}.payroll.**", action: subscribe, allow: false }
  - { pattern: "{tenant}.payroll.**", action: subscribe, client: accountant, allow: true }
"#;

fn main() -> Result<(), Box<dyn Error>> {
    let rules: Rules = serde_saphyr::from_str(RULES)?;
    let node = Subject::new("com.example".parse()?).tenant(Some("acme".parse()?));
    for (client, topic) in [
        ("intern", "acme.orders"),
        ("intern", "acme.payroll.june"),
        ("accountant", "acme.payroll.june"),
        ("accountant", "globex.orders"),
    ] {
        let subject = node.clone().client(client);
        let why = rules.explain(&subject, Action::Subscribe, Resource::Topic, &topic.parse()?);
        let may = if why.is_allowed() { "may" } else { "may not" };
        println!("{client} {may} subscribe to {topic}: {why}");
    }
    Ok(())
}

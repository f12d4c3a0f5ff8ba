//! `mesh policy test`: puts one event through a policy, with the same code that a gateway runs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use mesh_bridge::Policy;
use mesh_gateway::{
    Aggregator, Content, Decision, Denial, Keys, Name, Operation, PseudonymKey, Route, signature,
};
use mesh_identity::{Authority, Identity, Request, Verifier};
use mesh_wire::{Headers, Realm, Topic};
use serde_json::{Value, json};

use crate::terminal::{self, json_line, note, say};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  mesh policy test policy.yaml --from com.acme.plant --to com.acme.cloud totals.kwh '{\"operator_id\": 7}'"
)]
pub(crate) struct Args {
    /// The gateway's policy
    file: PathBuf,
    /// The topic, procedure or queue, without its realm
    topic: Topic,
    /// The payload; for a call, the reply
    #[arg(default_value = "{}", allow_negative_numbers = true)]
    payload: String,
    /// The realm that it comes from
    #[arg(long, value_name = "REALM")]
    from: Realm,
    /// The realm that it would go to
    #[arg(long, value_name = "REALM")]
    to: Realm,
    /// The realm of its name, if it is in transit [default: --from]
    #[arg(long)]
    realm: Option<Realm>,
    /// A header; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    header: Vec<String>,
    /// Its key
    #[arg(long)]
    key: Option<String>,
    /// Take it to have a good signature
    #[arg(long)]
    signed: bool,
    /// What is done with it [default: publish or subscribe]
    #[arg(long, value_parser = ["publish", "subscribe", "call", "enqueue"])]
    operation: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

enum Outcome {
    Crosses(Name, Content),
    Feeds(Vec<Name>),
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let (policy, Self { from, to, topic, .. }) = (Policy::load(&self.file)?, &self);
        let key = policy.pseudonym_key().cloned().unwrap_or(PseudonymKey::from_bytes([0; 32]));
        let Some(route) = policy.file().route(from, to, &key) else {
            return self.refuse("no_policy", &format!("no policy leads from {from} to {to}"));
        };
        let name = Name::new(self.realm.clone().unwrap_or(from.clone()), topic.clone());
        let outcome =
            self.event(&name).map(|(content, keys)| self.decide(&route, &name, content, &keys))?;
        if route.anonymises() && policy.pseudonym_key().is_none() && outcome.is_ok() {
            note(
                "The policy names no `pseudonym_key_file`, so a gateway's pseudonyms will differ from these.",
            );
        }
        match outcome {
            Ok(Outcome::Crosses(name, content)) => self.print(&name, &content),
            Ok(Outcome::Feeds(names)) if self.json => {
                let names: Vec<_> = names
                    .iter()
                    .map(|name| json!({"realm": name.realm(), "topic": name.topic()}))
                    .collect();
                print_json(&json!({"outcome": "aggregated", "into": names}))
            }
            Ok(Outcome::Feeds(names)) => names.iter().try_for_each(|name| {
                say(&format!("counts towards {name}, and does not cross itself"))
            }),
            Err(why)
                if why == Denial::NotAllowed && topic.as_str().starts_with(&format!("{from}.")) =>
            {
                self.refuse(why.code(), &format!("{why}; give the topic without its realm"))
            }
            Err(why) => self.refuse(why.code(), &why.to_string()),
        }
    }

    /// Builds the event, and the keys to check and sign it with. Throwaway certificates stand in
    /// for the publisher's and the gateway's.
    fn event(&self, name: &Name) -> Result<(Content, Keys)> {
        let identity = |realm: &Realm| -> Result<Identity> {
            Ok(Authority::generate(realm)?
                .issue(&Request::new("test".parse()?).role("gateway"))?
                .identity()?)
        };
        let (near, far, mut headers) =
            (identity(name.realm())?, identity(&self.to)?, Headers::new());
        for header in &self.header {
            let (name, value) = header
                .split_once('=')
                .with_context(|| format!("write --header {header:?} as NAME=VALUE"))?;
            headers.insert(name, value)?;
        }
        ensure!(
            !signature::is_signed(&headers),
            "a real signature cannot be checked here; use --signed"
        );
        if self.signed {
            headers = signature::sign(
                &*near.notary(),
                name.realm(),
                name.topic(),
                &headers,
                self.payload.as_bytes(),
            )?;
        }
        let keys = Keys::new(Verifier::new().trust_realm_of(&near), near.notary(), far.notary());
        Ok((Content::new(headers, self.payload.clone(), self.key.clone().map(Into::into)), keys))
    }

    fn decide(
        &self,
        route: &Route,
        name: &Name,
        content: Content,
        keys: &Keys,
    ) -> Result<Outcome, Denial> {
        let wanted = |operation: &&Operation| match &self.operation {
            Some(word) => operation.as_str() == word,
            None => matches!(operation, Operation::Publish | Operation::Subscribe),
        };
        let operation = *route.operations().iter().find(wanted).ok_or(Denial::Operation)?;
        match (route.decide(name), matches!(operation, Operation::Call | Operation::Enqueue)) {
            (Decision::Denied(why), _) => Err(why),
            (Decision::Crosses(crossing), false) => Ok(Outcome::Crosses(
                crossing.name().clone(),
                route.transform(&crossing, content, SystemTime::now(), keys)?,
            )),
            (Decision::Crosses(crossing), true) => {
                route.resolve(operation, crossing.name())?;
                let payload = if operation == Operation::Call {
                    route.transform_reply(&content.payload)?
                } else {
                    content.payload
                };
                Ok(Outcome::Crosses(
                    crossing.name().clone(),
                    Content::new(Headers::new(), payload, None),
                ))
            }
            (Decision::Feeds(feeds), false) => {
                route.admit(name, &content, SystemTime::now(), keys)?;
                Aggregator::default().add(route, &feeds, name, 0, &content.payload)?;
                Ok(Outcome::Feeds(feeds.iter().map(|feed| feed.name().clone()).collect()))
            }
            (Decision::Feeds(_), true) => Err(Denial::NeedsAggregation),
            _ => Err(Denial::NotAllowed),
        }
    }

    fn print(&self, name: &Name, content: &Content) -> Result<()> {
        let is_signature =
            |name: &str| name == "mesh-signature" || name.starts_with("mesh-translated-");
        let headers: BTreeMap<_, _> = content
            .headers
            .iter()
            .map(|(name, value)| (name, if is_signature(name) { "(signed)" } else { value }))
            .collect();
        let (payload, key) = (
            String::from_utf8_lossy(&content.payload),
            content.key.as_deref().map(String::from_utf8_lossy),
        );
        if self.json {
            return print_json(
                &json!({"outcome": "crosses", "realm": name.realm(), "topic": name.topic(), "headers": headers, "key": key, "payload": payload}),
            );
        }
        say(&format!("crosses as {name}"))?;
        headers.iter().try_for_each(|(name, value)| say(&format!("  header   {name}: {value}")))?;
        key.iter().try_for_each(|key| say(&format!("  key      {key}")))?;
        say(&format!("  payload  {payload}"))
    }

    fn refuse(&self, code: &str, reason: &str) -> Result<()> {
        if self.json {
            print_json(&json!({"outcome": "denied", "code": code, "reason": reason}))?;
        }
        bail!("{} would not cross: {reason}", self.topic)
    }
}

fn print_json(value: &Value) -> Result<()> {
    terminal::write(json_line(&value.to_string()).as_bytes())
}

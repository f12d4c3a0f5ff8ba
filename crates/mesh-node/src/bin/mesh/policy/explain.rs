//! `mesh policy explain`: which access rule decides a case.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use mesh_auth::{Action, Resource, Subject};
use mesh_wire::{Realm, TenantId, Topic};

use crate::config::rules;
use crate::terminal::{json_line, say};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  mesh policy explain rules.yaml subscribe home.al.private --client al"
)]
pub(crate) struct Args {
    /// The rules file
    #[arg(value_name = "FILE")]
    rules: PathBuf,
    /// What is done
    action: ActionWord,
    /// The topic, procedure or queue
    name: Topic,
    /// What the name stands for [default: rpc for call and register, else topic]
    #[arg(long)]
    resource: Option<ResourceWord>,
    /// The realm of who acts [default: one that no rule names]
    #[arg(long)]
    realm: Option<Realm>,
    /// Its tenant
    #[arg(long, value_name = "ID")]
    tenant: Option<TenantId>,
    /// A role of its node
    #[arg(long)]
    role: Vec<String>,
    /// Its id, if it is a client and not a node
    #[arg(long, value_name = "ID")]
    client: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum ActionWord {
    Publish,
    Subscribe,
    Call,
    Register,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum ResourceWord {
    Topic,
    Rpc,
    Stream,
    Queue,
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let (action, usual) = match self.action {
            ActionWord::Publish => (Action::Publish, Resource::Topic),
            ActionWord::Subscribe => (Action::Subscribe, Resource::Topic),
            ActionWord::Call => (Action::Call, Resource::Rpc),
            ActionWord::Register => (Action::Register, Resource::Rpc),
        };
        let resource = self.resource.map_or(usual, |word| match word {
            ResourceWord::Topic => Resource::Topic,
            ResourceWord::Rpc => Resource::Rpc,
            ResourceWord::Stream => Resource::Stream,
            ResourceWord::Queue => Resource::Queue,
        });
        let fits = match resource {
            Resource::Queue => action != Action::Call,
            Resource::Topic => usual == Resource::Topic,
            _ => usual == Resource::Rpc,
        };
        ensure!(fits, "a {resource} has no action {action}; change the action or --resource");
        let node = Subject::new(self.realm.map_or_else(|| "unnamed.invalid".parse(), Ok)?)
            .tenant(self.tenant)
            .roles(&self.role);
        let subject = self.client.as_deref().into_iter().fold(node, Subject::client);
        let verdict = rules::read(&self.rules)?
            .unwrap_or_default()
            .explain(&subject, action, resource, &self.name);
        if self.json {
            let json = serde_json::json!({"allowed": verdict.is_allowed(), "rule": verdict.rule(), "reason": verdict.to_string()});
            return say(&json_line(&json.to_string()));
        }
        say(&format!("{}: {verdict}", if verdict.is_allowed() { "allowed" } else { "denied" }))
    }
}

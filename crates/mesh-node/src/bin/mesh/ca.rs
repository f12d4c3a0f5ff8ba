//! `mesh ca`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use mesh_identity::{Authority, ClientRequest, KeyPin, Request, SigningRequest};
use mesh_wire::{NodeName, Realm, TenantId};

use crate::terminal::say;
use crate::token::Rights;

#[derive(Debug, Subcommand)]
pub(crate) enum CaCommand {
    /// Make the certificate authority of a new realm
    #[command(after_help = "Example:\n  mesh ca init --realm com.acme.plant --dir ca")]
    Init {
        /// The realm, in reverse-DNS form
        #[arg(long)]
        realm: Realm,
        /// The folder for its keys; keep it off the nodes
        #[arg(long, value_name = "CA")]
        dir: PathBuf,
    },
    /// Make a node's key and certificate
    #[command(
        after_help = "Example:\n  mesh ca issue --ca ca --name node1 --out ids/node1 --host node1.internal"
    )]
    Issue(Issue),
    /// Make a node's key where it will stay, and a request for `mesh ca issue --request`
    #[command(after_help = "Example:\n  mesh ca request --name node1 --out ids/node1")]
    Request {
        /// The node's name
        #[arg(long)]
        name: NodeName,
        /// The folder to write key.pem and request.pem to
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Make an intermediate CA, with which a node renews the certificates of members
    #[command(
        after_help = "Example:\n  mesh ca intermediate --ca ca --name renewer1 --out renewer"
    )]
    Intermediate {
        /// The folder that `mesh ca init` wrote
        #[arg(long)]
        ca: PathBuf,
        /// The name by which it can be revoked
        #[arg(long, default_value = "renewer")]
        name: NodeName,
        /// The folder to write, for `renewer` in node.yaml
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// How long it is good for
        #[arg(long, default_value = "365d", value_parser = humantime::parse_duration)]
        ttl: Duration,
    },
    /// Make the successor of a CA, whose ca.pem trusts both
    #[command(after_help = "Example:\n  mesh ca rotate --ca ca --dir ca2")]
    Rotate {
        /// The folder of the CA in use, which is not changed
        #[arg(long)]
        ca: PathBuf,
        /// The folder for the new CA
        #[arg(long, value_name = "NEW")]
        dir: PathBuf,
    },
    /// End a rotation: leave only this CA's own root in its ca.pem
    Retire {
        /// The folder that `mesh ca rotate` wrote
        #[arg(long, value_name = "NEW")]
        ca: PathBuf,
    },
    /// Print the pin of a certificate's key, for `gateway_pins`
    Pin {
        /// An identity's folder, or a certificate in PEM
        path: PathBuf,
    },
    /// Make a client's key and certificate, which grants what its options name and nothing else
    #[command(
        after_help = "Example:\n  mesh ca client --ca ca --client meter-7 --out ids/meter-7 --publish 'meters.7.**'"
    )]
    Client(Client),
    /// Revoke the certificates of a node, a client or an intermediate, in CA/crl.pem
    Revoke {
        /// The folder that `mesh ca init` wrote
        #[arg(long)]
        ca: PathBuf,
        /// The name of the node or the intermediate
        #[arg(long, required_unless_present = "client")]
        name: Option<NodeName>,
        /// The client's id
        #[arg(long, value_name = "ID", conflicts_with = "name")]
        client: Option<NodeName>,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Issue {
    /// The folder that `mesh ca init` wrote
    #[arg(long)]
    ca: PathBuf,
    /// The node's name, unique in the realm
    #[arg(long)]
    name: NodeName,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Sign the key in this request instead of making one; nothing else is taken from it
    #[arg(long, value_name = "FILE")]
    request: Option<PathBuf>,
    /// The tenant that the node belongs to
    #[arg(long, value_name = "ID")]
    tenant: Option<TenantId>,
    /// A role, such as gateway
    #[arg(long)]
    role: Vec<String>,
    /// A capability, such as gpu
    #[arg(long, value_name = "TAG")]
    cap: Vec<String>,
    /// The node's subnet, such as eu/plant-4
    #[arg(long, value_name = "PATH")]
    subnet: Option<String>,
    /// A name or IP address at which clients reach the API [default: localhost and 127.0.0.1]
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// How long the certificate is good for
    #[arg(long, default_value = "30d", value_parser = humantime::parse_duration)]
    ttl: Duration,
}

impl CaCommand {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Init { realm, dir } => {
                Authority::init(&realm, &dir)?;
                say(&format!(
                    "Made the CA of realm {realm} in {}. Keep that folder secret.",
                    dir.display()
                ))
            }
            Self::Issue(issue) => issue.run(),
            Self::Request { name, out } => {
                SigningRequest::create(&name, &out)?;
                say(&format!(
                    "Wrote a key. Take {} to `mesh ca issue --name {name} --request`, and put what that writes in {}.",
                    out.join("request.pem").display(),
                    out.display()
                ))
            }
            Self::Intermediate { ca, name, out, ttl } => {
                Authority::open(ca)?.issue_intermediate(name.clone(), ttl)?.write(&out)?;
                say(&format!(
                    "Wrote the intermediate CA {name} to {}. Keep that folder secret.",
                    out.display()
                ))
            }
            Self::Rotate { ca, dir } => {
                Authority::open(ca)?.rotate(&dir)?;
                say(&format!(
                    "Made the new CA. Copy {} to every node and client first, then issue their certificates from it, then run `mesh ca retire`.",
                    dir.join("ca.pem").display()
                ))
            }
            Self::Retire { ca } => match Authority::open(&ca)?.retire_others()? {
                true => say(&format!(
                    "Only the new root is left. Copy {} to every node and client, and remove the old CA's crl.pem there.",
                    ca.join("ca.pem").display()
                )),
                false => say("This CA trusts no other root; nothing has changed."),
            },
            Self::Pin { path } => say(&KeyPin::of_file(path)?.to_string()),
            Self::Client(client) => client.run(),
            Self::Revoke { ca, name, client } => {
                let revoke =
                    if client.is_some() { Authority::revoke_client } else { Authority::revoke };
                let name = client.or(name).context("give --name or --client")?;
                revoke(&Authority::open(&ca)?, &name)?;
                say(&format!(
                    "Revoked {name}. Copy {} to each node's identity folder.",
                    ca.join("crl.pem").display()
                ))
            }
        }
    }
}

impl Issue {
    fn run(self) -> Result<()> {
        let ca = Authority::open(&self.ca)?;
        let request = Request::new(self.name.clone()).ttl(self.ttl);
        let request = self.tenant.into_iter().fold(request, Request::tenant);
        let request = self.role.iter().fold(request, |request, role| request.role(role));
        let request = self.cap.iter().fold(request, |request, tag| request.capability(tag));
        let request = self.subnet.iter().fold(request, |request, path| request.subnet(path));
        let request = self.host.iter().fold(request, |request, host| request.host(host));
        let issued = match self.request {
            Some(file) => ca.issue_for(&request, &SigningRequest::read(file)?)?,
            None => ca.issue(&request)?,
        };
        issued.write(&self.out)?;
        say(&format!(
            "Wrote the identity of {} in realm {} to {}.",
            self.name,
            ca.realm(),
            self.out.display()
        ))
    }
}

#[derive(Debug, Args)]
pub(crate) struct Client {
    /// The folder that `mesh ca init` wrote
    #[arg(long)]
    ca: PathBuf,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    rights: Rights,
    /// How long the certificate is good for
    #[arg(long, default_value = "30d", value_parser = humantime::parse_duration)]
    ttl: Duration,
}

impl Client {
    fn run(self) -> Result<()> {
        let Rights { client, tenant, publish, subscribe, call, register, admin } = self.rights;
        let request = ClientRequest::new(&client)?.ttl(self.ttl);
        let request = tenant.into_iter().fold(request, ClientRequest::tenant);
        let request = publish.into_iter().fold(request, ClientRequest::publish);
        let request = subscribe.into_iter().fold(request, ClientRequest::subscribe);
        let request = call.into_iter().fold(request, ClientRequest::call);
        let request = register.into_iter().fold(request, ClientRequest::register);
        let ca = Authority::open(&self.ca)?;
        ca.issue_client(&if admin { request.admin() } else { request })?.write(&self.out)?;
        say(&format!(
            "Wrote the certificate of client {client} in realm {} to {}.",
            ca.realm(),
            self.out.display()
        ))
    }
}

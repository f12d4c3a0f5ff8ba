//! `mesh dev`: a real mesh on loopback, with nothing to set up.

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use mesh_auth::Grant;
use mesh_client::{Client, Options};
use mesh_identity::{Authority, Identity, Request};
use mesh_node::Node;

use crate::config::plan::{Plan, Running};
use crate::signals::{Signals, reload_on_hangup};
use crate::terminal::say;

const REALM: &str = "dev.local";
const FIRST_API_PORT: u16 = 8443;
const DASHBOARD_PORT: u16 = 8440;
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How many nodes to run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Keep the CA, certificates and data here, and use them again [default: a temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Exit as soon as an event has crossed the mesh
    #[arg(long)]
    check: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::listen()?;
    reload_on_hangup()?;
    let temporary;
    let folder = match &args.dir {
        Some(folder) => std::path::absolute(folder)?,
        None => {
            temporary = tempfile::Builder::new().prefix("mesh-dev-").tempdir()?;
            temporary.path().into()
        }
    };
    let ca_folder = folder.join("ca");
    let ca = match ca_folder.join("ca.pem").exists() {
        true => Authority::open(&ca_folder)?,
        false => Authority::init(&REALM.parse()?, &ca_folder)?,
    };
    let token = crate::token::issue(&ca, &Grant::new("dev")?.admin(), 7 * DAY)?;

    let mut mesh: Vec<Running> = Vec::new();
    let outcome = async {
        for number in 0..args.nodes {
            let port = Some(FIRST_API_PORT + number).filter(|port| !args.check && is_free(*port));
            let mut plan = plan(&ca, &folder, number + 1, port.unwrap_or(0))?;
            if let Some(first) = mesh.first() {
                plan.node = plan.node.seed(first.node.local_address());
            }
            mesh.push(plan.start().await?);
        }
        let roots = ca_folder.join("ca.pem");
        let row = |running: &Running| {
            [
                running.node.name().to_string(),
                running.node.local_address().to_string(),
                url(running),
            ]
        };
        say(&format!("Realm {} is running, over QUIC with mutual TLS.", ca.realm()))?;
        say("")?;
        crate::terminal::table(["NODE", "QUIC", "API"], mesh.iter().map(row).collect())?;
        say("")?;
        let (first, last) = (&mesh[0], &mesh[mesh.len() - 1]);
        let crossing =
            tokio::time::timeout(Duration::from_secs(30), cross(first, last, &token, &roots));
        crossing.await.context("no event crossed the mesh within 30 s")??;
        if !args.check {
            let dashboard = serve_dashboard(first, &folder).await?;
            say("")?;
            say("Open the dashboard:")?;
            say("")?;
            say(&format!("  {}/#token={token}", dashboard.url()))?;
            print_instructions(first, last, &token, &roots)?;
            signals.next().await;
            dashboard.shutdown().await;
        }
        Ok(())
    };
    let outcome = outcome.await;
    join_all(mesh.into_iter().map(Running::stop)).await;
    outcome
}

fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

fn plan(ca: &Authority, folder: &Path, number: u16, api_port: u16) -> Result<Plan> {
    let name = format!("node{number}");
    let identity = folder.join("ids").join(&name);
    if !identity.exists() {
        ca.issue(&Request::new(name.parse()?).ttl(365 * DAY))?.write(&identity)?;
    }
    let identity = Identity::load(&identity)?;
    let mut api = mesh_api::Config::default();
    api.listen.set_port(api_port);
    let node = Node::builder(identity.clone())
        .data_dir(folder.join("data").join(&name))
        // Ask only for what every system grants, so that a first run does not start with warnings
        // about tuning.
        .configure_links(|links| links.socket_buffer = 200 << 10);
    Ok(Plan { node, identities: vec![identity], rules: Vec::new(), api: Some(api) })
}

/// Serves the node's API a second time, without TLS, since a browser would warn about the realm's
/// certificate. Plain HTTP to loopback never leaves the machine.
async fn serve_dashboard(
    Running { node, .. }: &Running,
    folder: &Path,
) -> Result<mesh_api::Server> {
    let identity = Identity::load(folder.join("ids").join(node.name().as_str()))?;
    let mut config = mesh_api::Config::default();
    config.tls = false;
    config.listen.set_port(if is_free(DASHBOARD_PORT) { DASHBOARD_PORT } else { 0 });
    let listener = mesh_api::Server::bind(config).await?.with_queues(node.queues());
    Ok(listener.serve(&[(identity, node.realms()[0].clone())])?)
}

fn url(running: &Running) -> String {
    running.api.as_ref().map(mesh_api::Server::url).unwrap_or_default()
}

/// Publishes through one node's API, and waits for the event at another node.
async fn cross(from: &Running, to: &Running, token: &str, roots: &Path) -> Result<()> {
    let mut events = to.node.subscribe("dev.hello").await?;
    let client = Client::connect([url(from)], Options::new().token(token).ca(roots)).await?;
    let start = Instant::now();
    client.publish("dev.hello", "\"hello\"").await?;
    client.flush().await?;
    let event = events.recv().await.context("the node stopped")??;
    ensure!(
        event.origin() == from.node.id() && event.payload() == "\"hello\"",
        "the wrong event arrived"
    );
    say(&format!(
        "An event published at {} reached {} in {:.1?}.",
        from.node.name(),
        to.node.name(),
        start.elapsed()
    ))
}

fn print_instructions(first: &Running, last: &Running, token: &str, roots: &Path) -> Result<()> {
    let (mesh, roots) = (quoted(&std::env::current_exe()?), quoted(roots));
    let (first, last) = (url(first), url(last));
    let text = format!(
        r#"
Paste this into another terminal:

  export MESH_URL={first} MESH_CA={roots}
  export MESH_TOKEN={token}
  {mesh} members
  {mesh} sub 'demo.**' --url {last} --count 2 &
  sleep 1
  {mesh} pub demo.greeting 'hello, mesh'
  curl --cacert "$MESH_CA" -H "Authorization: Bearer $MESH_TOKEN" "$MESH_URL/api/v1/events" -d '{{"topic": "demo.reading", "payload": {{"watts": 42}}}}'

Ctrl-C stops the mesh."#
    );
    text.lines().try_for_each(say)
}

/// Quotes a path as one word for a POSIX shell.
fn quoted(path: &Path) -> String {
    let path = path.to_string_lossy();
    match path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        true => path.into(),
        false => format!("'{}'", path.replace('\'', r"'\''")),
    }
}

//! Two realms and their nodes. Files are in the working folder.
//!
//! Nodes 1 to 3 are in both realms, on one socket. Node 4 belongs to a tenant of the first. The storage
//! scenarios have a plainer [`Layout`].

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::net::{self, Nat, PORT};
use crate::{mesh_program, until};

pub(crate) const REALMS: [&str; 2] = ["com.example", "com.example.lab"];
pub(crate) const TENANTS: [&str; 2] = ["red", "red-2"];
pub(crate) const NODES: [u8; 4] = [1, 2, 3, 4];
pub(crate) const SHARED_NODES: [u8; 3] = [1, 2, 3];
pub(crate) const TENANT_NODE: u8 = 4;

pub(crate) fn host(node: u8) -> String {
    format!("n{node}")
}

pub(crate) fn url(address: &str) -> String {
    format!("https://{address}:8443")
}

/// The API has the certificate of a node's first realm.
pub(crate) fn api_ca() -> String {
    format!("ca/{}/ca.pem", REALMS[0])
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layout {
    /// Two realms, and a node that is a tenant's.
    Tenants,
    /// Four equal nodes in the first realm, so that each can hold any other's events.
    Plain,
}

impl Layout {
    fn realms_of(self, node: u8) -> &'static [&'static str] {
        if self == Self::Plain || node == TENANT_NODE { &REALMS[..1] } else { &REALMS }
    }
}

fn mesh(line: &str) -> Result<String> {
    net::output(Command::new(mesh_program()?).args(line.split_whitespace()))
}

pub(crate) fn signal(process: u32, name: &str) -> Result<()> {
    net::output(Command::new("sh").args(["-c", &format!("kill -{name} {process}")])).map(drop)
}

pub(crate) fn token(realm: &str, client: &str, rights: &str) -> Result<String> {
    Ok(mesh(&format!("token issue --ca ca/{realm} --client {client} --ttl 7d {rights}"))?
        .trim()
        .into())
}

pub(crate) struct Site {
    /// These go into the file of each node that starts from now on.
    pub(crate) listen: &'static str,
    pub(crate) seeds: Vec<String>,
    pub(crate) discovery: &'static str,
    pub(crate) storage: &'static str,
    pub(crate) topics: &'static str,
    pub(crate) patience: &'static str,
    /// Variables for each node that starts from now on, as `NAME=VALUE`.
    pub(crate) variables: BTreeMap<u8, Vec<String>>,
    layout: Layout,
    admins: BTreeMap<&'static str, String>,
    /// How many certificates each node has had.
    issued: BTreeMap<u8, u32>,
    running: BTreeMap<u8, Child>,
}

impl Site {
    /// Makes hosts and certificates, and starts nothing. With `nat`, nodes 2 and 3 are behind one.
    pub(crate) fn new(layout: Layout, nat: Option<Nat>) -> Result<Self> {
        net::prepare()?;
        let mut site = Self {
            listen: "0.0.0.0",
            seeds: vec![format!("{}:{PORT}", net::v4(1))],
            discovery: "",
            storage: "",
            topics: "",
            // Long, so that a busy machine does not turn a short fault into one that may lose events.
            patience: "10m",
            variables: BTreeMap::new(),
            layout,
            admins: BTreeMap::new(),
            issued: BTreeMap::new(),
            running: BTreeMap::new(),
        };
        for realm in REALMS {
            mesh(&format!("ca init --realm {realm} --dir ca/{realm}"))?;
            site.admins.insert(realm, token(realm, "admin", "--admin")?);
        }
        fs::write(
            "rules.yaml",
            format!("tenants: [{{id: {}}}, {{id: {}}}]\n", TENANTS[0], TENANTS[1]),
        )?;
        for node in NODES {
            match nat.filter(|_| matches!(node, 2 | 3)) {
                Some(nat) => net::add_host_behind(nat, &host(node), node)?,
                None => net::add_host(&host(node), node)?,
            }
            site.issue(node)?;
        }
        Ok(site)
    }

    /// New keys and certificates, for the node's next start.
    pub(crate) fn issue(&mut self, node: u8) -> Result<()> {
        let count = self.issued.entry(node).or_default();
        *count += 1;
        let tenant = if self.layout == Layout::Tenants && node == TENANT_NODE {
            format!("--tenant {}", TENANTS[0])
        } else {
            String::new()
        };
        for realm in self.layout.realms_of(node) {
            let hosts = format!("--host 127.0.0.1 --host {}", net::v4(node));
            mesh(&format!(
                "ca issue --ca ca/{realm} --name n{node} --out ids/{realm}/n{node}-{count} {hosts} {tenant}"
            ))?;
        }
        Ok(())
    }

    pub(crate) fn start(&mut self, node: u8) -> Result<()> {
        let Self { listen, seeds, discovery, storage, topics, patience, .. } = &*self;
        let mut text = format!(
            "listen: '{listen}:{PORT}'\ndata_dir: data/n{node}\napi: {{listen: '0.0.0.0:8443'}}\nrealms:\n"
        );
        for realm in self.layout.realms_of(node) {
            text += &format!(
                "  - {{identity: ids/{realm}/n{node}-{}, rules: rules.yaml, seeds: {seeds:?}, discovery: {{{discovery}}}, \
                 confirm_timeout: 60s, topics: [{topics}], storage: {{patience: {patience}, {storage}}}}}\n",
                self.issued[&node]
            );
        }
        let file = format!("n{node}.yaml");
        fs::write(&file, text)?;
        let log = File::options().create(true).append(true).open(format!("n{node}.log"))?;
        let mut command = net::on(&host(node));
        command.arg("env").args(self.variables.get(&node).into_iter().flatten());
        command.arg(mesh_program()?).args(["run", "--config", &file]);
        self.running.insert(
            node,
            command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?,
        );
        Ok(())
    }

    pub(crate) fn start_all(&mut self) -> Result<()> {
        NODES.into_iter().try_for_each(|node| self.start(node))
    }

    pub(crate) fn pid(&self, node: u8) -> Result<u32> {
        Ok(self.running.get(&node).context("the node is not running")?.id())
    }

    pub(crate) fn signal(&self, node: u8, name: &str) -> Result<()> {
        signal(self.pid(node)?, name)
    }

    /// An admin's token for the first realm.
    pub(crate) fn admin_token(&self) -> &str {
        &self.admins[REALMS[0]]
    }

    /// The headers and the body of the node's answer to a GET of `route`.
    pub(crate) fn get(&self, node: u8, route: &str) -> Result<String> {
        let mut curl = net::on(&host(node));
        curl.args(["curl", "-sSfi", "--noproxy", "*", "--max-time", "60", "--cacert", &api_ca()]);
        curl.args(["--oauth2-bearer", self.admin_token(), &format!("{}{route}", url("127.0.0.1"))]);
        net::output(&mut curl)
    }

    /// Sends `KILL` or `TERM`, and waits for the end.
    pub(crate) fn end(&mut self, node: u8, signal: &str) -> Result<()> {
        self.check_running()?;
        self.signal(node, signal)?;
        let mut child = self.running.remove(&node).context("the node is not running")?;
        until(&format!("n{node} ends"), || Ok(child.try_wait()?.is_some()))?;
        let status = child.wait()?;
        ensure!(
            status.success() || signal == "KILL",
            "n{node} did not leave in good order: {status}"
        );
        Ok(())
    }

    pub(crate) fn logged(&self, node: u8, words: &str) -> Result<bool> {
        Ok(String::from_utf8_lossy(&fs::read(format!("n{node}.log"))?).contains(words))
    }

    /// Fails if a node has ended unasked, or a task in one has panicked.
    pub(crate) fn check_running(&mut self) -> Result<()> {
        for node in self.running.keys().copied().collect::<Vec<_>>() {
            if let Some(status) =
                self.running.get_mut(&node).map(Child::try_wait).transpose()?.flatten()
            {
                bail!("n{node} has ended: {status}");
            }
            ensure!(!self.logged(node, "panicked")?, "n{node} has panicked");
        }
        Ok(())
    }

    /// Whether `viewer` has each of `nodes` in `state`, in all their realms.
    fn sees(&self, viewer: u8, nodes: &[u8], state: &str) -> Result<bool> {
        for &realm in self.layout.realms_of(viewer) {
            let mut command = net::on(&host(viewer));
            command.arg(mesh_program()?).args([
                "members",
                "--url",
                &url("127.0.0.1"),
                "--ca",
                &api_ca(),
            ]);
            // It may not be listening yet.
            let table =
                net::output(command.env("MESH_TOKEN", &self.admins[realm])).unwrap_or_default();
            let listed = |node: &u8| {
                table.lines().any(|row| row.split_whitespace().take(2).eq([&*host(*node), state]))
            };
            if !nodes
                .iter()
                .filter(|node| self.layout.realms_of(**node).contains(&realm))
                .all(listed)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(crate) fn await_view(&mut self, viewer: u8, nodes: &[u8], state: &str) -> Result<()> {
        until(&format!("n{viewer} sees nodes {nodes:?} {state}"), || {
            self.check_running()?;
            self.sees(viewer, nodes, state)
        })
    }

    pub(crate) fn converge(&mut self) -> Result<()> {
        SHARED_NODES.into_iter().try_for_each(|viewer| self.await_view(viewer, &NODES, "alive"))
    }
}

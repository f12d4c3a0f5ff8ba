//! The folder of one run: its certificates, its settings, and the servers started from them.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use mesh_drill::{Job, Role};
use mesh_node::identity::{Authority, ClientRequest, Request};
use serde_json::{Value, json};

use crate::peers;
use crate::process::{Process, free_address};

/// The ACL that every node has loaded.
pub(crate) fn rules() -> Value {
    json!({ "acl": [
        { "pattern": "bench.**", "action": ["publish", "subscribe"], "allow": true },
        { "pattern": "bench.*.private.**", "action": "subscribe", "allow": false },
    ] })
}

/// A node or a NATS server.
pub(crate) struct Server {
    pub(crate) process: Process,
    /// Where its clients connect, and where its peers do.
    pub(crate) api: String,
    pub(crate) listen: String,
}

pub(crate) struct Stage {
    folder: tempfile::TempDir,
    pub(crate) time: Duration,
    /// The CA of the realm in which events are published.
    pub(crate) ca: Authority,
    names: Cell<u32>,
}

impl Stage {
    pub(crate) fn new(time: Duration) -> Result<Self> {
        let ca = Authority::generate(&"com.example.plant".parse()?)?;
        let stage = Self { folder: tempfile::tempdir()?, time, ca, names: Cell::new(0) };
        stage.write("rules.yaml", &rules())?;
        Ok(stage)
    }

    pub(crate) fn name(&self) -> String {
        format!("n{}", self.names.replace(self.names.get() + 1))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// JSON is good YAML, and a good configuration for NATS too.
    pub(crate) fn write(&self, name: &str, content: &Value) -> Result<PathBuf> {
        fs::write(self.path(name), format!("{content:#}"))?;
        Ok(self.path(name))
    }

    pub(crate) fn identity(&self, ca: &Authority, request: &Request) -> Result<PathBuf> {
        let folder = self.path(&self.name());
        ca.issue(request)?.write(&folder)?;
        Ok(folder)
    }

    pub(crate) fn member(&self, ca: &Authority) -> Result<PathBuf> {
        self.identity(ca, &Request::new(self.name().parse()?))
    }

    pub(crate) fn client(&self, ca: &Authority) -> Result<PathBuf> {
        let (name, all) = (self.name(), "bench.**".parse::<mesh_node::Pattern>()?);
        let request = ClientRequest::new(&name)?.publish(all.clone()).subscribe(all);
        ca.issue_client(&request)?.write(self.path(&name))?;
        Ok(self.path(&name))
    }

    /// One entry of `realms` in a node's settings.
    pub(crate) fn realm(identity: PathBuf, seed: Option<&Server>) -> Value {
        let seeds: Vec<_> = seed.iter().map(|seed| &seed.listen).collect();
        json!({ "identity": identity, "seeds": seeds, "rules": "rules.yaml", "isolation": "gateway" })
    }

    /// `mesh run`, with these settings and addresses of its own.
    pub(crate) fn node(&self, mut settings: Value) -> Result<Server> {
        let (name, address) = (self.name(), free_address()?);
        settings["listen"] = json!(address);
        settings["api"] = json!({ "listen": address });
        let mut command = Command::new(std::env::current_exe()?.with_file_name("mesh"));
        command.args(["run", "--config"]).arg(self.write(&format!("{name}.yaml"), &settings)?);
        let mut process = Process::start(&mut command, self.path(&format!("{name}.log")))?;
        process.await_log("the node is ready")?;
        Ok(Server { process, api: address.clone(), listen: address })
    }

    pub(crate) fn nodes(&self, ca: &Authority, count: usize) -> Result<Vec<Server>> {
        let mut nodes = Vec::new();
        for _ in 0..count {
            let realm = Self::realm(self.member(ca)?, nodes.first());
            nodes.push(self.node(json!({ "realms": [realm] }))?);
        }
        Ok(nodes)
    }

    /// A cluster with mutual TLS for clients and routes. `jetstream` says whether it syncs each write.
    pub(crate) fn nats(&self, count: usize, jetstream: Option<bool>) -> Result<Vec<Server>> {
        let routes = (0..count).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
        let mut servers = Vec::new();
        for (number, listen) in routes.iter().cloned().enumerate() {
            let (identity, api) = (self.member(&self.ca)?, free_address()?);
            let tls = json!({
                "cert_file": identity.join("cert.pem"),
                "key_file": identity.join("key.pem"),
                "ca_file": identity.join("ca.pem"),
                "verify": true,
            });
            let mut settings =
                json!({ "server_name": format!("n{number}"), "listen": api, "tls": tls });
            if count > 1 {
                let routes: Vec<_> = routes.iter().map(|route| format!("nats://{route}")).collect();
                settings["cluster"] =
                    json!({ "name": "bench", "listen": listen, "routes": routes, "tls": tls });
            }
            if let Some(sync) = jetstream {
                settings["jetstream"] = json!({ "store_dir": identity.join("store") });
                if sync {
                    settings["jetstream"]["sync_interval"] = json!("always");
                }
            }
            let mut command = Command::new(peers::nats_server()?);
            command.arg("-c").arg(self.write(&format!("nats{number}.conf"), &settings)?);
            let mut process = Process::start(&mut command, identity.join("log"))?;
            process.await_log("Server is ready")?;
            servers.push(Server { process, api, listen });
        }
        for server in servers.iter_mut().filter(|_| count > 1) {
            server.process.await_log("Route connection created")?;
        }
        Ok(servers)
    }

    pub(crate) fn job(&self, system: &str, role: Role, identity: PathBuf, to: &[&str]) -> Job {
        let (system, to) = (system.into(), to.iter().map(|to| (*to).into()).collect());
        Job {
            system,
            role,
            identity,
            listen: None,
            to,
            size: 128,
            time: self.time,
            receivers: (1, 0),
        }
    }

    /// Starts one end, and waits until it is ready.
    pub(crate) fn start(&self, job: &Job) -> Result<Process> {
        let is_peer = job.system == "nats" || job.system.starts_with("zenoh");
        let mut command =
            Command::new(if is_peer { peers::ends()? } else { std::env::current_exe()? });
        command.arg("--job").arg(serde_json::to_string(job)?);
        let mut process = Process::start(&mut command, self.path(&format!("{}.log", self.name())))?;
        process.hear::<bool>()?;
        Ok(process)
    }
}

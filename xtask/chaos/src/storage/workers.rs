//! A group's members and a queue's consumers. They are processes, so that they can be killed and frozen.
//!
//! Each prints a line for each event, with the payload as its last word.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use mesh_client::{Client, EventId, Options, Start};

use super::checker::{Promise, Received};
use super::traffic::{TOPIC, Traffic, await_arrival, urls};
use crate::site::{self, Site};
use crate::{mesh_program, until};

pub(super) const GROUP: &str = "workers";

struct Worker {
    /// `None` once it has been ended on purpose.
    child: Option<Child>,
    output: BufReader<File>,
    /// The start of a line that is still being written.
    line: String,
    lines: usize,
}

/// Workers by name, and all that they have printed.
pub(super) struct Workers {
    token: String,
    workers: BTreeMap<&'static str, Worker>,
    received: Received<EventId>,
}

impl Workers {
    pub(super) fn new(site: &Site) -> Self {
        Self {
            token: site.admin_token().into(),
            workers: BTreeMap::new(),
            received: Received::default(),
        }
    }

    /// Starts `mesh` with `arguments`, which have spaces between them, as a client of `nodes`.
    pub(super) fn start_mesh(
        &mut self,
        name: &'static str,
        nodes: &[u8],
        arguments: &str,
    ) -> Result<()> {
        let mut command = Command::new(mesh_program()?);
        self.start(name, command.args(arguments.split(' ')).env("MESH_URL", urls(nodes).join(",")))
    }

    /// Starts [`run_member`] as a client of `nodes`.
    pub(super) fn start_member(&mut self, name: &'static str, nodes: &[u8]) -> Result<()> {
        self.start(
            name,
            Command::new(std::env::current_exe()?).args(["--member", &urls(nodes).join(",")]),
        )
    }

    fn start(&mut self, name: &'static str, command: &mut Command) -> Result<()> {
        let file = format!("{name}.out");
        command
            .env("MESH_TOKEN", &self.token)
            .env("MESH_CA", site::api_ca())
            .env("MESH_RETRY_FOR", "10m");
        command.stdin(Stdio::null()).stdout(File::create(&file)?);
        let child = Some(command.stderr(File::create(format!("{name}.log"))?).spawn()?);
        let output = BufReader::new(File::open(file)?);
        self.workers.insert(name, Worker { child, output, line: String::new(), lines: 0 });
        Ok(())
    }

    fn worker(&mut self, name: &str) -> Result<&mut Worker> {
        self.workers.get_mut(name).with_context(|| format!("there is no worker {name}"))
    }

    pub(super) fn signal(&mut self, name: &str, signal: &str) -> Result<()> {
        site::signal(self.worker(name)?.child.as_ref().context("it has ended")?.id(), signal)
    }

    /// Sends `KILL` or `TERM`, and waits for the end.
    pub(super) fn end(&mut self, name: &str, signal: &str) -> Result<()> {
        self.catch_up()?;
        self.signal(name, signal)?;
        let mut child = self.worker(name)?.child.take().context("it has ended")?;
        // A frozen worker acts on the signal once it wakes.
        site::signal(child.id(), "CONT")?;
        until(&format!("{name} ends"), || Ok(child.try_wait()?.is_some()))
    }

    fn catch_up(&mut self) -> Result<()> {
        for (name, Worker { child, output, line, lines }) in &mut self.workers {
            if let Some(status) = child.as_mut().map(Child::try_wait).transpose()?.flatten() {
                let log = std::fs::read_to_string(format!("{name}.log"))?;
                bail!(
                    "worker {name} has ended with {status}: {}",
                    log.lines().last().unwrap_or("")
                );
            }
            while output.read_line(line)? > 0 && line.ends_with('\n') {
                self.received.push(line.split_whitespace().last().unwrap_or(""), None);
                line.clear();
                *lines += 1;
            }
        }
        Ok(())
    }

    /// Waits until the worker has printed something more.
    pub(super) fn await_work(&mut self, name: &str) -> Result<()> {
        self.catch_up()?;
        let before = self.worker(name)?.lines;
        until(&format!("{name} gets work"), || {
            self.catch_up()?;
            Ok(self.worker(name)?.lines > before)
        })
    }

    /// Waits until the workers together have all that they are owed or stand still, and judges them.
    pub(super) fn check(&mut self, traffic: &Traffic, promise: &Promise) -> Result<()> {
        await_arrival(|| self.catch_up().map(|()| traffic.owed(&self.received, promise)))?;
        traffic.judge("the workers", &self.received, promise)
    }

    pub(super) fn deliveries(&self) -> usize {
        self.received.events.len()
    }
}

/// Is a member of the group, through the SDK.
///
/// It has one thread and prints each event before it waits again, so the SDK cannot report an event as
/// taken that a SIGKILL then keeps from being printed.
pub(crate) fn run_member(urls: &[String]) -> Result<()> {
    let options = Options::new().ca(site::api_ca()).token(std::env::var("MESH_TOKEN")?);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let client = Client::connect(urls, options).await?;
        let mut events = client.subscribe(TOPIC).group(GROUP).start(Start::Beginning).await?;
        ensure!(events.confirmation().is_complete(), "it got {:?}", events.confirmation());
        while let Some(item) = events.recv().await {
            match item {
                Ok(event) => println!("{}", String::from_utf8_lossy(event.payload())),
                Err(gap) => eprintln!("gap: {gap}"),
            }
        }
        bail!("the subscription has ended: {:?}", events.error())
    })
}

//! The clients on all hosts, and their histories as they grow.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::checker::{self, Fault, Findings};
use crate::client::Plan;
use crate::history::{History, Record, Who};
use crate::site::{self, NODES, REALMS, SHARED_NODES, Site, TENANT_NODE, TENANTS};
use crate::{net, until};

/// Which nodes a client may use.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clients {
    Pinned,
    FailingOver,
}

struct Process {
    node: u8,
    child: Child,
    output: BufReader<File>,
    /// The start of a line that is still being written.
    line: String,
}

pub(crate) struct Load {
    processes: Vec<Process>,
    histories: Vec<History>,
}

impl Load {
    /// Waits for the nodes to meet, and then until every client is subscribed and publishing.
    pub(crate) fn start(site: &mut Site, clients: Clients) -> Result<Self> {
        site.converge()?;
        let mut load = Self { processes: Vec::new(), histories: Vec::new() };
        for node in NODES {
            let kinds = [(REALMS[0], TENANTS[0]), (REALMS[0], TENANTS[1]), (REALMS[1], TENANTS[0])];
            for (realm, tenant) in kinds.into_iter().take(if node == TENANT_NODE { 1 } else { 3 }) {
                let name = format!("n{node}-{tenant}-{realm}");
                let token = site::token(
                    realm,
                    &name,
                    &format!("--tenant {tenant} --publish ** --subscribe **"),
                )?;
                let others = SHARED_NODES
                    .into_iter()
                    .filter(|other| clients == Clients::FailingOver && *other != node);
                let urls = ["127.0.0.1".into()]
                    .into_iter()
                    .chain(others.map(net::v4))
                    .map(|address| site::url(&address))
                    .collect();
                load.spawn(
                    node,
                    Plan {
                        who: Who { name, realm: realm.into(), tenant: tenant.into() },
                        token,
                        urls,
                    },
                )?;
            }
        }
        load.await_all("subscribed", &Record::Subscribed)?;
        load.tell_all()?;
        load.advance(&NODES)?;
        Ok(load)
    }

    fn spawn(&mut self, node: u8, plan: Plan) -> Result<()> {
        let file = format!("{}.jsonl", plan.who.name);
        let mut command = net::on(&site::host(node));
        command.arg(std::env::current_exe()?).args(["--client", &serde_json::to_string(&plan)?]);
        let child = command.stdin(Stdio::piped()).stdout(File::create(&file)?).spawn()?;
        self.processes.push(Process {
            node,
            child,
            output: BufReader::new(File::open(file)?),
            line: String::new(),
        });
        self.histories.push(History { who: plan.who, records: Vec::new() });
        Ok(())
    }

    fn tell_all(&mut self) -> Result<()> {
        self.processes.iter_mut().try_for_each(|process| {
            Ok(writeln!(process.child.stdin.as_mut().context("no input")?)?)
        })
    }

    fn catch_up(&mut self) -> Result<()> {
        for (process, history) in self.processes.iter_mut().zip(&mut self.histories) {
            ensure!(process.child.try_wait()?.is_none(), "client {} has ended", history.who.name);
            while process.output.read_line(&mut process.line)? > 0 && process.line.ends_with('\n') {
                history.records.push(serde_json::from_str(&std::mem::take(&mut process.line))?);
            }
        }
        Ok(())
    }

    fn await_all(&mut self, what: &str, record: &Record) -> Result<()> {
        until(&format!("every client has {what}"), || {
            self.catch_up()?;
            Ok(self.histories.iter().all(|history| history.records.contains(record)))
        })
    }

    /// Waits until each client on `nodes` has `count` more records that `wanted` picks.
    pub(crate) fn await_more(
        &mut self,
        nodes: &[u8],
        what: &str,
        count: usize,
        wanted: impl Fn(&Record) -> bool,
    ) -> Result<()> {
        self.catch_up()?;
        let marks: Vec<_> = self.histories.iter().map(|history| history.records.len()).collect();
        until(&format!("the clients on nodes {nodes:?} {what}"), || {
            self.catch_up()?;
            let clients = self.processes.iter().zip(&self.histories).zip(&marks);
            let mut clients = clients.filter(|((process, _), _)| nodes.contains(&process.node));
            Ok(clients.all(|((_, history), mark)| {
                history.records[*mark..].iter().filter(|record| wanted(record)).count() >= count
            }))
        })
    }

    /// Waits until the clients on `nodes` have had some more stored events acknowledged.
    pub(crate) fn advance(&mut self, nodes: &[u8]) -> Result<()> {
        self.await_more(
            nodes,
            "get receipts",
            6,
            |record| matches!(record, Record::Acked { number } if number % 2 == 0),
        )
    }

    /// Demands that all is well again, and then judges the histories.
    pub(crate) fn finish(mut self, site: &mut Site, lossless: bool) -> Result<()> {
        site.converge()?;
        self.advance(&NODES)?;
        self.tell_all()?;
        self.await_all("stopped", &Record::Stopped)?;
        let mut findings = Findings::new();
        // What is missing may still be on its way. Nothing else can come right.
        let settled = until("all events arrive", || {
            self.catch_up()?;
            findings = checker::check(&self.histories, lossless);
            Ok(!findings.keys().eq([&Fault::Lost]))
        });
        if !findings.is_empty() {
            let lines = findings.iter().map(|(fault, (count, first))| {
                format!("  {fault:?}, {count} times; first: {first}")
            });
            bail!("{}", lines.collect::<Vec<_>>().join("\n"));
        }
        settled.and_then(|()| site.check_running())?;
        let count = |kind: fn(&Record) -> bool| {
            self.histories
                .iter()
                .flat_map(|history| &history.records)
                .filter(|record| kind(record))
                .count()
        };
        println!(
            "  {} acknowledged, {} refused or in doubt, {} deliveries, {} gaps",
            count(|record| matches!(record, Record::Acked { .. })),
            count(|record| matches!(record, Record::Failed { .. })),
            count(|record| matches!(record, Record::Received { .. })),
            count(|record| matches!(record, Record::Gap { .. })),
        );
        Ok(())
    }
}

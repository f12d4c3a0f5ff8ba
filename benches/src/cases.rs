//! What is measured, against whom, and the ratio that is aimed at.

use anyhow::{Result, ensure};
use mesh_drill::Role::{self, Flood, Pace, Ping};

use crate::process::Memory;
use crate::runs::Layout::{Gateway, Nats, Nodes, Pair, Relayed};
use crate::runs::Setup::{self, Connect, Idle, Realms, Streams};
use crate::runs::{Layout, Policy};

/// What a run's figures are.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Rate,
    /// The median and the 99th percentile.
    Delays,
    Memory,
    /// The first time, and again.
    Connecting,
}

impl Unit {
    /// Its name, and what each figure adds to the name of its case.
    pub(crate) fn spelling(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Rate => ("events/s", &[""]),
            Self::Delays => ("µs", &["-p50", "-p99"]),
            Self::Memory => ("MiB", &[""]),
            Self::Connecting => ("ms", &["-first", "-again"]),
        }
    }
}

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) ours: Setup,
    pub(crate) peer: Option<(&'static str, Setup)>,
    pub(crate) target: Option<f64>,
}

impl Case {
    fn new(name: impl Into<String>, ours: Setup) -> Self {
        Self { name: name.into(), ours, peer: None, target: None }
    }

    fn beside(self, name: &'static str, setup: Setup) -> Self {
        Self { peer: Some((name, setup)), ..self }
    }

    /// The same traffic through another layout.
    fn against(self, name: &'static str, layout: Layout) -> Self {
        let mut setup = self.ours.clone();
        if let Setup::Traffic { layout: ours, .. } = &mut setup {
            *ours = layout;
        }
        self.beside(name, setup)
    }

    fn aim(self, target: f64) -> Self {
        Self { target: Some(target), ..self }
    }
}

fn traffic(layout: Layout, role: Role, size: usize, receivers: usize) -> Setup {
    Setup::Traffic { layout, role, size, receivers }
}

fn all() -> Vec<Case> {
    const SIZES: [(&str, usize, f64); 3] =
        [("128", 128, 1.5), ("1k", 1 << 10, 1.2), ("16k", 16 << 10, 1.2)];
    let small = |name: &str, layout, role| Case::new(name, traffic(layout, role, 128, 1));
    let idle = |name: &str, counted| {
        Case::new(name, Idle { nats: false, counted }).beside("NATS", Idle { nats: true, counted })
    };
    let store = |in_flight, copies| Role::Store { in_flight, copies };
    let (nats, jetstream) = (Nats(2, None), |servers, sync| Nats(servers, Some(sync)));
    let (embedded, zenoh) = (Pair("mesh"), Pair("zenoh-tls"));

    let mut cases = Vec::from(SIZES.map(|(name, size, target)| {
        let case = Case::new(format!("embedded-{name}"), traffic(embedded, Flood, size, 1));
        case.against("Zenoh, TLS", zenoh).aim(target)
    }));
    cases.extend(SIZES.map(|(name, size, _)| {
        let ours = traffic(Pair("mesh-ethernet"), Flood, size, 1);
        let case = Case::new(format!("ethernet-{name}"), ours);
        case.against("Zenoh, QUIC", Pair("zenoh-quic")).aim(1.5)
    }));
    cases.extend([
        Case::new("ceiling-16k", traffic(embedded, Flood, 16 << 10, 1))
            .against("bare quinn", Pair("quinn"))
            .aim(0.85),
        small("round-trip", embedded, Ping).against("Zenoh, TLS", zenoh).aim(1.2),
        small("sdk", Nodes(2), Flood).against("NATS", nats).aim(2.0),
        Case::new("fan-out", traffic(Nodes(2), Flood, 128, 8)).against("NATS", nats).aim(2.0),
        small("synced-256", Nodes(1), store(256, 1))
            .against("JetStream, unsynced", jetstream(1, false))
            .aim(2.0),
        small("synced-1", Nodes(1), store(1, 1))
            .against("JetStream, synced", jetstream(1, true))
            .aim(1.0),
        small("replicas", Nodes(3), store(256, 3))
            .against("JetStream, synced", jetstream(3, true))
            .aim(3.0),
        small("replay", Nodes(1), Role::Replay(1_000_000))
            .against("JetStream", jetstream(1, false))
            .aim(5.0),
        small("gateway", Gateway(Policy::Translating), Flood).against("NATS", nats).aim(1.5),
        idle("idle", Memory::Resident).aim(1.0),
        idle("idle-anonymous", Memory::Anonymous),
        small("anonymised-rate", Gateway(Policy::Anonymising), Flood),
        small("anonymised-delay", Gateway(Policy::Anonymising), Pace(10_000))
            .against("mesh, no gateway", Nodes(2)),
        small("paced-embedded", embedded, Pace(10_000)).against("Zenoh, TLS", zenoh),
        small("paced-sdk", Nodes(2), Pace(10_000)).against("NATS", nats),
        small("relay", Relayed, Ping).against("mesh, direct", embedded),
        Case::new("connect", Connect),
        Case::new("sse-1000", Streams(1000)),
        Case::new("realms-100", Realms(100)),
    ]);
    cases
}

/// The cases whose names begin with one of `names`, or all of them.
pub(crate) fn named(names: &[String]) -> Result<Vec<Case>> {
    let mut cases = all();
    for name in names {
        let known: Vec<_> = cases.iter().map(|case| &*case.name).collect();
        let found = known.iter().any(|known| known.starts_with(name));
        ensure!(found, "there is no case {name:?}; the cases are {}", known.join(", "));
    }
    cases.retain(|case| names.is_empty() || names.iter().any(|name| case.name.starts_with(name)));
    Ok(cases)
}

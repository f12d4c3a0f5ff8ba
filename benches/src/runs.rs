//! One run: which processes it takes, and the figures that come of it.

use std::net::UdpSocket;

use anyhow::{Result, ensure};
use mesh_drill::{Job, Outcome, Role};
use mesh_node::identity::{Authority, Request};
use serde_json::json;

use crate::cases::Unit;
use crate::memory;
use crate::process::{Memory, free_address};
use crate::stage::{Server, Stage};

/// What the gateway does besides translating, limiting and auditing.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Policy {
    Translating,
    Anonymising,
}

/// What lies between the ends.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Layout {
    /// Nothing: both are nodes of this system.
    Pair(&'static str),
    /// Both are nodes that cannot dial each other, and a third relays.
    Relayed,
    /// So many `mesh` processes. The sender is a client of the first, and receivers of the last.
    Nodes(usize),
    /// A node in each of two realms, and a gateway.
    Gateway(Policy),
    /// So many NATS servers, and with JetStream whether it syncs each write.
    Nats(usize, Option<bool>),
}

#[derive(Debug, Clone)]
pub(crate) enum Setup {
    Traffic { layout: Layout, role: Role, size: usize, receivers: usize },
    Connect,
    Idle { nats: bool, counted: Memory },
    Streams(usize),
    Realms(usize),
}

impl Setup {
    pub(crate) fn unit(&self) -> Unit {
        match self {
            Self::Traffic { role: Role::Ping | Role::Pace(_), .. } => Unit::Delays,
            Self::Traffic { .. } => Unit::Rate,
            Self::Connect => Unit::Connecting,
            Self::Idle { .. } | Self::Streams(_) | Self::Realms(_) => Unit::Memory,
        }
    }

    pub(crate) fn measure(&self, stage: &Stage) -> Result<Vec<f64>> {
        Ok(match *self {
            Self::Traffic { layout, role, size, receivers } => {
                let outcome = traffic(stage, layout, role, size, receivers)?;
                if self.unit() == Unit::Rate { vec![outcome.rate()] } else { outcome.delays.into() }
            }
            Self::Connect => connect(stage)?,
            Self::Idle { nats, counted } => vec![memory::idle(stage, nats, counted)?],
            Self::Streams(count) => vec![memory::streams(stage, count)?],
            Self::Realms(count) => vec![memory::realms(stage, count)?],
        })
    }
}

/// The outcome at the slowest receiver, or at the sender if it needs none.
fn traffic(
    stage: &Stage,
    layout: Layout,
    role: Role,
    size: usize,
    count: usize,
) -> Result<Outcome> {
    let far_ca = Authority::generate(&"com.example.cloud".parse()?)?;
    let servers = match layout {
        Layout::Pair(_) => Vec::new(),
        Layout::Relayed => stage.nodes(&stage.ca, 1)?,
        Layout::Nodes(count) => stage.nodes(&stage.ca, count)?,
        Layout::Gateway(policy) => bridged(stage, &far_ca, policy)?,
        Layout::Nats(count, jetstream) => stage.nats(count, jetstream)?,
    };
    let apis: Vec<_> = servers.iter().map(|server| &*server.api).collect();
    let (meeting, deaf) = (free_address()?, UdpSocket::bind("127.0.0.1:0")?);
    let job = |role, far: bool| -> Result<Job> {
        let apis = if far { &apis[apis.len().saturating_sub(1)..] } else { &apis[..] };
        let ca = if far && matches!(layout, Layout::Gateway(_)) { &far_ca } else { &stage.ca };
        let job = match layout {
            Layout::Pair(system) if far => Job {
                listen: Some(meeting.clone()),
                ..stage.job(system, role, stage.member(ca)?, &[])
            },
            Layout::Pair(system) => stage.job(system, role, stage.member(ca)?, &[&meeting]),
            Layout::Relayed => {
                let to = [&*servers[0].listen, &deaf.local_addr()?.to_string()];
                stage.job("mesh-relayed", role, stage.member(ca)?, &to)
            }
            Layout::Nodes(_) | Layout::Gateway(_) => {
                stage.job("sdk", role, stage.client(ca)?, apis)
            }
            Layout::Nats(..) => stage.job("nats", role, stage.member(ca)?, apis),
        };
        Ok(Job { size, ..job })
    };
    let (far_role, count) = match role {
        Role::Flood | Role::Pace(_) => (Role::Receive, count),
        Role::Ping => (Role::Echo, 1),
        _ => (role, 0),
    };
    let start = |number| stage.start(&Job { receivers: (count, number), ..job(far_role, true)? });
    let mut receivers = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    if matches!(layout, Layout::Gateway(_)) {
        // The gateway subscribes at the origin only once it has heard of the receiver.
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    let mut sender = stage.start(&Job { receivers: (count, 0), ..job(role, false)? })?;
    let sent: Outcome = sender.hear()?;
    let mut slowest = None;
    for receiver in receivers.iter_mut().filter(|_| far_role == Role::Receive) {
        let got: Outcome = receiver.hear()?;
        ensure!(
            got.count == sent.count,
            "{} events were sent and {} received",
            sent.count,
            got.count
        );
        slowest = slowest.filter(|other: &Outcome| other.seconds > got.seconds).or(Some(got));
    }
    Ok(slowest.unwrap_or(sent))
}

/// A node of the first realm, the gateway, and a node of the second.
fn bridged(stage: &Stage, far_ca: &Authority, policy: Policy) -> Result<Vec<Server>> {
    let (from, to) = (stage.ca.realm(), far_ca.realm());
    let mut route = json!({
        "from_realm": from,
        "to_realm": to,
        "allowed_topics": [format!("{from}.bench.**")],
        "topic_translation": [{
            "from": format!("{from}.bench.{{kind}}.reading"),
            "to": format!("{to}.bench.{{kind}}.reading"),
        }],
        "rate_limit": { "max_msg_per_sec": 100_000_000 },
    });
    if policy == Policy::Anonymising {
        route["transformations"] = json!({ "anonymize_fields": ["operator_id"] });
    }
    let policy = json!({ "gateway": { "realms": [from, to], "policies": [route] } });
    let (near, far) = (stage.nodes(&stage.ca, 1)?.remove(0), stage.nodes(far_ca, 1)?.remove(0));
    let request = Request::new("bridge".parse()?).role("gateway");
    let realm =
        |ca, seed| Ok::<_, anyhow::Error>(Stage::realm(stage.identity(ca, &request)?, Some(seed)));
    let gateway = stage.node(json!({
        "realms": [realm(&stage.ca, &near)?, realm(far_ca, &far)?],
        "gateway": stage.write("policy.yaml", &policy)?,
    }))?;
    Ok(vec![near, gateway, far])
}

/// From the start of a node to its first echo; and the same after it was killed.
fn connect(stage: &Stage) -> Result<Vec<f64>> {
    let (there, ca) = (free_address()?, &stage.ca);
    let echo = stage.job("mesh", Role::Echo, stage.member(ca)?, &[]);
    let _echo = stage.start(&Job { listen: Some(there.clone()), ..echo })?;
    let job = stage.job("mesh-once", Role::Ping, stage.member(ca)?, &[&there]);
    let job = Job { listen: Some(free_address()?), ..job };
    (0..2).map(|_| Ok(stage.start(&job)?.hear::<Outcome>()?.seconds * 1e3)).collect()
}

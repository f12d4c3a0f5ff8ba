//! Direct and indirect probes, and the local health that they reveal.

use std::collections::VecDeque;
use std::time::Instant;

use mesh_wire::NodeId;
use rand::RngExt;

use crate::context::{Context, SendOptions};
use crate::member::State;
use crate::message::{Item, Status};
use crate::suspicion;
use crate::table::{FIRST_ID, ProbePosition};

/// The most probes that this node has under way for itself. No new one starts while there are this
/// many.
const MAX_PROBES: usize = 64;
/// The most probes that this node has under way for other nodes. Further requests are ignored.
const MAX_INDIRECT: usize = 256;
/// How many members are looked at to find helpers that are not suspects themselves.
const HELPER_SEARCH: usize = 32;

pub(crate) struct Probes {
    next: Instant,
    position: ProbePosition,
    open: Vec<Probe>,
    /// The probes for other nodes, in order of deadline.
    indirect: VecDeque<IndirectProbe>,
}

struct Probe {
    token: u32,
    target: Status,
    due: Instant,
    /// How many helpers were asked, once the direct probe has timed out.
    helpers: Option<usize>,
    nacked: bool,
    /// Whether it was already given more time because this node stalled.
    extended: bool,
}

/// A probe on behalf of another node.
struct IndirectProbe {
    token: u32,
    requester: NodeId,
    requester_token: u32,
    due: Instant,
}

impl Probes {
    pub(crate) fn new(first: Instant) -> Self {
        let (open, indirect) = (Vec::new(), VecDeque::new());
        Self { next: first, position: (0, FIRST_ID), open, indirect }
    }

    pub(crate) fn due(&self) -> Instant {
        let indirect = self.indirect.front().map(|indirect| indirect.due);
        self.open.iter().map(|probe| probe.due).chain(indirect).fold(self.next, Instant::min)
    }

    pub(crate) fn run(&mut self, cx: &mut Context) {
        let now = cx.now;
        if cx.stalled_past(self.due()) {
            cx.lower_health();
        }
        while let Some(indirect) = self.indirect.pop_front_if(|indirect| indirect.due <= now) {
            cx.send(
                indirect.requester,
                &[Item::Nack { token: indirect.requester_token }],
                SendOptions::ANSWER,
            );
        }
        let overdue: Vec<_> = self.open.extract_if(.., |probe| probe.due <= now).collect();
        for probe in overdue {
            self.escalate(cx, probe);
        }
        if self.next <= now {
            self.next = now + cx.config.probe_interval;
            self.start_probe(cx);
        }
    }

    fn start_probe(&mut self, cx: &mut Context) {
        if cx.left || self.open.len() >= MAX_PROBES {
            return;
        }
        let Some(position) = cx.table.round_after(self.position).next() else { return };
        let Some(target) = cx.table.get(&position.1).map(Status::of) else { return };
        self.position = position;
        let (token, due) = (cx.rng.random(), cx.now + cx.probe_timeout());
        ping(cx, target.id, token);
        let probe = Probe { token, target, due, helpers: None, nacked: false, extended: false };
        self.open.push(probe);
    }

    fn escalate(&mut self, cx: &mut Context, mut probe: Probe) {
        // A probe says nothing about a member that has since departed, restarted or signed a newer
        // claim.
        let current = cx.table.get(&probe.target.id).is_some_and(|member| {
            member.state.is_live() && member.claim.version == probe.target.version
        });
        if !current || cx.left {
            return;
        }
        match probe.helpers {
            None => probe.helpers = Some(ask_helpers(cx, probe.target.id, probe.token)),
            Some(_) if cx.stalled_past(probe.due) && !probe.extended => probe.extended = true,
            Some(helpers) => {
                // A helper answers with an ack or a nack, so silence from all helpers suggests that
                // this node is at fault.
                if helpers > 0 && !probe.nacked {
                    cx.lower_health();
                }
                return suspicion::accuse(cx, probe.target.id);
            }
        }
        // Most failures are one lost message, so the target is also pinged again.
        ping(cx, probe.target.id, probe.token);
        probe.due = cx.now + cx.probe_timeout() * 2;
        self.open.push(probe);
    }

    pub(crate) fn on_ping_for(
        &mut self,
        cx: &mut Context,
        requester: NodeId,
        requester_token: u32,
        target: NodeId,
    ) {
        if target == cx.id || self.indirect.len() >= MAX_INDIRECT {
            return;
        }
        let (token, due) = (cx.rng.random(), cx.now + cx.config.probe_timeout);
        self.indirect.push_back(IndirectProbe { token, requester, requester_token, due });
        ping(cx, target, token);
    }

    pub(crate) fn on_ack(&mut self, cx: &mut Context, token: u32) {
        let Self { open, indirect, .. } = self;
        if let Some(index) = open.iter().position(|probe| probe.token == token) {
            // Only a prompt answer improves local health. One that needed the longer time-outs is
            // no reason to shorten them.
            if open.remove(index).helpers.is_none() {
                cx.raise_health();
            }
        } else if let Some(index) = indirect.iter().position(|indirect| indirect.token == token)
            && let Some(indirect) = indirect.remove(index)
        {
            cx.send(
                indirect.requester,
                &[Item::Ack { token: indirect.requester_token }],
                SendOptions::ANSWER,
            );
        }
    }

    pub(crate) fn on_nack(&mut self, token: u32) {
        if let Some(probe) = self.open.iter_mut().find(|probe| probe.token == token) {
            probe.nacked = true;
        }
    }
}

/// Asks some other members to probe `target`. Returns how many were asked.
fn ask_helpers(cx: &mut Context, target: NodeId, token: u32) -> usize {
    let is_alive = |id: &NodeId| cx.table.get(id).is_some_and(|m| m.state == State::Alive);
    let helpers: Vec<_> = (cx.table.round_after((cx.rng.random(), FIRST_ID)))
        .take(HELPER_SEARCH)
        .map(|(_, id)| id)
        .filter(|id| *id != target && is_alive(id))
        .take(cx.config.indirect_probes.into())
        .collect();
    for (&helper, path) in helpers.iter().zip(1..) {
        cx.send(
            helper,
            &[Item::PingFor { token, target }],
            SendOptions { path, ..SendOptions::PLAIN },
        );
    }
    helpers.len()
}

fn ping(cx: &mut Context, to: NodeId, token: u32) {
    // Each rumour is sent only a few times, so none is spent on a node that is probably gone.
    let listens = cx.table.get(&to).is_some_and(|member| member.state == State::Alive);
    let rumour_bytes = if listens { cx.config.piggyback_bytes } else { 0 };
    cx.send(to, &[Item::Ping { token }], SendOptions { rumour_bytes, ..SendOptions::PLAIN });
}

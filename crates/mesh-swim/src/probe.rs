//! Direct and indirect probes, and the local health that they reveal.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mesh_wire::NodeId;
use rand::RngExt;

use crate::message::{Item, Status};
use crate::swim::Mode;
use crate::table::{FIRST_ID, Turn};
use crate::{State, Swim};

/// The most probes of our own under way. The round waits while there are this many.
const MAX_PROBES: usize = 64;
/// The most probes under way for others. Further requests are ignored.
const MAX_ERRANDS: usize = 256;
/// How many members are looked at to find helpers that are not suspects themselves.
const HELPER_SEARCH: usize = 32;

pub(crate) struct Probes {
    next: Instant,
    turn: Turn,
    open: Vec<Probe>,
    /// In order of deadline.
    errands: VecDeque<Errand>,
    /// Lifeguard's local health score: 0 is healthy.
    doubt: u32,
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
struct Errand {
    token: u32,
    asker: NodeId,
    asker_token: u32,
    due: Instant,
}

impl Probes {
    pub(crate) fn new(first: Instant) -> Self {
        let (open, errands) = (Vec::new(), VecDeque::new());
        Self { next: first, turn: (0, FIRST_ID), open, errands, doubt: 0 }
    }

    pub(crate) fn due(&self) -> Instant {
        let errand = self.errands.front().map(|errand| errand.due);
        self.open.iter().map(|probe| probe.due).chain(errand).fold(self.next, Instant::min)
    }

    pub(crate) fn multiplier(&self) -> u32 {
        self.doubt + 1
    }
}

impl Swim {
    pub(crate) fn doubt_own_health(&mut self) {
        self.probes.doubt = (self.probes.doubt + 1).min(self.config.max_health_multiplier - 1);
    }

    /// A round trip, as long as local health makes it.
    pub(crate) fn patience(&self) -> Duration {
        self.config.probe_timeout * self.probes.multiplier()
    }

    /// Whether a timer fired so late that answers may be waiting unread.
    pub(crate) fn stalled_past(&self, due: Instant) -> bool {
        self.now > due + self.config.probe_timeout
    }

    pub(crate) fn run_probes(&mut self) {
        let now = self.now;
        if self.stalled_past(self.probes.due()) {
            self.doubt_own_health();
        }
        while let Some(errand) = self.probes.errands.pop_front_if(|errand| errand.due <= now) {
            self.send(errand.asker, &[Item::Nack { token: errand.asker_token }], Mode::ANSWER);
        }
        let overdue: Vec<_> = self.probes.open.extract_if(.., |probe| probe.due <= now).collect();
        for probe in overdue {
            self.escalate(probe);
        }
        if self.probes.next <= now {
            self.probes.next = now + self.config.probe_interval;
            self.start_probe();
        }
    }

    fn start_probe(&mut self) {
        if self.standing.left || self.probes.open.len() >= MAX_PROBES {
            return;
        }
        let Some(turn) = self.table.round_after(self.probes.turn).next() else { return };
        let Some(target) = self.table.get(&turn.1).map(Status::of) else { return };
        self.probes.turn = turn;
        let (token, due) = (self.rng.random(), self.now + self.patience());
        self.ping(target.id, token);
        let probe = Probe { token, target, due, helpers: None, nacked: false, extended: false };
        self.probes.open.push(probe);
    }

    fn escalate(&mut self, mut probe: Probe) {
        // A probe says nothing about a member that has since departed, restarted or spoken up.
        let current = self.table.get(&probe.target.id).is_some_and(|member| {
            member.state.is_live() && member.claim.version == probe.target.version
        });
        if !current || self.standing.left {
            return;
        }
        match probe.helpers {
            None => probe.helpers = Some(self.ask_helpers(probe.target.id, probe.token)),
            Some(_) if self.stalled_past(probe.due) && !probe.extended => probe.extended = true,
            Some(helpers) => {
                // Helpers answer either way, so silence from all of them points at this node.
                if helpers > 0 && !probe.nacked {
                    self.doubt_own_health();
                }
                return self.accuse(probe.target.id);
            }
        }
        // Most failures are one lost message, which a second try cures most cheaply.
        self.ping(probe.target.id, probe.token);
        probe.due = self.now + self.patience() * 2;
        self.probes.open.push(probe);
    }

    fn ask_helpers(&mut self, target: NodeId, token: u32) -> usize {
        let is_alive = |id: &NodeId| self.table.get(id).is_some_and(|m| m.state == State::Alive);
        let helpers: Vec<_> = (self.table.round_after((self.rng.random(), FIRST_ID)))
            .take(HELPER_SEARCH)
            .map(|(_, id)| id)
            .filter(|id| *id != target && is_alive(id))
            .take(self.config.indirect_probes.into())
            .collect();
        for (&helper, path) in helpers.iter().zip(1..) {
            self.send(helper, &[Item::PingFor { token, target }], Mode { path, ..Mode::PLAIN });
        }
        helpers.len()
    }

    pub(crate) fn ping(&mut self, to: NodeId, token: u32) {
        // A rumour told to a node that is probably gone would use up one of its sendings.
        let listens = self.table.get(&to).is_some_and(|member| member.state == State::Alive);
        let rumour_bytes = if listens { self.config.piggyback_bytes } else { 0 };
        self.send(to, &[Item::Ping { token }], Mode { rumour_bytes, ..Mode::PLAIN });
    }

    pub(crate) fn on_ping_for(&mut self, asker: NodeId, asker_token: u32, target: NodeId) {
        if target == self.id || self.probes.errands.len() >= MAX_ERRANDS {
            return;
        }
        let (token, due) = (self.rng.random(), self.now + self.config.probe_timeout);
        self.probes.errands.push_back(Errand { token, asker, asker_token, due });
        self.ping(target, token);
    }

    pub(crate) fn on_ack(&mut self, token: u32) {
        let Probes { open, errands, doubt, .. } = &mut self.probes;
        if let Some(index) = open.iter().position(|probe| probe.token == token) {
            // An answer that needed the longer time-outs is no reason to shorten them.
            if open.remove(index).helpers.is_none() {
                *doubt = doubt.saturating_sub(1);
            }
        } else if let Some(index) = errands.iter().position(|errand| errand.token == token)
            && let Some(errand) = errands.remove(index)
        {
            self.send(errand.asker, &[Item::Ack { token: errand.asker_token }], Mode::ANSWER);
        }
    }

    pub(crate) fn on_nack(&mut self, token: u32) {
        if let Some(probe) = self.probes.open.iter_mut().find(|probe| probe.token == token) {
            probe.nacked = true;
        }
    }
}

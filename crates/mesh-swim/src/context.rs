//! What every part of the protocol works with: the time, the members, and the way to send.

use std::time::{Duration, Instant};

use mesh_wire::{NodeId, codec};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use crate::config::Config;
use crate::member::State;
use crate::message::{Item, MessageBuilder, Status};
use crate::output::Output;
use crate::rumours::Rumours;
use crate::suspects::Suspects;
use crate::table::{FIRST_ID, Table};

/// How a message is sent. `answer` marks a message that must not be answered with an accusation,
/// and `path` is the overlay route to take.
#[derive(Clone, Copy, Default)]
pub(crate) struct SendOptions {
    pub answer: bool,
    /// The most bytes of rumours to add.
    pub rumour_bytes: usize,
    pub path: u8,
}

impl SendOptions {
    pub(crate) const PLAIN: Self = Self { answer: false, rumour_bytes: 0, path: 0 };
    pub(crate) const ANSWER: Self = Self { answer: true, ..Self::PLAIN };
}

/// The view of the realm that probes, fetches and exchanges act on. It knows nothing of them.
pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) id: NodeId,
    /// The latest time that any input gave.
    pub(crate) now: Instant,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) table: Table,
    pub(crate) suspects: Suspects,
    pub(crate) rumours: Rumours,
    pub(crate) output: Output,
    /// Whether this node has announced that it is leaving.
    pub(crate) left: bool,
    /// Lifeguard's local health score. 0 is healthy, and higher is worse.
    health_score: u32,
    /// The nodes one hop away, shuffled. There are at most `max_members`.
    neighbours: Vec<NodeId>,
    next_neighbour: usize,
}

impl Context {
    pub(crate) fn new(config: Config, table: Table, rng: Xoshiro256PlusPlus, now: Instant) -> Self {
        Self {
            id: table.local().id(),
            now,
            rng,
            table,
            suspects: Suspects::default(),
            rumours: Rumours::default(),
            output: Output::new(config.max_members),
            left: false,
            health_score: 0,
            neighbours: Vec::new(),
            next_neighbour: 0,
            config,
        }
    }

    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub(crate) fn live_count(&self) -> usize {
        self.table.live_others() + usize::from(!self.left)
    }

    /// Whether the table can take a new member, if need be by forgetting a departed one.
    pub(crate) fn has_room(&self) -> bool {
        self.table.len() < self.config.max_members || self.table.longest_departed().is_some()
    }

    pub(crate) fn health_multiplier(&self) -> u32 {
        self.health_score + 1
    }

    /// Records a sign that this node, and not its peers, may be slow.
    pub(crate) fn lower_health(&mut self) {
        self.health_score = (self.health_score + 1).min(self.config.max_health_multiplier - 1);
    }

    pub(crate) fn raise_health(&mut self) {
        self.health_score = self.health_score.saturating_sub(1);
    }

    /// The configured probe time-out, stretched while local health is poor.
    pub(crate) fn probe_timeout(&self) -> Duration {
        self.config.probe_timeout * self.health_multiplier()
    }

    /// Whether a timer that was `due` fired so late that this node may have stalled, with answers
    /// still unread.
    pub(crate) fn stalled_past(&self, due: Instant) -> bool {
        self.now > due + self.config.probe_timeout
    }

    /// The report that a member is suspect or dead, if this node believes that it is.
    pub(crate) fn accusation(&self, id: NodeId) -> Option<Item> {
        let mut status = Status::of(self.table.get(&id)?);
        let accusers = match status.state {
            State::Alive | State::Left => return None,
            State::Dead => Vec::new(),
            State::Suspect => {
                let suspicion = self.suspects.get(&id)?;
                if suspicion.reported_dead {
                    // The report of a death is passed on as such, so that the member learns that
                    // others declared it dead.
                    status.state = State::Dead;
                }
                suspicion.accusers.clone()
            }
        };
        Some(Item::Accusation { status, accusers })
    }

    pub(crate) fn neighbour_count(&self) -> usize {
        self.neighbours.len()
    }

    pub(crate) fn set_neighbours(&mut self, neighbours: &[NodeId]) {
        self.neighbours.clear();
        self.neighbours.extend(neighbours.iter().filter(|&&id| id != self.id));
        self.neighbours.sort_unstable();
        self.neighbours.dedup();
        self.neighbours.shuffle(&mut self.rng);
        self.neighbours.truncate(self.config.max_members);
    }

    /// The next `count` neighbours in turn or, without any, live members at random.
    pub(crate) fn next_peers(&mut self, count: usize) -> Vec<NodeId> {
        let len = self.neighbours.len();
        if len == 0 {
            let start = (self.rng.random(), FIRST_ID);
            return self.table.round_after(start).take(count).map(|(_, id)| id).collect();
        }
        let (first, count) = (self.next_neighbour, count.min(len));
        self.next_neighbour = (first + count) % len;
        (first..first + count).map(|index| self.neighbours[index % len]).collect()
    }

    /// Sends `items` in as many messages as they need, which may be none. Unless it is an answer,
    /// the first tells the receiver of any accusation against it.
    pub(crate) fn send(&mut self, to: NodeId, items: &[Item], options: SendOptions) {
        let accusation = if options.answer { None } else { self.accusation(to) };
        let mut builder = MessageBuilder::new(options.answer);
        for item in accusation.iter().chain(items).map(codec::encode) {
            if !builder.push(&item) {
                let full = std::mem::replace(&mut builder, MessageBuilder::new(options.answer));
                self.output.transmit(to, options.path, full.finish());
                builder.push(&item);
            }
        }
        let limit = self.config.transmissions(self.live_count());
        self.rumours.fill(&mut builder, options.rumour_bytes, limit);
        if !builder.is_empty() {
            self.output.transmit(to, options.path, builder.finish());
        }
    }
}

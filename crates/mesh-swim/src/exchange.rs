//! State exchange: compare digests, list the buckets that differ in pages, fetch what is newer.
//!
//! Each side pulls for itself, so the side that answers keeps no state and any step can be retried.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use mesh_wire::NodeId;
use rand::RngExt;

use crate::message::{Item, Status};
use crate::record::{Age, Version};
use crate::swim::Mode;
use crate::table::{FIRST_ID, LEAVES};
use crate::{Event, Swim};

/// The most members listed in a page: under 30 KiB.
const PAGE: usize = 512;
/// The most records that one exchange asks for at a time.
const WINDOW: usize = 64;
const MEMBERS_PER_BUCKET: usize = 8;
/// The most exchanges under way.
const MAX_EXCHANGES: usize = 1024;
/// Peers and the timer start no more than this, which leaves room for those that the driver wants.
const MAX_UNREQUESTED: usize = 32;
/// An exchange is given up after this many retry periods without progress.
const ATTEMPTS: u32 = 6;

pub(crate) struct Exchanges {
    next_periodic: Instant,
    open: BTreeMap<NodeId, Exchange>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// The driver asked, and is told when it is done.
    Requested,
    Periodic,
    /// The peer's digests differed from ours.
    Returned,
}

struct Exchange {
    cause: Cause,
    /// Set while a page is awaited.
    token: Option<u32>,
    /// Where the awaited or next page starts, if there is one.
    start: Option<NodeId>,
    /// What the last page listed that is not yet held.
    missing: VecDeque<Status>,
    due: Instant,
    progressed: Instant,
}

impl Exchanges {
    pub(crate) fn new(first: Instant) -> Self {
        Self { next_periodic: first, open: BTreeMap::new() }
    }

    pub(crate) fn due(&self) -> Instant {
        self.open.values().map(|exchange| exchange.due).fold(self.next_periodic, Instant::min)
    }

    /// Stops waiting for a record that `peer` has answered for, so that one which cannot be
    /// accepted does not hold up the exchange.
    pub(crate) fn served(&mut self, peer: NodeId, id: NodeId, got: Option<Version>) {
        let Some(exchange) = self.open.get_mut(&peer) else { return };
        let answered = |listed: &Status| {
            listed.id == id && got.is_none_or(|got| got.against(listed.version) != Age::Older)
        };
        if let Some(index) = exchange.missing.iter().take(WINDOW).position(answered) {
            exchange.missing.remove(index);
        }
    }
}

impl Swim {
    pub(crate) fn request_exchange(&mut self, peer: NodeId) {
        match self.exchanges.open.get_mut(&peer) {
            // Starting again could starve a long exchange.
            Some(exchange) if exchange.cause == Cause::Requested => {
                exchange.progressed = self.now;
                self.step_exchange(peer);
            }
            _ => {
                self.exchanges.open.remove(&peer);
                self.start_exchange(peer, Cause::Requested);
            }
        }
    }

    fn start_exchange(&mut self, peer: NodeId, cause: Cause) {
        let open = &mut self.exchanges.open;
        let limit = if cause == Cause::Requested { MAX_EXCHANGES } else { MAX_UNREQUESTED };
        if peer == self.id || open.len() >= limit || open.contains_key(&peer) {
            return;
        }
        let (due, progressed, missing) = (self.now, self.now, VecDeque::new());
        let exchange =
            Exchange { cause, token: None, start: Some(FIRST_ID), missing, due, progressed };
        open.insert(peer, exchange);
        self.step_exchange(peer);
    }

    /// Goes on after records have come from `peer`.
    pub(crate) fn continue_exchange(&mut self, peer: NodeId) {
        if let Some(exchange) = self.exchanges.open.get_mut(&peer).filter(|e| e.token.is_none()) {
            exchange.progressed = self.now;
            self.step_exchange(peer);
        }
    }

    /// Asks for the missing records, or else for the next page, or else finishes.
    fn step_exchange(&mut self, peer: NodeId) {
        let Some(mut exchange) = self.exchanges.open.remove(&peer) else { return };
        let (mut waiting, mut wants) = (0, Vec::new());
        while waiting < WINDOW
            && let Some(status) = exchange.missing.get(waiting)
        {
            if self.needs(status) {
                wants.extend(self.want(peer, status));
                waiting += 1;
            } else {
                exchange.missing.remove(waiting);
                exchange.progressed = self.now;
            }
        }
        if waiting > 0 {
            self.send(peer, &wants, Mode::ANSWER);
            // Some may be on their way from other peers, whose answers do not wake this exchange.
            exchange.due = self.now + self.config.gossip_interval;
        } else if let Some(start) = exchange.start {
            let token = *exchange.token.get_or_insert_with(|| self.rng.random());
            self.ask_for_page(peer, exchange.cause, token, start);
            exchange.due = self.now + self.config.retry_after();
        } else {
            if exchange.cause == Cause::Requested {
                self.output.emit(Event::Synced(peer));
            }
            return;
        }
        self.exchanges.open.insert(peer, exchange);
    }

    fn ask_for_page(&mut self, peer: NodeId, cause: Cause, token: u32, start: NodeId) {
        let first = start == FIRST_ID;
        let mut items = Vec::new();
        if first && cause == Cause::Requested {
            items.push(Item::record(self.local(), true));
        }
        let buckets = (self.live_count() / MEMBERS_PER_BUCKET).next_power_of_two().min(LEAVES);
        let (mutual, digests) = (first && cause != Cause::Returned, self.table.digests(buckets));
        items.push(Item::Compare { token, start, mutual, digests });
        self.send(peer, &items, Mode::PLAIN);
    }

    /// Returns the page to answer with.
    pub(crate) fn on_compare(
        &mut self,
        from: NodeId,
        token: u32,
        start: NodeId,
        mutual: bool,
        theirs: &[u64],
    ) -> Option<Item> {
        if !theirs.len().is_power_of_two() || theirs.len() > LEAVES {
            return None;
        }
        let ours = self.table.digests(theirs.len());
        let width = LEAVES / theirs.len();
        let mut listed = (0..ours.len()).filter(|&n| ours[n] != theirs[n]).flat_map(|bucket| {
            let mut lowest = [0; 32];
            lowest[0] = (bucket * width) as u8;
            self.table
                .starting_at(start.max(NodeId::from_bytes(lowest)))
                .take_while(move |member| usize::from(member.id().as_bytes()[0]) / width == bucket)
        });
        let statuses = listed.by_ref().take(PAGE).map(Status::of).collect();
        let next = listed.next().map(|member| member.id());
        drop(listed);
        if mutual && ours != theirs && !self.standing.left {
            self.start_exchange(from, Cause::Returned);
        }
        Some(Item::Page { token, statuses, next })
    }

    pub(crate) fn on_page(
        &mut self,
        from: NodeId,
        token: u32,
        statuses: Vec<Status>,
        next: Option<NodeId>,
    ) {
        let expected = self.exchanges.open.get(&from).is_some_and(|exchange| {
            exchange.token == Some(token) && (next.is_none() || next > exchange.start)
        });
        if !expected || statuses.len() > PAGE {
            return;
        }
        let mut missing = VecDeque::new();
        for status in statuses {
            if self.admits(&status) {
                missing.push_back(status);
            } else {
                self.warn_of_other_run(from, status.id, status.version);
                self.weigh(&status, &[]);
            }
        }
        if !missing.is_empty() {
            // Gossip has missed something, so there may be more.
            let soon = self.now + self.config.sync_interval / 4;
            self.exchanges.next_periodic = self.exchanges.next_periodic.min(soon);
        }
        if let Some(exchange) = self.exchanges.open.get_mut(&from) {
            let progressed = self.now;
            *exchange = Exchange { token: None, start: next, missing, progressed, ..*exchange };
        }
        self.step_exchange(from);
    }

    pub(crate) fn run_exchanges(&mut self) {
        let (now, patience) = (self.now, self.config.retry_after() * ATTEMPTS);
        let open = &mut self.exchanges.open;
        open.retain(|_, exchange| now < exchange.due || now < exchange.progressed + patience);
        let due: Vec<_> = open.iter().filter(|(_, e)| e.due <= now).map(|(id, _)| *id).collect();
        for peer in due {
            self.step_exchange(peer);
        }
        if self.exchanges.next_periodic <= now {
            let wait = self.config.sync_interval.mul_f64(self.rng.random_range(0.75..1.25));
            self.exchanges.next_periodic = now + wait;
            if !self.standing.left {
                self.run_periodic();
            }
        }
    }

    fn run_periodic(&mut self) {
        for peer in self.next_peers(1) {
            self.start_exchange(peer, Cause::Periodic);
        }
        // The dead may only be cut off. One that hears this refutes, and the two sides meet again.
        if let Some(dead) = self.table.dead_from(NodeId::from_bytes(self.rng.random())) {
            self.send(dead, &[], Mode::PLAIN);
        }
    }
}

//! State exchange: compare digests, list the buckets that differ in pages, fetch what is newer.
//!
//! Each side pulls for itself, so the side that answers keeps no state and any step can be retried.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use mesh_wire::NodeId;
use rand::RngExt;

use crate::context::{Context, SendOptions};
use crate::fetch::Fetches;
use crate::merge::{admits, apply_report, needs, warn_of_other_run};
use crate::message::{Item, Status};
use crate::output::Event;
use crate::own_record::OwnRecord;
use crate::record::{Age, Version};
use crate::table::{FIRST_ID, LEAVES};

/// The most members listed in a page: under 30 KiB.
const PAGE: usize = 512;
/// The most records that one exchange asks for at a time.
const WINDOW: usize = 64;
const MEMBERS_PER_BUCKET: usize = 8;
/// The most exchanges under way.
const MAX_EXCHANGES: usize = 1024;
/// The most exchanges under way when a peer or the timer starts another. This leaves room for those
/// that the driver requests.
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
    /// The peer started an exchange, and its digests differed from this node's.
    Reciprocal,
}

struct Exchange {
    cause: Cause,
    /// The token of the request for a page, while that page is awaited.
    token: Option<u32>,
    /// Where the awaited or next page starts, if there is one.
    start: Option<NodeId>,
    /// The records that the last page listed and that this node does not hold yet.
    missing: VecDeque<Status>,
    due: Instant,
    progressed: Instant,
}

/// The fields of an [`Item::Page`].
pub(crate) struct Page {
    pub(crate) token: u32,
    pub(crate) statuses: Vec<Status>,
    pub(crate) next: Option<NodeId>,
}

impl Exchanges {
    pub(crate) fn new(first: Instant) -> Self {
        Self { next_periodic: first, open: BTreeMap::new() }
    }

    pub(crate) fn due(&self) -> Instant {
        self.open.values().map(|exchange| exchange.due).fold(self.next_periodic, Instant::min)
    }

    /// Stops waiting for a record once `peer` has answered the request for it, so that a record
    /// which is rejected does not hold up the exchange.
    pub(crate) fn served(&mut self, peer: NodeId, id: NodeId, got: Option<Version>) {
        let Some(exchange) = self.open.get_mut(&peer) else { return };
        let answered = |listed: &Status| {
            listed.id == id && got.is_none_or(|got| got.compare(listed.version) != Age::Older)
        };
        if let Some(index) = exchange.missing.iter().take(WINDOW).position(answered) {
            exchange.missing.remove(index);
        }
    }

    pub(crate) fn request(
        &mut self,
        cx: &mut Context,
        own: &OwnRecord,
        fetches: &mut Fetches,
        peer: NodeId,
    ) {
        match self.open.get_mut(&peer) {
            // The running exchange is kept, since a long one might never finish if each request
            // restarted it.
            Some(exchange) if exchange.cause == Cause::Requested => {
                exchange.progressed = cx.now;
                self.step(cx, own, fetches, peer);
            }
            _ => {
                self.open.remove(&peer);
                self.start(cx, own, fetches, peer, Cause::Requested);
            }
        }
    }

    fn start(
        &mut self,
        cx: &mut Context,
        own: &OwnRecord,
        fetches: &mut Fetches,
        peer: NodeId,
        cause: Cause,
    ) {
        let open = &mut self.open;
        let limit = if cause == Cause::Requested { MAX_EXCHANGES } else { MAX_UNREQUESTED };
        if peer == cx.id || open.len() >= limit || open.contains_key(&peer) {
            return;
        }
        let (due, progressed, missing) = (cx.now, cx.now, VecDeque::new());
        let exchange =
            Exchange { cause, token: None, start: Some(FIRST_ID), missing, due, progressed };
        open.insert(peer, exchange);
        self.step(cx, own, fetches, peer);
    }

    /// Continues the exchange with `peer` after records have come from it.
    pub(crate) fn resume(
        &mut self,
        cx: &mut Context,
        own: &OwnRecord,
        fetches: &mut Fetches,
        peer: NodeId,
    ) {
        if let Some(exchange) = self.open.get_mut(&peer).filter(|e| e.token.is_none()) {
            exchange.progressed = cx.now;
            self.step(cx, own, fetches, peer);
        }
    }

    /// Asks for the missing records, or else for the next page, or else finishes.
    fn step(&mut self, cx: &mut Context, own: &OwnRecord, fetches: &mut Fetches, peer: NodeId) {
        let Some(mut exchange) = self.open.remove(&peer) else { return };
        let (mut waiting, mut wants) = (0, Vec::new());
        while waiting < WINDOW
            && let Some(status) = exchange.missing.get(waiting)
        {
            if needs(cx, own, status) {
                wants.extend(fetches.want(cx, peer, status));
                waiting += 1;
            } else {
                exchange.missing.remove(waiting);
                exchange.progressed = cx.now;
            }
        }
        if waiting > 0 {
            cx.send(peer, &wants, SendOptions::ANSWER);
            // The timer is short, because some records may come from other peers, whose answers do
            // not wake this exchange.
            exchange.due = cx.now + cx.config.gossip_interval;
        } else if let Some(start) = exchange.start {
            let token = *exchange.token.get_or_insert_with(|| cx.rng.random());
            ask_for_page(cx, peer, exchange.cause, token, start);
            exchange.due = cx.now + cx.config.retry_after();
        } else {
            if exchange.cause == Cause::Requested {
                cx.output.emit(Event::Synced(peer));
            }
            return;
        }
        self.open.insert(peer, exchange);
    }

    /// Pulls from `peer` in turn, because its digests differed from this node's.
    pub(crate) fn reciprocate(
        &mut self,
        cx: &mut Context,
        own: &OwnRecord,
        fetches: &mut Fetches,
        peer: NodeId,
    ) {
        self.start(cx, own, fetches, peer, Cause::Reciprocal);
    }

    pub(crate) fn on_page(
        &mut self,
        cx: &mut Context,
        own: &mut OwnRecord,
        fetches: &mut Fetches,
        from: NodeId,
        Page { token, statuses, next }: Page,
    ) {
        let expected = self.open.get(&from).is_some_and(|exchange| {
            exchange.token == Some(token) && (next.is_none() || next > exchange.start)
        });
        if !expected || statuses.len() > PAGE {
            return;
        }
        let mut missing = VecDeque::new();
        for status in statuses {
            if admits(cx, own, &status) {
                missing.push_back(status);
            } else {
                warn_of_other_run(cx, from, status.id, status.version);
                apply_report(cx, own, &status, &[]);
            }
        }
        if !missing.is_empty() {
            // Gossip has missed something and may have missed more, so the next periodic exchange
            // is brought forward.
            let soon = cx.now + cx.config.sync_interval / 4;
            self.next_periodic = self.next_periodic.min(soon);
        }
        if let Some(exchange) = self.open.get_mut(&from) {
            let progressed = cx.now;
            *exchange = Exchange { token: None, start: next, missing, progressed, ..*exchange };
        }
        self.step(cx, own, fetches, from);
    }

    pub(crate) fn run(&mut self, cx: &mut Context, own: &OwnRecord, fetches: &mut Fetches) {
        let (now, give_up_after) = (cx.now, cx.config.retry_after() * ATTEMPTS);
        let open = &mut self.open;
        open.retain(|_, exchange| now < exchange.due || now < exchange.progressed + give_up_after);
        let due: Vec<_> = open.iter().filter(|(_, e)| e.due <= now).map(|(id, _)| *id).collect();
        for peer in due {
            self.step(cx, own, fetches, peer);
        }
        if self.next_periodic <= now {
            let wait = cx.config.sync_interval.mul_f64(cx.rng.random_range(0.75..1.25));
            self.next_periodic = now + wait;
            if !cx.left {
                self.run_periodic(cx, own, fetches);
            }
        }
    }

    fn run_periodic(&mut self, cx: &mut Context, own: &OwnRecord, fetches: &mut Fetches) {
        for peer in cx.next_peers(1) {
            self.start(cx, own, fetches, peer, Cause::Periodic);
        }
        // A dead member may only be cut off, so one is told of its death. If it hears that, it
        // refutes it, and the two sides of the partition meet again.
        if let Some(dead) = cx.table.dead_from(NodeId::from_bytes(cx.rng.random())) {
            cx.send(dead, &[], SendOptions::PLAIN);
        }
    }
}

fn ask_for_page(cx: &mut Context, peer: NodeId, cause: Cause, token: u32, start: NodeId) {
    let first = start == FIRST_ID;
    let mut items = Vec::new();
    if first && cause == Cause::Requested {
        items.push(Item::record(cx.table.local(), true));
    }
    let buckets = (cx.live_count() / MEMBERS_PER_BUCKET).next_power_of_two().min(LEAVES);
    let (mutual, digests) = (first && cause != Cause::Reciprocal, cx.table.digests(buckets));
    items.push(Item::Compare { token, start, mutual, digests });
    cx.send(peer, &items, SendOptions::PLAIN);
}

/// Answers a peer's digests with one page of the members in the buckets that differ, from `start`
/// on. Also returns whether any bucket differs.
pub(crate) fn on_compare(
    cx: &Context,
    token: u32,
    start: NodeId,
    theirs: &[u64],
) -> Option<(Item, bool)> {
    if !theirs.len().is_power_of_two() || theirs.len() > LEAVES {
        return None;
    }
    let ours = cx.table.digests(theirs.len());
    let width = LEAVES / theirs.len();
    let mut listed = (0..ours.len()).filter(|&n| ours[n] != theirs[n]).flat_map(|bucket| {
        let mut lowest = [0; 32];
        lowest[0] = (bucket * width) as u8;
        cx.table
            .starting_at(start.max(NodeId::from_bytes(lowest)))
            .take_while(move |member| usize::from(member.id().as_bytes()[0]) / width == bucket)
    });
    let statuses = listed.by_ref().take(PAGE).map(Status::of).collect();
    let next = listed.next().map(|member| member.id());
    Some((Item::Page { token, statuses, next }, ours != theirs))
}

//! Deals this node's own events to the members of one group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use mesh_event::internal::Item;
use mesh_wire::NodeId;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};

use super::GroupKey;
use super::protocol::{Deal, MAX_BYTES, MAX_ITEMS, Taken};
use crate::handle::Shared;
use crate::mailbox::Reader;
use crate::subscription::Listening;
use crate::table::{Listener, Reading};
use crate::{Cursor, Event, Gap, GapCause, Start};

/// The most groups that a node deals to, and the most whose place it keeps.
const MAX_GROUPS: usize = 16_384;
/// The items, and their weight, taken from the mailbox and not yet dealt.
const MAX_PENDING: (usize, usize) = (4 * MAX_ITEMS, 4 * MAX_BYTES);
/// How long a node whose members took nothing is passed over while others do take.
const REST: Duration = Duration::from_millis(500);
/// After this long with nothing to deal, the members are told the floor.
const QUIET: Duration = Duration::from_millis(100);

/// How many members each node has.
type Seats = BTreeMap<NodeId, usize>;

#[derive(Default)]
pub(super) struct Dealers {
    running: HashMap<GroupKey, watch::Sender<Seats>>,
    /// The floor of each group, which outlives its members. Its dealer holds the lock.
    floors: HashMap<GroupKey, Arc<Mutex<u64>>>,
}

impl Dealers {
    pub(super) fn close(&mut self) {
        self.running.clear();
    }
}

impl Shared {
    /// Waits until the dealers have been given what is stored so far. Call it before the table closes.
    pub(crate) async fn feed_dealers(self: &Arc<Self>) {
        let is_dealer = |listener: &&Arc<Listener>| matches!(listener.reading, Reading::OwnEvents);
        let ids: Vec<_> = self
            .local
            .table
            .read()
            .listeners_after(0)
            .filter(is_dealer)
            .map(|listener| listener.id)
            .collect();
        let _ = timeout(self.links.config().drain_timeout, self.await_own_queued(&ids)).await;
    }

    /// Gives members on other nodes the time to take what is left, once the table has closed.
    pub(crate) async fn drain_dealers(&self) {
        let floors: Vec<_> = {
            let Dealers { running, floors } = &*self.groups.dealers.lock();
            let shared = running
                .iter()
                .filter(|(_, seats)| seats.borrow().keys().any(|node| *node != self.id));
            shared.filter_map(|(key, _)| floors.get(key).cloned()).collect()
        };
        let _ = timeout(
            self.links.config().drain_timeout,
            join_all(floors.iter().map(|floor| floor.lock())),
        )
        .await;
    }

    /// A member that wants what is stamped after `since` has come or gone.
    pub(crate) fn set_seat(
        self: &Arc<Self>,
        key: &GroupKey,
        node: NodeId,
        since: u64,
        present: bool,
    ) {
        let Dealers { running, floors } = &mut *self.groups.dealers.lock();
        if let Some(seats) = running.get(key) {
            seats.send_modify(|seats| {
                let count = seats.entry(node).or_default();
                *count = if present { *count + 1 } else { count.saturating_sub(1) };
                seats.retain(|_, count| *count > 0);
            });
            if seats.borrow().is_empty() {
                running.remove(key);
            }
        } else if present && running.len() >= MAX_GROUPS {
            tracing::error!(
                "a group on {} gets no events: this node is at its limit of {MAX_GROUPS} groups",
                key.pattern
            );
        } else if present {
            if floors.len() >= 2 * MAX_GROUPS {
                floors.retain(|key, _| running.contains_key(key));
            }
            let floor = floors.entry(key.clone()).or_default().clone();
            let (sender, seats) = watch::channel(Seats::from([(node, 1)]));
            running.insert(key.clone(), sender);
            self.spawn(Dealer::new(self, key, since, &floor, seats).run(floor));
        }
    }
}

/// How one node has been taking.
struct Taker {
    deals: usize,
    /// The items in its next deal.
    appetite: usize,
    /// When it last took nothing.
    refused: Option<Instant>,
    turn: u64,
}

struct Dealer {
    shared: Arc<Shared>,
    key: GroupKey,
    seats: watch::Receiver<Seats>,
    reader: Reader,
    listening: Listening,
    pending: VecDeque<Item>,
    pending_bytes: usize,
    /// The stored events that are pending or out, and the last that was read.
    unsettled: BTreeSet<u64>,
    read: u64,
    takers: HashMap<NodeId, Taker>,
    turns: u64,
}

fn weight(item: &Item) -> usize {
    item.as_ref().map_or(0, Event::weight)
}

fn stored_sequence(item: &Item) -> Option<u64> {
    item.as_ref().ok().filter(|event| event.offset.is_some()).map(|event| event.sequence)
}

fn listen(
    shared: &Arc<Shared>,
    key: &GroupKey,
    reader: &Reader,
    since: u64,
    floor: u64,
) -> Listening {
    let mut start = Cursor { origin: Some(shared.id), ..Cursor::after(since) };
    start.positions.extend(shared.own_log().map(|log| (log, floor)));
    let listening = Listening::new(
        shared,
        vec![key.pattern.clone()],
        &reader.mailbox,
        Reading::OwnEvents,
        Start::Cursor(start),
    );
    shared.read_own_log();
    listening
}

impl Dealer {
    /// It listens from this moment, so that no event passes between the advert and the task.
    fn new(
        shared: &Arc<Shared>,
        key: &GroupKey,
        since: u64,
        floor: &Mutex<u64>,
        seats: watch::Receiver<Seats>,
    ) -> Self {
        let reader = shared.open_mailbox();
        let listening =
            listen(shared, key, &reader, since, floor.try_lock().map_or(0, |floor| *floor));
        let (pending, unsettled, takers) = Default::default();
        let (shared, key) = (shared.clone(), key.clone());
        Self {
            shared,
            key,
            seats,
            reader,
            listening,
            pending,
            pending_bytes: 0,
            unsettled,
            read: 0,
            takers,
            turns: 0,
        }
    }

    fn floor(&self) -> u64 {
        self.unsettled.first().map_or(self.read, |first| first - 1)
    }

    fn deal(
        &self,
        node: NodeId,
        items: Vec<Item>,
    ) -> impl Future<Output = (NodeId, Vec<Item>, Option<Taken>)> + use<> {
        let epoch =
            self.shared.durable.storage.as_ref().map_or(0, |storage| storage.own.source().epoch);
        let (shared, deal) =
            (self.shared.clone(), Deal { key: self.key.clone(), epoch, floor: self.floor() });
        async move {
            let taken = shared.deal(node, deal, &items).await;
            (node, items, taken)
        }
    }

    async fn run(mut self, floor: Arc<Mutex<u64>>) {
        let mut floor = floor.lock().await;
        self.read = *floor;
        if self.read == 0 {
            self.read = self.floor_before_restart().await;
            if self.read > 0 {
                // The group is older than the member whose start was taken. A start of 0 would hide what retention took.
                self.listening = listen(&self.shared, &self.key, &self.reader, 1, self.read);
            }
        }
        let (mut out, mut told) = (FuturesUnordered::new(), self.read);
        let (mut open, mut reading) = (true, true);
        // Deals that are out when the last member goes are waited for, since they move the floor.
        while open || !out.is_empty() {
            while open && let Some((node, items)) = self.next_deal() {
                out.push(self.deal(node, items));
            }
            let room = open && reading && self.has_room();
            tokio::select! {
                Some((node, items, taken)) = out.next() => self.settle(node, items, taken),
                item = poll_fn(|cx| self.reader.poll_next(cx)), if room => match item {
                    Some(item) => self.take_in(item),
                    None => reading = false,
                },
                changed = self.seats.changed(), if open => {
                    open = changed.is_ok();
                    let seats = self.seats.borrow();
                    self.takers.retain(|node, taker| taker.deals > 0 || seats.contains_key(node));
                }
                () = sleep(QUIET), if open && (told < *floor || !self.pending.is_empty()) => {
                    if std::mem::replace(&mut told, *floor) < *floor {
                        out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                    }
                }
            }
            *floor = self.floor();
            if open && !reading && self.pending.is_empty() && out.is_empty() {
                // This node is leaving, and its members keep its place.
                out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                open = false;
            }
        }
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.seats.borrow().keys().copied().collect()
    }

    /// Asks the members, if this node stored events for them in an earlier run.
    async fn floor_before_restart(&mut self) -> u64 {
        if self.shared.durable.stored_before_start == 0 {
            return 0;
        }
        // By then all members' adverts are here.
        let _ = self.shared.ready.subscribe().wait_for(|ready| *ready).await;
        let answers =
            join_all(self.nodes().into_iter().map(|node| self.deal(node, Vec::new()))).await;
        let floor = answers.into_iter().filter_map(|(.., taken)| Some(taken?.floor)).max();
        floor.unwrap_or(0).min(self.shared.own_tail())
    }

    fn has_room(&self) -> bool {
        self.pending.len() < MAX_PENDING.0 && self.pending_bytes < MAX_PENDING.1
    }

    /// Takes `first`, and what is waiting behind it.
    fn take_in(&mut self, first: Item) {
        let mut next = Some(first);
        while let Some(item) = next {
            let sequence = stored_sequence(&item);
            let is_current =
                item.as_ref().is_ok_and(|event| event.lane == self.listening.listener.id);
            if sequence.is_none_or(|sequence| is_current && sequence > self.read) {
                self.read = sequence.unwrap_or(self.read);
                self.unsettled.extend(sequence);
                self.pending_bytes += weight(&item);
                self.pending.push_back(item);
            }
            let room = self.has_room();
            next = room
                .then(|| poll_fn(|cx| self.reader.poll_next(cx)).now_or_never())
                .flatten()
                .flatten();
        }
    }

    /// The items for the node whose turn it is, if one has a member that is not being dealt to.
    fn next_deal(&mut self) -> Option<(NodeId, Vec<Item>)> {
        let (access, seats) = (&self.shared.access, self.seats.borrow());
        let may_have = |node: &NodeId, item: &Item| {
            item.as_ref().map_or(true, |event| {
                access.node_may(node, mesh_auth::Action::Subscribe, event.wire())
            })
        };
        let is_for_nobody =
            |item: &mut Item| !seats.is_empty() && !seats.keys().any(|node| may_have(node, item));
        while let Some(item) = self.pending.pop_front_if(is_for_nobody) {
            self.pending_bytes -= weight(&item);
            stored_sequence(&item).map(|sequence| self.unsettled.remove(&sequence));
        }
        let first = self.pending.front()?;
        for node in seats.keys() {
            self.takers.entry(*node).or_insert(Taker {
                deals: 0,
                appetite: 16,
                refused: None,
                turn: 0,
            });
        }
        let rests = |taker: &Taker| taker.refused.is_some_and(|at| at.elapsed() < REST);
        let all_rest = seats.keys().all(|node| rests(&self.takers[node]));
        let is_free = |node: &NodeId, taker: &Taker| {
            // A refusal that came at once must not be followed by another deal at once.
            let rested = taker
                .refused
                .is_none_or(|at| at.elapsed() >= if all_rest { QUIET / 2 } else { REST });
            rested
                && may_have(node, first)
                && seats.get(node).is_some_and(|members| taker.deals < *members)
        };
        let free = self.takers.iter_mut().filter(|(node, taker)| is_free(node, taker));
        let (node, taker) = free.min_by_key(|(node, taker)| (taker.turn, **node))?;
        // A node's turn comes round as often as it has members.
        self.turns = self.turns.max(taker.turn);
        (taker.turn, taker.deals) = (self.turns + (1 << 20) / seats[node] as u64, taker.deals + 1);

        let share = self.pending.len().div_ceil(seats.values().sum()).min(taker.appetite);
        let (mut items, mut bytes) = (Vec::new(), 0);
        while items.len() < share
            && bytes < MAX_BYTES
            && let Some(item) = self.pending.pop_front_if(|item| may_have(node, item))
        {
            bytes += weight(&item);
            items.push(item);
        }
        self.pending_bytes -= bytes;
        Some((*node, items))
    }

    fn settle(&mut self, node: NodeId, mut items: Vec<Item>, taken: Option<Taken>) {
        let (dealt, count) = (items.len(), taken.map_or(0, |taken| taken.count.min(items.len())));
        if let Some(taker) = self.takers.get_mut(&node).filter(|_| dealt > 0) {
            let appetite = if count == dealt { taker.appetite.max(2 * count) } else { count + 1 };
            (taker.deals, taker.appetite) = (taker.deals - 1, appetite.min(MAX_ITEMS));
            taker.refused = (count == 0).then(Instant::now);
        }
        items
            .drain(..count)
            .filter_map(|item| stored_sequence(&item))
            .for_each(|sequence| _ = self.unsettled.remove(&sequence));
        if taken.is_none() {
            // Stored events are dealt again. The others are promised at most once.
            let before = items.len();
            items.retain(|item| item.as_ref().map_or(true, |event| event.offset.is_some()));
            let missed = Some((before - items.len()) as u64).filter(|missed| *missed > 0);
            items.extend(
                missed.map(|_| {
                    Err(Gap { cause: GapCause::Link, origin: Some(self.shared.id), missed })
                }),
            );
        }
        self.pending_bytes += items.iter().map(weight).sum::<usize>();
        items.into_iter().rev().for_each(|item| self.pending.push_front(item));
    }
}

//! Deals this node's own events to the members of one group.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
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
use super::floors::{Floors, Progress, place_of, raise};
use super::protocol::{Deal, MAX_BYTES, MAX_ITEMS, Taken};
use crate::directory::Advert;
use crate::handle::Shared;
use crate::mailbox::{Mailbox, Reader};
use crate::subscription::Advertised;
use crate::subscription::Listening;
use crate::table::{Listener, Reading};
use crate::{Cursor, Event, Gap, GapCause, Start};

/// The most groups that a node deals to, and the most whose place it keeps.
const MAX_GROUPS: usize = 16_384;
const MAX_OF_TENANT: usize = 1024;
/// What the events that wait for all groups may weigh. Each group has an equal part, in three: the
/// halves of its mailbox, and what is pending.
const BUDGET: usize = 768 << 20;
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
    floors: HashMap<GroupKey, Arc<Mutex<Floors>>>,
    refused: u64,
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
            let Dealers { running, floors, .. } = &*self.groups.dealers.lock();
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
        let Dealers { running, floors, refused } = &mut *self.groups.dealers.lock();
        let is_gateway = self.access.identity.claims().is_gateway();
        let share_among = |groups: usize| {
            // A gateway runs a second dealer for what it brings in.
            let dealers = groups.max(1) * if is_gateway { 2 } else { 1 };
            self.groups.share.store(BUDGET / 3 / dealers, Relaxed);
        };
        if let Some(seats) = running.get(key) {
            seats.send_modify(|seats| {
                let count = seats.entry(node).or_default();
                *count = if present { *count + 1 } else { count.saturating_sub(1) };
                seats.retain(|_, count| *count > 0);
            });
            if seats.borrow().is_empty() {
                running.remove(key);
                share_among(running.len());
            }
        } else if present
            && (running.len() >= MAX_GROUPS
                || key.tenant.is_some()
                    && running.keys().filter(|other| other.tenant == key.tenant).count()
                        >= MAX_OF_TENANT)
        {
            *refused += 1;
            if refused.is_power_of_two() {
                tracing::error!(
                    "a group on {} gets no events (refusal {refused}): this node is at its limit of {MAX_GROUPS} groups, or {MAX_OF_TENANT} of one tenant",
                    key.pattern
                );
            }
        } else if present {
            if floors.len() >= 2 * MAX_GROUPS {
                floors.retain(|key, _| running.contains_key(key));
            }
            let floor = floors.entry(key.clone()).or_default().clone();
            let (sender, seats) = watch::channel(Seats::from([(node, 1)]));
            running.insert(key.clone(), sender);
            share_among(running.len());
            if is_gateway {
                self.spawn(deal_what_is_brought(self.clone(), key.clone(), since, seats.clone()));
            }
            let known = floor.try_lock().map(|floors| floors.clone()).unwrap_or_default();
            self.spawn(Dealer::new(self, key, Reading::OwnEvents, since, known, seats).run(floor));
        }
    }
}

/// Deals the stored events of other realms whenever this is the gateway with the lowest id. It reads
/// them as any subscriber would, from whichever gateway has them.
async fn deal_what_is_brought(
    shared: Arc<Shared>,
    key: GroupKey,
    since: u64,
    mut seats: watch::Receiver<Seats>,
) {
    let mut routes = shared.crossings.routes.subscribe();
    let leads = |routes: &BTreeMap<crate::crossing::Advertised, usize>| {
        routes.keys().next().is_some_and(|(node, ..)| *node == shared.id)
    };
    let (mut ended, _) = (seats.clone(), shared.know_routes().await);
    let lead = async {
        while routes.wait_for(leads).await.is_ok() {
            let Ok(_advertised) =
                Advertised::new(&shared, Advert::subscription(key.pattern.clone()))
            else {
                return;
            };
            seats.mark_unchanged();
            let dealer =
                Dealer::new(&shared, &key, Reading::Brought, since, Floors::new(), seats.clone());
            tokio::select! {
                () = dealer.run(Arc::default()) => return,
                _ = async { routes.wait_for(|routes| !leads(routes)).await.is_ok() } => {}
            }
        }
    };
    tokio::select! {
        () = lead => {}
        // A dealer that is running has a moment to finish its deals.
        () = async { while ended.changed().await.is_ok() {} sleep(REST).await } => {}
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
    progress: Progress,
    takers: HashMap<NodeId, Taker>,
    turns: u64,
}

fn weight(item: &Item) -> usize {
    item.as_ref().map_or(0, Event::weight)
}

fn listen(
    shared: &Arc<Shared>,
    key: &GroupKey,
    reader: &Reader,
    reading: Reading,
    since: u64,
    positions: Floors,
) -> Listening {
    let origin = matches!(reading, Reading::OwnEvents).then_some(shared.id);
    let start = Start::Cursor(Cursor { since, origin, positions });
    let listening =
        Listening::new(shared, vec![key.pattern.clone()], &reader.mailbox, reading, start);
    match origin {
        Some(_) => shared.read_own_log(),
        None => listening.find_history(),
    }
    listening
}

impl Dealer {
    /// It listens from this moment, so that no event passes between the advert and the task.
    fn new(
        shared: &Arc<Shared>,
        key: &GroupKey,
        reading: Reading,
        since: u64,
        floors: Floors,
        seats: watch::Receiver<Seats>,
    ) -> Self {
        let share = Some(shared.groups.share.clone());
        let reader = Mailbox::open(&shared.config, shared.dropped.clone(), share);
        let listening = listen(shared, key, &reader, reading, since, floors);
        let (pending, progress, takers) = Default::default();
        let (shared, key) = (shared.clone(), key.clone());
        Self {
            shared,
            key,
            seats,
            reader,
            listening,
            pending,
            pending_bytes: 0,
            progress,
            takers,
            turns: 0,
        }
    }

    fn deals_brought(&self) -> bool {
        matches!(self.listening.listener.reading, Reading::Brought)
    }

    fn deal(
        &self,
        node: NodeId,
        items: Vec<Item>,
    ) -> impl Future<Output = (NodeId, Vec<Item>, Option<Taken>)> + use<> {
        let deal = Deal {
            key: self.key.clone(),
            brought: self.deals_brought(),
            floors: self.progress.floors(&items),
        };
        let shared = self.shared.clone();
        async move {
            let taken = shared.deal(node, deal, &items).await;
            (node, items, taken)
        }
    }

    async fn run(mut self, floors: Arc<Mutex<Floors>>) {
        let mut floors = floors.lock().await;
        self.progress.read = floors.clone();
        if floors.is_empty() {
            self.progress.read = self.floors_of_members().await;
            if !self.progress.read.is_empty() {
                // The group is older than the member whose start was taken. A start of 0 would hide what retention took.
                let Listener { reading, start, .. } = &*self.listening.listener;
                let since = if self.deals_brought() { start.since } else { 1 };
                self.listening = listen(
                    &self.shared,
                    &self.key,
                    &self.reader,
                    reading.clone(),
                    since,
                    self.progress.read.clone(),
                );
            }
        }
        let mut out = FuturesUnordered::new();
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
                () = sleep(QUIET), if open && (self.progress.moved || !self.pending.is_empty()) => {
                    if std::mem::take(&mut self.progress.moved) {
                        out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                    }
                }
            }

            if open && !reading && self.pending.is_empty() && out.is_empty() {
                // This node is leaving, and its members keep its place.
                out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                open = false;
            }
        }
        *floors = self.progress.floors(&[]);
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.seats.borrow().keys().copied().collect()
    }

    /// Asks the members, if an earlier run of this node or another gateway may have dealt to them.
    async fn floors_of_members(&mut self) -> Floors {
        let mut floors = Floors::new();
        let give_up = Instant::now() + self.shared.config.storage.patience;
        while self.shared.durable.stored_before_start > 0 || self.deals_brought() {
            // By then all members' adverts are here.
            let _ = self.shared.ready.subscribe().wait_for(|ready| *ready).await;
            let answers =
                join_all(self.nodes().into_iter().map(|node| self.deal(node, Vec::new()))).await;
            let silent = answers.iter().any(|(.., taken)| taken.is_none());
            answers
                .into_iter()
                .filter_map(|(.., taken)| taken)
                .for_each(|taken| raise(&mut floors, taken.floors));
            // To take silence for "no floor" would skip what was stored before the members' start.
            if !silent
                || !floors.is_empty()
                || self.seats.has_changed().is_err()
                || Instant::now() >= give_up
            {
                break;
            }
            sleep(QUIET).await;
        }
        if !self.deals_brought() {
            floors.retain(|log, _| Some(*log) == self.shared.own_log());
            floors.values_mut().for_each(|floor| *floor = self.shared.own_tail().min(*floor));
        }
        floors.retain(|_, floor| *floor > 0);
        floors
    }

    fn has_room(&self) -> bool {
        let most = MAX_PENDING.1.min(self.shared.groups.share.load(Relaxed));
        self.pending.len() < MAX_PENDING.0 && self.pending_bytes < most
    }

    /// Takes `first`, and what is waiting behind it.
    fn take_in(&mut self, first: Item) {
        let mut next = Some(first);
        while let Some(item) = next {
            let is_current =
                item.as_ref().is_ok_and(|event| event.lane == self.listening.listener.id);
            if place_of(&item).is_none_or(|place| is_current && self.progress.take_in(place)) {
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
            self.progress.settle(&item);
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
        let (dealt, count) =
            (items.len(), taken.as_ref().map_or(0, |taken| taken.count.min(items.len())));
        if let Some(taker) = self.takers.get_mut(&node).filter(|_| dealt > 0) {
            let appetite = if count == dealt { taker.appetite.max(2 * count) } else { count + 1 };
            (taker.deals, taker.appetite) = (taker.deals - 1, appetite.min(MAX_ITEMS));
            taker.refused = (count == 0).then(Instant::now);
        }
        items.drain(..count).for_each(|item| self.progress.settle(&item));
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

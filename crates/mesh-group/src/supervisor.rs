//! Starts a dealer for each group that has members, and feeds it from this node's routing table.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use foldhash::HashMap;
use futures_util::future::{join, join_all};
use futures_util::stream::{self, BoxStream};
use mesh_wire::NodeId;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::Groups;
use crate::dealer::{Dealer, Seats, Supply};
use crate::progress::{Floors, Progress, Span};
use crate::protocol::Dealt;
use crate::{GroupKey, SeatTerms};
use mesh_event::{Cursor, Start};
use mesh_realm::Advert;
use mesh_router::ListenerGuard;
use mesh_router::MailboxReceiver;
use mesh_router::{Listener, ListenerKind};

/// The most groups that a node deals to, and the most of one tenant.
const MAX_GROUPS: usize = 16_384;
const MAX_OF_TENANT: usize = 1024;
/// What the events that wait for all groups may weigh. Each group has an equal part, in three: the
/// halves of its mailbox, and what is pending.
const BUDGET: usize = 768 << 20;

/// A dealer holds its lock while it runs, so that its successor waits for the deals that are out.
#[derive(Default)]
struct Turns {
    own: Mutex<()>,
    brought: Mutex<()>,
}

#[derive(Default)]
pub(crate) struct Dealers {
    running: HashMap<GroupKey, watch::Sender<Seats>>,
    turns: HashMap<GroupKey, Arc<Turns>>,
    refused: u64,
}

impl Dealers {
    pub(crate) fn close(&mut self) {
        self.running.clear();
    }

    pub(crate) fn seats_of(&self, key: &GroupKey) -> Option<watch::Receiver<Seats>> {
        self.running.get(key).map(watch::Sender::subscribe)
    }

    pub(crate) fn has_members_at(&self, key: &GroupKey, node: &NodeId) -> bool {
        self.running.get(key).is_some_and(|seats| seats.borrow().contains_key(node))
    }

    /// Whether there is room for one more group. A refusal is logged.
    fn admits(&mut self, key: &GroupKey) -> bool {
        let of_tenant = || self.running.keys().filter(|other| other.tenant == key.tenant).count();
        if self.running.len() < MAX_GROUPS && (key.tenant.is_none() || of_tenant() < MAX_OF_TENANT)
        {
            return true;
        }
        self.refused += 1;
        if self.refused.is_power_of_two() {
            tracing::error!(
                "a group on {} gets no events (refusal {}): this node is at its limit of {MAX_GROUPS} groups, or {MAX_OF_TENANT} of one tenant",
                key.pattern,
                self.refused
            );
        }
        false
    }
}

impl Groups {
    /// Waits until the dealers have been given what is stored so far. Call it before the table closes.
    pub async fn catch_up(self: &Arc<Self>) {
        let is_dealer =
            |listener: &&Arc<Listener>| matches!(listener.kind, ListenerKind::OwnEvents);
        let ids: Vec<_> = self
            .router
            .table()
            .all_listeners()
            .filter(is_dealer)
            .map(|listener| listener.id)
            .collect();
        let _ =
            timeout(self.context.links().config().drain_timeout, self.store.await_own_queued(&ids))
                .await;
    }

    /// Gives members on other nodes the time to take what is left, once the table has closed. Then
    /// tells the backups what this node's members have taken.
    pub async fn drain(&self) {
        let turns: Vec<_> = {
            let Dealers { running, turns, .. } = &*self.dealers.lock();
            let remote = running
                .iter()
                .filter(|(_, seats)| seats.borrow().keys().any(|node| *node != self.id));
            remote.filter_map(|(key, _)| turns.get(key).cloned()).collect()
        };
        let drained = join_all(turns.iter().map(|turns| turns.own.lock()));
        let _ = timeout(self.context.links().config().drain_timeout, drained).await;
        self.finish_backups().await;
    }

    /// A member has come to `node`, or has gone.
    pub(crate) fn set_seat(
        self: &Arc<Self>,
        key: &GroupKey,
        node: NodeId,
        terms: SeatTerms,
        present: bool,
    ) {
        let dealers = &mut *self.dealers.lock();
        let is_new = !dealers.running.contains_key(key);
        if is_new && !(present && dealers.admits(key)) {
            return;
        }
        let seats = dealers.running.entry(key.clone()).or_default();
        seats.send_modify(|seats| {
            let members = seats.entry(node).or_default();
            if present {
                (members.count, members.keeps_progress) = (members.count + 1, terms.keeps_progress);
            } else {
                members.count = members.count.saturating_sub(1);
            }
            seats.retain(|_, members| members.count > 0);
        });
        let seats = seats.subscribe();
        if seats.borrow().is_empty() {
            dealers.running.remove(key);
        }
        // A gateway runs a second dealer for what it brings in.
        let is_gateway = self.context.identity().claims().is_gateway();
        let count = dealers.running.len().max(1) * if is_gateway { 2 } else { 1 };
        self.share.store(BUDGET / 3 / count, Relaxed);
        if !present {
            return;
        }

        let progress = self.progress.of(key);
        if !terms.has_positions {
            progress.update(|progress| progress.offer_start(terms.start()));
        }
        if !is_new {
            return;
        }
        if dealers.turns.len() >= 2 * MAX_GROUPS {
            dealers.turns.retain(|_, turns| Arc::strong_count(turns) > 1);
        }
        let turns = dealers.turns.entry(key.clone()).or_default().clone();
        if is_gateway {
            let (groups, key) = (self.clone(), key.clone());
            self.context.spawn(deal_brought(
                groups,
                key,
                terms.since,
                seats.clone(),
                turns.clone(),
            ));
        }
        // A clock that has not reached the group's start cannot tell older events from newer ones.
        let is_behind = terms.is_moment && self.clock.now() <= terms.since;
        let tail = is_behind.then(|| self.store.own_tail());
        let dealer = Dealer::new(self, key, Supply::Own, seats);
        // It listens from this moment, so that no event passes between the advert and the task.
        let tap = Tap::open(self, key, ListenerKind::OwnEvents, terms.since, &progress.read());
        self.context.spawn(deal_own(self.clone(), dealer, tap, turns, tail));
    }
}

/// Deals the events that are published through this node. `tail` is where its log ended when it heard of
/// the first member, if a new group must begin there and not at its time.
async fn deal_own(
    groups: Arc<Groups>,
    dealer: Dealer,
    tap: Tap,
    turns: Arc<Turns>,
    tail: Option<u64>,
) {
    let _turn = turns.own.lock().await;
    let mut known = dealer.progress.read().clone();
    if let Some(log) = groups.store.own_log() {
        // Others may know more: of an earlier start of the group, of an earlier run, or of a time when
        // they took this node for dead. A new node that has not joined yet has nobody to ask.
        let is_known = groups.context.is_ready() || groups.store.has_earlier_events();
        let may_be_behind = is_known && known.floor(log) < groups.store.own_tail();
        if may_be_behind || known.start().is_none() {
            dealer.learn_progress().await;
            known = dealer.progress.read().clone();
        }
        if let Some(through) = tail
            && !known.has_place_in(log)
            && known.start().is_none_or(|start| start.is_moment() && start.since == tap.since)
        {
            let passed = Span { log, after: 0, through };
            dealer.progress.update(|progress| progress.add(passed));
            known.add(passed);
        }
        known.cut_at(log, groups.store.own_tail());
    }
    dealer.run(tap.into_supply(&groups, known), &CancellationToken::new()).await;
}

/// Deals the stored events of other realms whenever this is the gateway with the lowest id. It reads
/// them as any subscriber would, from whichever gateway has them.
async fn deal_brought(
    groups: Arc<Groups>,
    key: GroupKey,
    since: u64,
    seats: watch::Receiver<Seats>,
    turns: Arc<Turns>,
) {
    let mut routes = groups.context.gateways().watch();
    let leads = |routes: &mesh_realm::Routes| {
        routes.iter().next().is_some_and(|route| route.node == groups.id)
    };
    let (_turn, _) = join(turns.brought.lock(), groups.context.watch_routes()).await;
    let mut ended = seats.clone();
    loop {
        tokio::select! {
            biased;
            () = async { while ended.changed().await.is_ok() {} } => return,
            _ = async { routes.wait_for(leads).await.is_ok() } => {}
        }
        let Ok(_advertised) = groups.context.advertise(Advert::subscription(key.pattern.clone()))
        else {
            return;
        };
        let dealer = Dealer::new(&groups, &key, Supply::Brought, seats.clone());
        dealer.learn_progress().await;
        let known = dealer.progress.read().clone();
        let tap = Tap::open(&groups, &key, ListenerKind::Imported, since, &known);
        let stop = CancellationToken::new();
        let mut dealing = std::pin::pin!(dealer.run(tap.into_supply(&groups, known), &stop));
        tokio::select! {
            _ = &mut dealing => return,
            _ = async { routes.wait_for(|routes| !leads(routes)).await.is_ok() } => stop.cancel(),
        }
        dealing.await;
    }
}

/// A dealer's listener in the routing table.
struct Tap {
    reader: MailboxReceiver,
    listening: ListenerGuard,
    /// Stands in for the group's start, if that is not known.
    since: u64,
}

impl Tap {
    fn open(
        groups: &Arc<Groups>,
        key: &GroupKey,
        reading: ListenerKind,
        since: u64,
        known: &Progress,
    ) -> Self {
        let reader = groups.router.open_limited_mailbox(groups.share.clone());
        let start = start_of(groups, &reading, known, since);
        let listening = listen(groups, vec![key.pattern.clone()], &reader, reading, start);
        Self { reader, listening, since }
    }

    /// The items that the group has not taken, according to `known`.
    fn into_supply(mut self, groups: &Arc<Groups>, known: Progress) -> BoxStream<'static, Dealt> {
        let Listener { patterns, kind: reading, start, .. } = &*self.listening.listener().clone();
        let wanted = start_of(groups, reading, &known, self.since);
        if wanted != *start {
            self.listening =
                listen(groups, patterns.clone(), &self.reader, reading.clone(), wanted);
        }
        let mut read = Floors::new();
        Box::pin(stream::poll_fn(move |cx| {
            while let Some(item) = ready!(self.reader.poll_next(cx)) {
                let Some(event) = item.as_ref().ok().filter(|event| event.offset.is_some()) else {
                    return Poll::Ready(Some(Dealt { item, span: None }));
                };
                // An event of another lane was queued for the listener that was replaced above.
                if event.subscription_id != self.listening.listener().id {
                    continue;
                }
                // Taking an event also settles those since the last one that the group wanted.
                let (log, through) = (event.log(), event.sequence);
                let last = read.entry(log).or_default();
                if through > *last && !known.covers(log, through, through) {
                    let span = Span { log, after: std::mem::replace(last, through), through };
                    return Poll::Ready(Some(Dealt { item, span: Some(span) }));
                }
            }
            Poll::Ready(None)
        }))
    }
}

/// Where a listener begins. `since` stands in for the group's start, if that is not known.
fn start_of(groups: &Groups, reading: &ListenerKind, known: &Progress, since: u64) -> Cursor {
    let cursor = known.cursor(since);
    if !matches!(reading, ListenerKind::OwnEvents) {
        return cursor;
    }
    let mut own = Cursor::after(cursor.since).with_origin(Some(groups.id));
    if let Some(log) = groups.store.own_log().filter(|log| known.has_place_in(*log)) {
        own.raise(log, cursor.position(log).min(groups.store.own_tail()));
        // The place replaces the time. A time of 0 would hide what retention has taken.
        own.since = 1;
    }
    own
}

fn listen(
    groups: &Arc<Groups>,
    patterns: Vec<mesh_wire::Pattern>,
    reader: &MailboxReceiver,
    reading: ListenerKind,
    start: Cursor,
) -> ListenerGuard {
    let is_own = start.origin.is_some();
    let listening = groups.store.listen(
        Listener::new(patterns, reader.mailbox().clone(), reading),
        Start::Cursor(start),
        None,
    );
    match is_own {
        true => groups.store.read_own_log(),
        false => groups.store.replay(&listening),
    }
    listening
}

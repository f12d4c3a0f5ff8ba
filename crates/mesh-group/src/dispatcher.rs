//! Deals one supply of events to the members of one group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{join, join_all};
use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use mesh_event::delivery::LogKey;
use mesh_wire::NodeId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::Groups;
use crate::progress::Span;
use crate::protocol::{Deal, Dealt, MAX_BYTES, MAX_ITEMS, Taken};
use crate::store::SharedProgress;
use crate::{GroupKey, backup};
use mesh_event::{Gap, GapCause};
use mesh_store::Unverified;

/// The items, and their weight, that are taken from the supply and not yet dealt.
const MAX_PENDING: (usize, usize) = (4 * MAX_ITEMS, 4 * MAX_BYTES);
/// How long a node whose members took nothing is passed over while others do take.
const REST: Duration = Duration::from_millis(500);
/// After this long with nothing to deal, the members are told the floors.
const QUIET: Duration = Duration::from_millis(100);
/// The most logs whose floors they are told at once.
const MAX_FLOORS: usize = 4096;

/// A group's members on one node.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Members {
    pub(crate) count: usize,
    /// See [`SeatTerms::keeps_progress`](super::SeatTerms::keeps_progress).
    pub(crate) keeps_progress: bool,
}

pub(crate) type Seats = BTreeMap<NodeId, Members>;

/// Whose events a dealer deals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Supply {
    /// This node's.
    Own,
    /// The stored ones that gateways bring in.
    Brought,
    /// Those in a log that this origin no longer serves.
    Orphan(NodeId),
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

pub(crate) struct Dealer {
    groups: Arc<Groups>,
    key: GroupKey,
    supply: Supply,
    seats: watch::Receiver<Seats>,
    pub(crate) progress: Arc<SharedProgress>,
    pending: VecDeque<Dealt>,
    pending_bytes: usize,
    /// The logs whose floors may have risen since the members were last told.
    moved: BTreeSet<LogKey>,
    takers: HashMap<NodeId, Taker>,
    turns: u64,
    /// Set if this node's log may have lost a history that nobody has told it of yet.
    unverified: Option<Unverified>,
    /// The sequences in which that history could lie. They stay untaken until a replica says that it
    /// does not, so that the next dealer deals the events if they are refilled.
    doubted: Vec<Span>,
}

impl Dealer {
    pub(crate) fn new(
        groups: &Arc<Groups>,
        key: &GroupKey,
        supply: Supply,
        seats: watch::Receiver<Seats>,
    ) -> Self {
        let (pending, moved, takers) = Default::default();
        let own = (supply == Supply::Own).then_some(&*groups.store);
        Self {
            groups: groups.clone(),
            key: key.clone(),
            supply,
            seats,
            progress: groups.progress.of(key),
            pending,
            pending_bytes: 0,
            moved,
            takers,
            turns: 0,
            unverified: own.and_then(Unverified::of),
            doubted: Vec::new(),
        }
    }

    /// Adds to the progress what the members' nodes and the backups know of it.
    pub(crate) async fn learn_progress(&self) {
        let Self { groups, key, progress, .. } = self;
        let give_up = Instant::now() + groups.store.config().patience;
        loop {
            // By then all members' adverts are here.
            let _ = timeout_at(give_up, groups.context.ready()).await;
            let seats = self.seats.borrow().clone();
            let nodes: Vec<_> = seats.keys().copied().collect();
            let members = join_all(seats.into_iter().map(|(node, it)| self.ask(node, it)));
            let (answered, ()) =
                join(members, backup::ask_backups(groups, key, progress, &nodes)).await;
            // To take silence for "nothing is taken" would repeat events, or skip some.
            if answered.iter().all(|answered| *answered)
                || answered.iter().any(|answered| *answered) && !progress.read().floors().is_empty()
                || self.seats.has_changed().is_err()
                || Instant::now() >= give_up
            {
                return;
            }
            sleep(QUIET).await;
        }
    }

    /// Returns whether the node answered.
    async fn ask(&self, node: NodeId, members: Members) -> bool {
        if members.keeps_progress {
            return backup::ask(&self.groups, node, &self.key, &self.progress).await;
        } else if matches!(self.supply, Supply::Orphan(_)) {
            return true;
        }
        let (.., taken) = self.deal(node, Vec::new()).await;
        taken.map(|taken| self.progress.update(|progress| progress.raise(taken.floors))).is_some()
    }

    /// Deals until `supply` has ended and all of it is taken, which makes it return `true`, or until
    /// the group has no members or `stop` is cancelled.
    pub(crate) async fn run(
        mut self,
        mut supply: BoxStream<'_, Dealt>,
        stop: &CancellationToken,
    ) -> bool {
        let mut out = FuturesUnordered::new();
        let (mut open, mut reading) = (!stop.is_cancelled(), true);
        // Deals that are out at the end are waited for, since they add to the progress.
        while open || !out.is_empty() {
            while open && let Some((node, items)) = self.next_deal() {
                out.push(self.deal(node, items));
            }
            if open && !reading && self.pending.is_empty() && out.is_empty() {
                out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                open = false;
                continue;
            }
            let room = open && reading && self.has_room();
            tokio::select! {
                Some((node, items, taken)) = out.next() => self.settle(node, items, taken),
                first = supply.next(), if room => reading = self.take_in(first, &mut supply),
                changed = self.seats.changed(), if open => {
                    open = changed.is_ok();
                    let seats = self.seats.borrow();
                    self.takers.retain(|node, taker| taker.deals > 0 || seats.contains_key(node));
                }
                () = verified(self.unverified.as_ref()), if !self.doubted.is_empty() => self.end_doubts(),
                () = stop.cancelled(), if open => open = false,
                () = sleep(QUIET), if open && !(self.moved.is_empty() && self.pending.is_empty()) => {
                    if !self.moved.is_empty() {
                        out.extend(self.nodes().into_iter().map(|node| self.deal(node, Vec::new())));
                        self.moved.clear();
                    }
                }
            }
        }
        !reading && self.pending.is_empty()
    }

    /// Offers `items` to `node`. A deal of no items only passes floors on.
    fn deal(
        &self,
        node: NodeId,
        items: Vec<Dealt>,
    ) -> impl Future<Output = (NodeId, Vec<Dealt>, Option<Taken>)> + use<> {
        let logs: Vec<_> = match items.first() {
            Some(first) => first.span.iter().map(|span| span.log).collect(),
            None => self.moved.iter().copied().take(MAX_FLOORS).collect(),
        };
        let floors = logs.into_iter().map(|log| (log, self.progress.read().floor(log))).collect();
        let deal = Deal::new(self.key.clone(), self.supply, floors, &items);
        let groups = self.groups.clone();
        async move {
            let taken = groups.deal(node, deal, &items).await;
            (node, items, taken)
        }
    }

    /// The nodes that can be dealt to.
    fn nodes(&self) -> Vec<NodeId> {
        let seats = self.seats.borrow();
        seats.iter().filter(|(_, it)| it.take(self.supply)).map(|(node, _)| *node).collect()
    }

    fn has_room(&self) -> bool {
        let most = MAX_PENDING.1.min(self.groups.share.load(Relaxed));
        self.pending.len() < MAX_PENDING.0 && self.pending_bytes < most
    }

    /// Takes `next`, and what is waiting behind it. Returns whether the supply goes on.
    fn take_in(&mut self, mut next: Option<Dealt>, supply: &mut BoxStream<'_, Dealt>) -> bool {
        while let Some(mut dealt) = next {
            dealt.span.iter_mut().for_each(|span| self.leave_out_doubted(span));
            self.pending_bytes += dealt.weight();
            self.pending.push_back(dealt);
            match self.has_room().then(|| supply.next().now_or_never()).flatten() {
                Some(more) => next = more,
                None => return true,
            }
        }
        false
    }

    fn leave_out_doubted(&mut self, span: &mut Span) {
        let Some(unverified) = &self.unverified else { return };
        let after = span.after.max(self.progress.read().floor(span.log));
        if let Some(sure) = unverified.sure_after(after, span.through) {
            if !unverified.has_loss(after, sure) {
                self.doubted.push(Span { log: span.log, after, through: sure });
            }
            span.after = sure;
        }
    }

    /// Counts as taken the doubted sequences in which nothing turned out to be lost.
    fn end_doubts(&mut self) {
        let Some(unverified) = &self.unverified else { return };
        self.doubted.retain(|span| !unverified.has_loss(span.after, span.through));
        self.moved.extend(self.doubted.iter().map(|span| span.log));
        self.progress.update(|progress| progress.add_all(self.doubted.drain(..)));
    }

    /// Whether the rules let `node` have the item.
    fn may_have(groups: &Groups, node: &NodeId, dealt: &Dealt) -> bool {
        dealt.item.as_ref().map_or(true, |event| {
            groups.access.node_may(node, mesh_auth::Action::Subscribe, event.wire())
        })
    }

    /// Passes over the first pending events, as long as no member's node may have them.
    fn skip_forbidden(&mut self) {
        let (groups, seats) = (&self.groups, self.seats.borrow());
        // A node that is over its tenant's quota may have them later. That is asked before and after the
        // rules, since the quota can change meanwhile.
        let all_count = || !seats.keys().any(|node| groups.access.is_over_quota(node));
        let is_for_nobody = |dealt: &mut Dealt| {
            !seats.is_empty()
                && all_count()
                && !seats.keys().any(|node| Self::may_have(groups, node, dealt))
                && all_count()
        };
        let skipped: Vec<_> =
            std::iter::from_fn(|| self.pending.pop_front_if(is_for_nobody)).collect();
        drop(seats);
        self.pending_bytes -= skipped.iter().map(Dealt::weight).sum::<usize>();
        self.record(&skipped);
    }

    /// The items for the node whose turn it is, if one has a member that is not being dealt to.
    fn next_deal(&mut self) -> Option<(NodeId, Vec<Dealt>)> {
        self.skip_forbidden();
        let (groups, seats) = (&self.groups, self.seats.borrow());
        let first = self.pending.front()?;
        let able = || seats.iter().filter(|(_, members)| members.take(self.supply));
        for (node, _) in able() {
            let new = Taker { deals: 0, appetite: 16, refused: None, turn: 0 };
            self.takers.entry(*node).or_insert(new);
        }
        let rests = |taker: &Taker| taker.refused.is_some_and(|at| at.elapsed() < REST);
        let all_rest = able().all(|(node, _)| rests(&self.takers[node]));
        let is_free = |node: &NodeId, taker: &Taker| {
            // A refusal that came at once must not be followed by another deal at once.
            let rested = taker
                .refused
                .is_none_or(|at| at.elapsed() >= if all_rest { QUIET / 2 } else { REST });
            rested
                && Self::may_have(groups, node, first)
                && seats.get(node).is_some_and(|it| it.take(self.supply) && taker.deals < it.count)
        };
        let free = self.takers.iter_mut().filter(|(node, taker)| is_free(node, taker));
        let (node, taker) = free.min_by_key(|(node, taker)| (taker.turn, **node))?;
        // A node's turn comes round as often as it has members.
        self.turns = self.turns.max(taker.turn);
        taker.turn = self.turns + (1 << 20) / seats[node].count as u64;
        taker.deals += 1;

        let members = able().map(|(_, members)| members.count).sum();
        let share = self.pending.len().div_ceil(members).min(taker.appetite);
        let (mut items, mut bytes) = (Vec::new(), 0);
        while items.len() < share
            && bytes < MAX_BYTES
            && let Some(dealt) = self.pending.pop_front_if(|it| Self::may_have(groups, node, it))
        {
            bytes += dealt.weight();
            items.push(dealt);
        }
        self.pending_bytes -= bytes;
        Some((*node, items))
    }

    /// Counts `items` as taken.
    fn record(&mut self, items: &[Dealt]) {
        let spans = items.iter().filter_map(|dealt| dealt.span);
        if spans.clone().next().is_some() {
            self.moved.extend(spans.clone().map(|span| span.log));
            self.progress.update(|progress| progress.add_all(spans));
        }
    }

    /// Records what `node` took of `items`, and puts the others back.
    fn settle(&mut self, node: NodeId, mut items: Vec<Dealt>, taken: Option<Taken>) {
        let dealt = items.len();
        let (count, in_doubt) = taken.map_or((0, dealt), |it| (it.count.min(dealt), it.in_doubt));
        if let Some(taker) = self.takers.get_mut(&node).filter(|_| dealt > 0) {
            let appetite = if count == dealt { taker.appetite.max(2 * count) } else { count + 1 };
            (taker.deals, taker.appetite) = (taker.deals - 1, appetite.min(MAX_ITEMS));
            taker.refused = (count == 0).then(Instant::now);
        }
        self.record(&items[..count]);
        items.drain(..count);

        // Of the events that a member may have had, the stored ones are dealt again. The others are
        // promised at most once.
        let is_unstored = |dealt: &mut Dealt| dealt.item.is_ok() && dealt.span.is_none();
        let missed = items.extract_if(..in_doubt.min(dealt - count), is_unstored).count() as u64;
        if missed > 0 {
            let origin = Some(self.groups.id);
            let gap = Gap::from_parts(GapCause::Link, origin, Some(missed));
            items.push(Dealt { item: Err(gap), span: None });
        }
        self.pending_bytes += items.iter().map(Dealt::weight).sum::<usize>();
        items.into_iter().rev().for_each(|dealt| self.pending.push_front(dealt));
    }
}

async fn verified(unverified: Option<&Unverified>) {
    if let Some(unverified) = unverified {
        unverified.verified().await;
    }
}

impl Members {
    /// A node that keeps no progress would take an orphan's events for the dealer's own.
    fn take(&self, supply: Supply) -> bool {
        self.keeps_progress || !matches!(supply, Supply::Orphan(_))
    }
}

#[cfg(any())] // UNPORTED
mod tests {
    use crate::testing::{Realm, until};
    use mesh_event::{Message, Qos, Start};

    #[tokio::test]
    async fn a_group_has_no_hole_at_a_restart_once_a_replica_says_that_nothing_was_lost() {
        let realm = Realm::new();
        let stored = || Message::new("t", "").unwrap().qos(Qos::AtLeastOnce);
        let replica = realm.node("replica", None, |_| ()).await;
        let origin = realm.node("origin", Some(&replica), |_| ()).await;
        until(|| !origin.groups().watch_keepers().borrow().is_empty()).await;
        origin.publish_message(stored().replicas(2)).await.unwrap();
        for node in [origin, replica] {
            node.shutdown().await;
        }

        let origin = realm.node("origin", None, |_| ()).await;
        origin.publish_message(stored()).await.unwrap();
        let mut member = origin.subscribe("t").group("g").start(Start::Beginning).await.unwrap();
        for _ in 0..2 {
            member.recv().await.unwrap().unwrap();
        }
        let (groups, log) = (origin.groups(), origin.groups().own_log().unwrap());
        let key = groups.local.lock().keys().next().cloned().unwrap();
        let progress = groups.progress.of(&key);
        until(|| progress.read().covers(log, groups.store.own_tail(), groups.store.own_tail()))
            .await;
        assert_eq!(progress.read().floor(log), 1);

        let _replica = realm.node("replica", Some(&origin), |_| ()).await;
        until(|| progress.read().floor(log) == groups.store.own_tail()).await;
    }
}

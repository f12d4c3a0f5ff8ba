//! The table of the sources that this node reads, with its limits.
//!
//! When the table is full, feeds that have nothing left to do are closed to make room. The table remembers
//! where their listeners stood, so that a feed that is opened again repeats nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mesh_event::{Gap, GapCause};
use mesh_identity::Claims;
use mesh_log::Source;
use mesh_router::Listener;
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::node::Base;
use crate::disk::storage::Storage;
use crate::fetch::fetcher::Fetcher;
use crate::locate::locator::Locator;
use crate::read::feed::{Feed, Resume};
use crate::read::follower::FeedTask;
use crate::tracking::Holders;
use crate::wire::notice::{Inquiry, InquiryKind, PassedOver};
use crate::wire::protocol::{Batch, HolderKind, Holding, Pull, key_of};

/// The most sources that one node reads at once.
pub(crate) const MAX_FEEDS: usize = 65_536;
/// With this many feeds open, no further derived source gets one, so that other realms cannot crowd out the
/// members' logs.
pub(crate) const MAX_WITH_DERIVED: usize = MAX_FEEDS / 4 * 3;
/// The most logs of one tenant's node that are read at once.
pub(crate) const MAX_EPOCHS: usize = 256;
/// The sources that wait for room, and the closed feeds that are remembered, are each limited to this
/// multiple of the limits above.
const BACKLOG: usize = 4;
/// How often room is looked for while sources wait for it.
const RETRY: Duration = Duration::from_millis(250);

/// The feeds of this node: one for each source that it reads.
pub(crate) struct Feeds {
    pub(crate) base: Arc<Base>,
    pub(crate) locator: Arc<Locator>,
    pub(crate) fetcher: Arc<Fetcher>,
    /// Lock this before a feed's state.
    table: Mutex<Table>,
    /// Signals that a source is waiting for room in the table.
    crowded: Notify,
}

impl Feeds {
    pub(crate) fn new(base: &Arc<Base>, locator: &Arc<Locator>, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            fetcher: fetcher.clone(),
            table: Mutex::default(),
            crowded: Notify::new(),
        }
    }

    pub(crate) fn get(&self, source: &Source) -> Option<Arc<Feed>> {
        self.table.lock().open.get(source).cloned()
    }

    /// Each open feed's source, and how far that is known to go.
    pub(crate) fn ends(&self) -> Vec<(Source, u64)> {
        self.table.lock().open.iter().map(|(source, feed)| (*source, feed.end())).collect()
    }

    /// Records who holds `source`, and has it read if a subscriber here needs that.
    pub(crate) fn add_holders(&self, source: Source, found: Vec<(NodeId, Holding)>) {
        let add = |holders: &mut Holders| {
            found.iter().for_each(|(node, holding)| holders.add(*node, *holding));
        };

        let table = &mut *self.table.lock();
        if let Some(feed) = table.open.get(&source) {
            return feed.update_holders(add);
        } else if let Some(holders) = table.waiting.get_mut(&source) {
            return add(holders);
        }
        let (mut holders, limits) = (Holders::new(source), FeedLimits::of(&self.base, source));
        add(&mut holders);
        if !limits.is_full(&table.open, 1) {
            table.open(&self.fetcher, source, holders);
        } else if !limits.is_full(&table.waiting, BACKLOG) {
            table.waiting.insert(source, holders);
            self.crowded.notify_one();
        } else {
            table.refused += 1;
            if table.refused.is_power_of_two() {
                tracing::error!(
                    "log {source} is not read (refusal {}): this node is at its limit of {MAX_FEEDS} logs, {MAX_WITH_DERIVED} with other realms', or {MAX_EPOCHS} of a tenant's node, and {BACKLOG} times as many are waiting",
                    table.refused
                );
            }
        }
    }

    /// Opens the feeds that wait for room, as others fall idle.
    pub(crate) async fn make_room(self: Arc<Self>) {
        loop {
            self.crowded.notified().await;
            while !self.table.lock().waiting.is_empty() {
                self.table.lock().admit_waiting(&self.fetcher);
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    /// Asks `node` what it holds, and records the answer.
    pub(crate) async fn learn_from(&self, node: NodeId, inquiry: Inquiry) {
        self.learn(node, self.locator.inquire(node, inquiry).await.unwrap_or_default().holdings);
    }

    pub(crate) fn learn(&self, node: NodeId, holdings: Vec<Holding>) {
        holdings
            .into_iter()
            .for_each(|holding| self.add_holders(holding.source, vec![(node, holding)]));
    }

    /// Starts to read this node's own log for the listeners that have been added since it was last read.
    pub(crate) fn read_own_log(&self) {
        if let Some(Storage { own, .. }) = &self.base.storage {
            let holding = Holding {
                source: own.source(),
                kind: HolderKind::Origin,
                through: self.base.own_tail(),
            };
            self.add_holders(holding.source, vec![(self.base.id, holding)]);
        }
    }

    /// The sources that have events for `patterns`, and how far each goes. Their holders are remembered.
    pub(crate) async fn find_sources(
        &self,
        patterns: &[mesh_wire::Pattern],
        since: u64,
    ) -> Vec<(Source, u64)> {
        // This waits only half the usual time, because a survey in another realm is waiting for the result.
        let inquiry = Inquiry::new(patterns, since, InquiryKind::Holdings);
        let holders = self
            .locator
            .survey_within(inquiry, self.base.context.confirm_timeout() / 2)
            .await
            .holders;
        let found = |(source, holders): (Source, Vec<(NodeId, Holding)>)| {
            let through = holders.iter().map(|(_, holding)| holding.through).max().unwrap_or(0);
            self.add_holders(source, holders);
            (source, through)
        };
        holders.into_iter().map(found).collect()
    }

    /// Reads one batch from the best holder that is known, or that can be found.
    pub(crate) async fn read_known(&self, pull: Pull) -> Option<Batch> {
        let pull = Pull { follow: false, ..pull };
        let mut first = None;
        if let Some(holders) = self.get(&pull.source).map(|feed| feed.holders.borrow().clone()) {
            first = self.fetcher.read_from(pull.clone(), &holders).await;
        }
        // A feed knows only the holders that it has needed. Others may have what these lack.
        let is_all = |(kind, batch): &(HolderKind, Batch)| {
            let is_whole = batch.first_fillable(*kind).is_none()
                && (*kind == HolderKind::Origin || !batch.end);
            is_whole || pull.source.origin.is_derived()
        };
        if !first.as_ref().is_some_and(is_all) {
            let found = self.locator.locate(pull.source).await;
            first = self.fetcher.read_best(pull, &found).await.or(first);
        }
        first.map(|(_, batch)| batch)
    }

    /// Gives a gap to the subscribers here that went past a loss before it was known. The log's origin can
    /// tell of that, and so can a holder that is of no tenant, or a gateway if the log is derived. A gateway speaks only to the readers of `topics`.
    pub(crate) fn report_passed_over(&self, from: NodeId, notice: PassedOver, topics: &[Pattern]) {
        let PassedOver { source, last, before, .. } = notice;
        let may_tell = |claims: &Claims| {
            from == source.origin
                || (source.origin.is_derived() || claims.tenant().is_none())
                    && self.base.access.may_hold_log(claims, &source.origin)
        };
        let Some(claims) = self.base.access.claims_of(&from).filter(may_tell) else { return };
        // Whose readers the loss concerns depends on the origin, if that is still known.
        let known = self.base.access.claims_of(&source.origin);
        let may_name = known.is_some() || source.origin.is_derived();
        let claims = known.unwrap_or(claims);
        let feed = self.get(&source);
        // The feed's pull checks for notices under this lock, so it delivers nothing between the two steps below.
        let (state, table) = (feed.as_ref().map(|it| it.state.lock()), self.base.router.table());
        let Some(read_past) = self.fetcher.late.add(notice) else { return };
        let is_past = |listener: &Listener| {
            let merged = listener.merged.get().and_then(|merged| merged.get(&key_of(source)));
            let is_past_in_feed = state.as_ref().is_some_and(|state| {
                let at = state.tracks.of(listener.id).at;
                at > last && at < u64::MAX
                    || state.tracks.has_queued(listener.id, last.saturating_add(1))
            });
            is_past_in_feed || merged > Some(&last) || read_past.contains(&listener.id)
        };
        for listener in
            table.all_listeners().filter(|it| it.reads(source.origin) && it.start.since < before)
        {
            if is_past(listener)
                && listener.could_receive_from(&self.base.access, &claims)
                && (!source.origin.is_derived()
                    || listener.could_receive_on(&self.base.access, topics))
            {
                // An origin that is not known may be another tenant's node.
                let origin = (may_name || listener.tenant().is_none()).then_some(source.origin);
                listener.mailbox.push_gap(Gap::from_parts(GapCause::Unavailable, origin, None));
            }
        }
    }
}

fn of_origin<T>(map: &BTreeMap<Source, T>, origin: NodeId) -> impl Iterator<Item = (&Source, &T)> {
    map.range(Source { origin, epoch: 0 }..=Source { origin, epoch: u64::MAX })
}

/// The limits that hold for one source.
#[derive(Clone, Copy)]
struct FeedLimits {
    origin: NodeId,
    of_tenant: bool,
}

impl FeedLimits {
    fn of(base: &Base, Source { origin, .. }: Source) -> Self {
        let claims = base.access.claims_of(&origin);
        Self { origin, of_tenant: claims.is_some_and(|claims| claims.tenant().is_some()) }
    }

    fn origin_is_full<T>(self, map: &BTreeMap<Source, T>, times: usize) -> bool {
        self.of_tenant && of_origin(map, self.origin).nth(times * MAX_EPOCHS - 1).is_some()
    }

    fn is_full<T>(self, map: &BTreeMap<Source, T>, times: usize) -> bool {
        let limit = if self.origin.is_derived() { MAX_WITH_DERIVED } else { MAX_FEEDS };
        map.len() >= times * limit || self.origin_is_full(map, times)
    }
}

#[derive(Default)]
struct Table {
    open: BTreeMap<Source, Arc<Feed>>,
    waiting: BTreeMap<Source, Holders>,
    closed: BTreeMap<Source, Resume>,
    refused: u64,
}

impl Table {
    fn open(&mut self, fetcher: &Arc<Fetcher>, source: Source, holders: Holders) {
        let resume = self.closed.remove(&source).unwrap_or_default();
        let feed = Feed::new(source, holders, resume);
        FeedTask::spawn(fetcher, &feed);
        self.open.insert(source, feed);
    }

    /// Closes the feeds, of one `origin` or of all, that have nothing to do.
    fn close_idle(&mut self, fetcher: &Fetcher, origin: Option<NodeId>) {
        let feeds: Vec<_> = match origin {
            Some(origin) => of_origin(&self.open, origin).map(|(_, feed)| feed.clone()).collect(),
            None => self.open.values().cloned().collect(),
        };
        let oldest = fetcher.base.router.table().all_listeners().next().map(|it| it.id);
        let is_needed = |resume: &Resume| oldest.is_some_and(|oldest| oldest <= resume.listeners);
        self.closed.retain(|_, resume| is_needed(resume));
        for feed in feeds {
            // A feed stays open if there is no room to remember its position, since it would otherwise
            // repeat events.
            if !FeedLimits::of(&fetcher.base, feed.source).is_full(&self.closed, BACKLOG)
                && let Some(resume) = feed.close_if_idle(&fetcher.base)
            {
                self.open.remove(&feed.source);
                self.closed.extend(is_needed(&resume).then_some((feed.source, resume)));
            }
        }
    }

    fn admit_waiting(&mut self, fetcher: &Arc<Fetcher>) {
        let mut swept = Vec::new();
        for (source, holders) in std::mem::take(&mut self.waiting) {
            let limits = FeedLimits::of(&fetcher.base, source);
            let scope = limits.origin_is_full(&self.open, 1).then_some(source.origin);
            if limits.is_full(&self.open, 1) && !swept.contains(&scope) {
                swept.push(scope);
                self.close_idle(fetcher, scope);
            }
            match limits.is_full(&self.open, 1) {
                true => drop(self.waiting.insert(source, holders)),
                false => self.open(fetcher, source, holders),
            }
        }
    }
}

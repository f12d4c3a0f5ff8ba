//! The table of the sources that this node reads, with its limits.
//!
//! When the table is full, feeds that have nothing left to do are closed to make room. Where their
//! subscribers stood is remembered, so that one that is opened again repeats nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mesh_log::Source;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::feed::{Feed, Resume};
use crate::holders::Holders;
use crate::protocol::Holding;
use crate::store::Store;

/// The most sources that one node reads at once.
pub(crate) const MAX_FEEDS: usize = 65_536;
/// Beyond this, none is taken from another realm, which could otherwise crowd out the members' own.
pub(crate) const MAX_WITH_DERIVED: usize = MAX_FEEDS / 4 * 3;
/// The most logs of one tenant's node that are read at once.
pub(crate) const MAX_EPOCHS: usize = 256;
/// So many times as many may wait for room, and as many closed feeds are remembered.
const BACKLOG: usize = 4;
/// How often room is looked for while sources wait for it.
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Table {
    open: BTreeMap<Source, Arc<Feed>>,
    waiting: BTreeMap<Source, Holders>,
    closed: BTreeMap<Source, Resume>,
    refused: u64,
}

#[derive(Default)]
pub(crate) struct Feeds {
    /// Taken before a feed's state.
    table: Mutex<Table>,
    crowded: Notify,
}

fn of_origin<T>(map: &BTreeMap<Source, T>, origin: NodeId) -> impl Iterator<Item = (&Source, &T)> {
    map.range(Source { origin, epoch: 0 }..=Source { origin, epoch: u64::MAX })
}

/// The limits that hold for one source.
#[derive(Clone, Copy)]
struct Limits {
    origin: NodeId,
    of_tenant: bool,
}

impl Limits {
    fn of(store: &Store, Source { origin, .. }: Source) -> Self {
        let claims = store.access.claims_of(&origin);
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

impl Feeds {
    pub(crate) fn get(&self, source: &Source) -> Option<Arc<Feed>> {
        self.table.lock().open.get(source).cloned()
    }

    /// Each open feed's source, and how far that is known to go.
    pub(crate) fn ends(&self) -> Vec<(Source, u64)> {
        self.table.lock().open.iter().map(|(source, feed)| (*source, feed.end())).collect()
    }
}

impl Table {
    fn open(&mut self, store: &Arc<Store>, source: Source, holders: Holders) {
        let resume = self.closed.remove(&source).unwrap_or_default();
        self.open.insert(source, Feed::start(store, source, holders, resume));
    }

    /// Closes the feeds, of one `origin` or of all, that have nothing to do.
    fn close_idle(&mut self, store: &Store, origin: Option<NodeId>) {
        let feeds: Vec<_> = match origin {
            Some(origin) => of_origin(&self.open, origin).map(|(_, feed)| feed.clone()).collect(),
            None => self.open.values().cloned().collect(),
        };
        let oldest = store.router.table().all_listeners().next().map(|it| it.id);
        let is_needed = |resume: &Resume| oldest.is_some_and(|oldest| oldest <= resume.listeners);
        self.closed.retain(|_, resume| is_needed(resume));
        for feed in feeds {
            // One whose place cannot be remembered stays open, since it would repeat its events.
            if !Limits::of(store, feed.source).is_full(&self.closed, BACKLOG)
                && let Some(resume) = feed.close_if_idle(store)
            {
                self.open.remove(&feed.source);
                self.closed.extend(is_needed(&resume).then_some((feed.source, resume)));
            }
        }
    }

    fn admit_waiting(&mut self, store: &Arc<Store>) {
        let mut swept = Vec::new();
        for (source, holders) in std::mem::take(&mut self.waiting) {
            let limits = Limits::of(store, source);
            let scope = limits.origin_is_full(&self.open, 1).then_some(source.origin);
            if limits.is_full(&self.open, 1) && !swept.contains(&scope) {
                swept.push(scope);
                self.close_idle(store, scope);
            }
            match limits.is_full(&self.open, 1) {
                true => drop(self.waiting.insert(source, holders)),
                false => self.open(store, source, holders),
            }
        }
    }
}

impl Store {
    /// Records who holds `source`, and has it read if a subscriber here needs that.
    pub(crate) fn note(self: &Arc<Self>, source: Source, found: Vec<(NodeId, Holding)>) {
        let add = |holders: &mut Holders| {
            found.iter().for_each(|(node, holding)| holders.note(*node, *holding));
        };
        let feeds = &self.feeds;
        let table = &mut *feeds.table.lock();
        if let Some(feed) = table.open.get(&source) {
            return feed.note(add);
        } else if let Some(holders) = table.waiting.get_mut(&source) {
            return add(holders);
        }
        let (mut holders, limits) = (Holders::new(source), Limits::of(self, source));
        add(&mut holders);
        if !limits.is_full(&table.open, 1) {
            table.open(self, source, holders);
        } else if !limits.is_full(&table.waiting, BACKLOG) {
            table.waiting.insert(source, holders);
            feeds.crowded.notify_one();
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
}

/// Opens the feeds that wait for room, as others fall idle.
pub(crate) async fn make_room(store: Arc<Store>) {
    let feeds = &store.feeds;
    loop {
        feeds.crowded.notified().await;
        while !feeds.table.lock().waiting.is_empty() {
            feeds.table.lock().admit_waiting(&store);
            tokio::time::sleep(RETRY).await;
        }
    }
}

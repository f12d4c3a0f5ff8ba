//! DHT mode: how publishers and subscribers find each other.
//!
//! A node with adverts under a prefix lists itself there as *offering*, and one that publishes
//! under it as *watching*. Each writes its own record before it reads the other side's, so of two
//! that arrive together at least one sees the other. The adverts then travel between the two as
//! they do in gossip mode.
//!
//! A look-up passes over nodes that do not answer in time, so a slow or half cut-off node can end
//! at the wrong holders. Membership says which are the right ones. A round counts only if its write
//! reached more than half of them and its read at least half, so that any two have one in common.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_kad::{Event, Kad, Key, QueryId, closest_members};
use mesh_rt::Backoff;
use mesh_wire::NodeId;

use crate::advert::Prefix;

/// The wait before records are written again, after their holders changed or a look-up failed.
const SETTLE: Duration = Duration::from_secs(1);
/// The waits after rounds that fail in a row.
const RETRY: Backoff = Backoff::new(SETTLE, Duration::from_secs(8));
/// A warning is logged when this many rounds in a row have failed.
const WARN_AFTER: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Offering,
    Watching,
}

pub(super) type Listing = (Role, Prefix);

/// The two roles' keys differ only in their last bit, so the same nodes hold both.
pub(super) fn dht_key(role: Role, prefix: &Prefix) -> NodeId {
    let mut bytes = *Key::new("directory prefix", prefix.0.as_bytes()).point().as_bytes();
    bytes[31] = bytes[31] & !1 | role as u8;
    NodeId::from_bytes(bytes)
}

struct Entry {
    users: usize,
    dht_key: NodeId,
    holders: Vec<NodeId>,
    /// The query under way: first the write, then the read.
    query: Option<QueryId>,
    due: Option<Instant>,
    /// Whether the last round reached enough holders, and its record is not known to have been dropped
    /// since.
    resolved: bool,
    /// The rounds in a row that did not count.
    failures: u32,
}

/// A result of the DHT's queries.
pub(super) enum Found {
    /// The node has joined the DHT, and every round starts again. These prefixes are being watched.
    Bootstrapped(BTreeSet<Prefix>),
    /// The nodes in the other role.
    Partners(Listing, Vec<NodeId>),
}

pub(super) struct Rendezvous {
    pub(super) kad: Kad,
    me: NodeId,
    /// The live members that hold records, this node too if it does.
    servers: BTreeSet<NodeId>,
    replication: usize,
    refresh: Duration,
    entries: BTreeMap<Listing, Entry>,
    queries: BTreeMap<QueryId, Listing>,
    due: BTreeSet<(Instant, Listing)>,
}

impl Rendezvous {
    pub(super) fn new(mut kad: Kad, config: &mesh_kad::Config, me: NodeId, serves: bool) -> Self {
        kad.set_serving(serves);
        let servers = serves.then_some(me).into_iter().collect();
        let (entries, queries, due) = Default::default();
        // Rounds repeat just before the DHT would republish, since that would write without reading.
        let refresh = config.republish_interval.mul_f64(0.95);
        Self { kad, me, servers, replication: config.replication, refresh, entries, queries, due }
    }

    /// Lists this node, or counts one more user of its listing.
    pub(super) fn list(&mut self, now: Instant, listing: Listing) {
        if let Some(entry) = self.entries.get_mut(&listing) {
            entry.users += usize::from(listing.0 == Role::Offering);
            return;
        }
        let dht_key = dht_key(listing.0, &listing.1);
        let entry = Entry {
            users: 1,
            dht_key,
            holders: Vec::new(),
            query: None,
            due: None,
            resolved: false,
            failures: 0,
        };
        self.entries.insert(listing.clone(), entry);
        self.start_round(now, listing);
    }

    pub(super) fn unlist(&mut self, now: Instant, listing: Listing) {
        let Some(entry) = self.entries.get_mut(&listing) else { return };
        entry.users -= 1;
        if entry.users == 0 {
            self.kad.withdraw(now, entry.dht_key.into());
            entry.query.map(|query| self.queries.remove(&query));
            entry.due.map(|due| self.due.remove(&(due, listing.clone())));
            self.entries.remove(&listing);
        }
    }

    /// Whether the other side has been read since this node was listed.
    pub(super) fn is_resolved(&self, listing: &Listing) -> bool {
        self.entries.get(listing).is_some_and(|entry| entry.resolved)
    }

    /// Starts a listing's next round at once if its last did not count, because a caller now waits for it.
    /// The pause after failed rounds can be longer than that caller's time-out.
    pub(super) fn hasten(&mut self, now: Instant, listing: &Listing) {
        if self.entries.get(listing).is_some_and(|entry| !entry.resolved && entry.query.is_none()) {
            self.start_round(now, listing.clone());
        }
    }

    /// Whether any live node holds records. Tenants' nodes do not.
    pub(super) fn has_servers(&self) -> bool {
        !self.servers.is_empty()
    }

    pub(super) fn member_up(&mut self, now: Instant, id: NodeId, serves: bool) {
        self.set_serves(id, serves);
        if serves {
            self.kad.suggest(now, id);
            self.servers_changed(now, id, true);
        }
    }

    /// Says whether a live member holds records.
    pub(super) fn set_serves(&mut self, id: NodeId, serves: bool) {
        match serves {
            true => self.servers.insert(id),
            false => self.servers.remove(&id),
        };
    }

    pub(super) fn member_down(&mut self, now: Instant, id: NodeId) {
        self.kad.forget(now, id);
        self.servers.remove(&id);
        self.servers_changed(now, id, false);
    }

    /// Repeats the rounds whose records `id` should now hold or held until now, and those that have failed.
    fn servers_changed(&mut self, now: Instant, id: NodeId, alive: bool) {
        let replication = self.replication;
        self.repeat(now, |entry| {
            let distance = id.distance(&entry.dht_key);
            let closer =
                entry.holders.iter().any(|holder| holder.distance(&entry.dht_key) > distance);
            entry.failures > 0
                || entry.holders.contains(&id)
                || alive && (closer || entry.holders.len() < replication)
        });
    }

    /// Repeats every round, because holders may have dropped this node's records.
    pub(super) fn repeat_all(&mut self, now: Instant) {
        self.entries.values_mut().for_each(|entry| entry.resolved = false);
        self.repeat(now, |_| true);
    }

    fn repeat(&mut self, now: Instant, affected: impl Fn(&Entry) -> bool) {
        for (listing, entry) in self.entries.iter_mut().filter(|(_, entry)| affected(entry)) {
            schedule(&mut self.due, listing, entry, now + SETTLE);
        }
    }

    /// Forgets all rounds so far, and starts new ones. Returns the prefixes that are watched.
    fn start_over(&mut self, now: Instant) -> BTreeSet<Prefix> {
        self.queries.clear();
        self.entries.values_mut().for_each(|entry| (entry.query, entry.resolved) = (None, false));
        let listings: Vec<_> = self.entries.keys().cloned().collect();
        listings.iter().for_each(|listing| self.start_round(now, listing.clone()));
        let watched = listings.into_iter().filter(|(role, _)| *role == Role::Watching);
        watched.map(|(_, prefix)| prefix).collect()
    }

    fn start_round(&mut self, now: Instant, listing: Listing) {
        let Some(entry) = self.entries.get_mut(&listing) else { return };
        if entry.query.is_some() {
            return schedule(&mut self.due, &listing, entry, now + SETTLE);
        }
        schedule(&mut self.due, &listing, entry, now + self.refresh);
        // The DHT may have dropped some of the right holders from its routing table.
        for holder in closest_members(&self.servers, entry.dht_key, self.replication) {
            self.kad.suggest(now, holder);
        }
        let query = self.kad.provide(now, entry.dht_key.into(), Bytes::new());
        entry.query = Some(query);
        self.queries.insert(query, listing);
    }

    pub(super) fn next_timeout(&self) -> Instant {
        let kad = self.kad.next_timeout();
        self.due.first().map_or(kad, |(due, _)| kad.min(*due))
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.kad.next_timeout() <= now {
            self.kad.handle_timeout(now);
        }
        while self.due.first().is_some_and(|(due, _)| *due <= now)
            && let Some((_, listing)) = self.due.pop_first()
        {
            self.entries.entry(listing.clone()).and_modify(|entry| entry.due = None);
            self.start_round(now, listing);
        }
    }

    pub(super) fn poll(&mut self, now: Instant) -> Option<Found> {
        loop {
            let found = match self.kad.poll_event()? {
                Event::Bootstrapped { .. } => Some(Found::Bootstrapped(self.start_over(now))),
                Event::Provided { query, holders, .. } => {
                    self.written(now, query, holders);
                    None
                }
                Event::Providers { query, records, complete, listers, .. } => {
                    let partners = records.iter().map(|record| record.provider()).collect();
                    self.read(now, query, complete, &listers)
                        .map(|listing| Found::Partners(listing, partners))
                }
                _ => None,
            };
            if found.is_some() {
                return found;
            }
        }
    }

    fn written(&mut self, now: Instant, query: QueryId, holders: Vec<NodeId>) {
        let Some(listing) = self.queries.remove(&query) else { return };
        let Some(entry) = self.entries.get_mut(&listing) else { return };
        entry.holders = holders;
        let other = if listing.0 == Role::Offering { Role::Watching } else { Role::Offering };
        let query = self.kad.find_providers(now, dht_key(other, &listing.1).into());
        entry.query = Some(query);
        self.queries.insert(query, listing);
    }

    fn read(
        &mut self,
        now: Instant,
        query: QueryId,
        complete: bool,
        listers: &[NodeId],
    ) -> Option<Listing> {
        let listing = self.queries.remove(&query)?;
        let entry = self.entries.get_mut(&listing)?;
        entry.query = None;
        let right = closest_members(&self.servers, entry.dht_key, self.replication);
        let wrote = right.iter().filter(|id| entry.holders.contains(id)).count();
        let read = right.iter().filter(|id| **id == self.me || listers.contains(id)).count();
        if complete && (right.is_empty() || wrote * 2 > right.len() && read * 2 >= right.len()) {
            (entry.resolved, entry.failures) = (true, 0);
        } else {
            let wait = RETRY.delay(entry.failures);
            (entry.resolved, entry.failures) = (false, entry.failures.saturating_add(1));
            if entry.failures == WARN_AFTER {
                tracing::warn!(
                    "the DHT directory does not work for {:?}: of its {} holders, {wrote} took a record and {read} answered; \
                     the others are out of reach, or full",
                    listing.1.0,
                    right.len()
                );
            }
            schedule(&mut self.due, &listing, entry, now + wait);
        }
        Some(listing)
    }
}

/// Makes a round due at `at`, unless one is due sooner.
fn schedule(
    due: &mut BTreeSet<(Instant, Listing)>,
    listing: &Listing,
    entry: &mut Entry,
    at: Instant,
) {
    if entry.due.is_none_or(|due| at < due) {
        entry.due.replace(at).map(|later| due.remove(&(later, listing.clone())));
        due.insert((at, listing.clone()));
    }
}

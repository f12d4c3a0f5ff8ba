//! Queues, runs and ends queries.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use mesh_wire::NodeId;

use super::Kad;
use crate::message::Reply;
use crate::query::{self, Provide, Query, Refresh, Search};
use crate::requests::{Asker, Call};
use crate::{Event, Key, QueryId};

/// A query that the driver has asked for, before it starts.
pub(super) enum Job {
    Bootstrap(Vec<NodeId>, QueryId),
    Closest(Key, QueryId),
    Provide(Key, QueryId),
    Search(Key, QueryId),
}

struct Run {
    query: Query,
    deadline: Instant,
}

#[derive(Default)]
pub(super) struct Queries {
    last_id: u64,
    last_run: u64,
    /// In order of start, and so of deadline.
    running: BTreeMap<u64, Box<Run>>,
    /// How many of the running queries nobody asked for.
    automatic: usize,
    queue: VecDeque<Job>,
    /// For each key whose search is queued or running, the further calls that await the next start.
    followers: BTreeMap<Key, Vec<QueryId>>,
    /// The calls in `queue` and `followers`.
    waiting: usize,
}

impl Queries {
    pub(super) fn new_id(&mut self) -> QueryId {
        self.last_id += 1;
        QueryId(self.last_id)
    }
}

impl Kad {
    pub(super) fn submit(&mut self, job: impl FnOnce(QueryId) -> Job) -> QueryId {
        let id = self.queries.new_id();
        let job = job(id);
        if self.queries.waiting >= self.local.config.max_waiting_queries {
            self.refuse(job);
            return id;
        }
        self.queries.waiting += 1;
        if let Job::Search(key, _) = job {
            if let Some(followers) = self.queries.followers.get_mut(&key) {
                followers.push(id);
                return id;
            }
            self.queries.followers.insert(key, Vec::new());
        }
        self.queries.queue.push_back(job);
        self.start_queries();
        id
    }

    fn refuse(&mut self, job: Job) {
        self.events.push_back(match job {
            Job::Bootstrap(_, query) => Event::Bootstrapped { query },
            Job::Closest(_, query) => Event::Closest { query, nodes: Vec::new(), hops: 0 },
            Job::Provide(key, query) => {
                self.local.provided.hasten_key(self.local.now, key);
                Event::Provided { query, key, holders: Vec::new() }
            }
            Job::Search(key, query) => {
                let (records, listers) = Default::default();
                Event::Providers { query, key, records, complete: false, listers }
            }
        });
    }

    /// Requests outlive their query, to learn whether the peer is alive, so they count too.
    fn has_room(&self) -> bool {
        let config = &self.local.config;
        self.queries.running.len() < config.max_queries
            && self.requests.len() < 1024 + config.max_queries * config.bucket_size
    }

    /// Upkeep goes first but takes only half of the room, so neither side starves the other.
    fn has_room_for_upkeep(&self) -> bool {
        self.has_room() && self.queries.automatic < self.local.config.max_queries.div_ceil(2)
    }

    pub(super) fn start_queries(&mut self) {
        while let Some(query) = self.next_automatic().or_else(|| self.next_queued()) {
            let deadline = self.local.now + self.local.config.query_timeout;
            self.queries.last_run += 1;
            self.drive(self.queries.last_run, Box::new(Run { query, deadline }));
        }
    }

    fn next_automatic(&mut self) -> Option<Query> {
        if !self.has_room_for_upkeep() {
            return None;
        }
        let query = if let Some(refill) = self.upkeep.poll_refresh(self.local.now) {
            Query::Refresh(Refresh::new(&self.local, Vec::new(), refill), None)
        } else {
            let key = self.local.provided.poll_due(self.local.now)?;
            Query::Provide(Provide::new(&self.local, key), None)
        };
        self.queries.automatic += 1;
        Some(query)
    }

    fn next_queued(&mut self) -> Option<Query> {
        if !self.has_room() {
            return None;
        }
        let (job, local) = (self.queries.queue.pop_front()?, &self.local);
        self.queries.waiting -= 1;
        Some(match job {
            Job::Bootstrap(seeds, id) => Query::Refresh(Refresh::new(local, seeds, true), Some(id)),
            Job::Closest(key, id) => {
                Query::Closest(local.lookup(key.point(), local.config.bucket_size), id)
            }
            Job::Provide(key, id) => Query::Provide(Provide::new(local, key), Some(id)),
            Job::Search(key, id) => {
                let mut ids = self.queries.followers.insert(key, Vec::new()).unwrap_or_default();
                self.queries.waiting -= ids.len();
                ids.insert(0, id);
                Query::Search(Search::new(local, key), ids)
            }
        })
    }

    /// Sends what a query has to ask, and then ends it or puts it among the running ones.
    fn drive(&mut self, id: u64, mut run: Box<Run>) {
        while let Some(ask) = run.query.next(&mut self.local) {
            let asker = Some(Asker { run: id, part: ask.part });
            self.ask(Call { peer: ask.peer, asker }, ask.request);
        }
        if run.query.is_done() {
            self.finish(run.query);
        } else {
            self.queries.running.insert(id, run);
        }
    }

    /// Hands the outcome of a request to the query that made it, if that still runs.
    pub(super) fn settle(&mut self, call: Call, reply: Option<Reply>) {
        if let Some(asker) = call.asker
            && let Some(mut run) = self.queries.running.remove(&asker.run)
        {
            run.query.settle(&mut self.local, call.peer, asker.part, reply);
            self.drive(asker.run, run);
        }
    }

    /// Lets a look-up ask others while it waits for a slow peer.
    pub(super) fn work_around(&mut self, call: Call) {
        if let Some(asker) = call.asker
            && let Some(mut run) = self.queries.running.remove(&asker.run)
        {
            if let Some(lookup) = run.query.lookup(asker.part) {
                lookup.slow(&call.peer);
            }
            self.drive(asker.run, run);
        }
    }

    pub(super) fn end_overdue_queries(&mut self) {
        while let Some(oldest) = self.queries.running.first_entry()
            && oldest.get().deadline <= self.local.now
        {
            let run = oldest.remove();
            self.finish(run.query);
        }
    }

    pub(super) fn next_query_timeout(&self) -> Option<Instant> {
        let deadline = self.queries.running.first_key_value().map(|(_, run)| run.deadline);
        // Without room, what is due starts when another query or a request ends.
        let due = [self.local.provided.next_due(), self.upkeep.next_refresh()];
        due.into_iter().filter(|_| self.has_room_for_upkeep()).chain([deadline]).flatten().min()
    }

    fn finish(&mut self, query: Query) {
        match query {
            Query::Refresh(refresh, id) => {
                self.queries.automatic -= usize::from(id.is_none());
                // A seed that was itself still joining has named too few nodes, so look once more.
                let again = id.is_some() || refresh.found_news(&self.local);
                self.upkeep.refreshed(&mut self.local, again);
                self.events.extend(id.map(|query| Event::Bootstrapped { query }));
            }
            Query::Closest(lookup, id) => {
                self.events.push_back(query::closest(&self.local, &lookup, id));
            }
            Query::Provide(provide, id) => {
                self.queries.automatic -= usize::from(id.is_none());
                let (key, holders) = (provide.key, provide.finish(&mut self.local));
                self.events.extend(id.map(|query| Event::Provided { query, key, holders }));
            }
            Query::Search(search, ids) => {
                let key = search.key;
                self.events.extend(ids.into_iter().map(search.finish(&self.local)));
                // Later calls could not share this search: it may have begun before a `provide`
                // that they must see.
                match self.queries.followers.get_mut(&key).filter(|ids| !ids.is_empty()) {
                    Some(ids) => self.queries.queue.push_back(Job::Search(key, ids.remove(0))),
                    None => drop(self.queries.followers.remove(&key)),
                }
            }
        }
    }
}

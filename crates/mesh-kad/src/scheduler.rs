//! Queues, runs and ends queries.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use mesh_wire::NodeId;

use crate::context::Context;
use crate::key::Key;
use crate::maintenance::Maintenance;
use crate::message::Reply;
use crate::output::{Event, QueryId};
use crate::query::{self, Provide, Query, Refresh, Search};
use crate::requests::{RequestInfo, Requester, Requests};

/// A query that the driver has asked for, before it starts.
pub(crate) enum Job {
    Bootstrap(Vec<NodeId>, QueryId),
    Closest(Key, QueryId),
    Provide(Key, QueryId),
    Search(Key, QueryId),
}

struct Run {
    query: Query,
    deadline: Instant,
}

/// Queues queries, and runs a bounded number of them at once.
#[derive(Default)]
pub(crate) struct Scheduler {
    last_id: u64,
    last_run: u64,
    /// The running queries, in order of start, and so of deadline.
    running: BTreeMap<u64, Box<Run>>,
    /// How many of the running queries were started by timers, and not by the driver.
    automatic: usize,
    queue: VecDeque<Job>,
    /// For each key whose search is queued or running, the further calls that will share the next
    /// search to start.
    followers: BTreeMap<Key, Vec<QueryId>>,
    /// The number of calls in `queue` and `followers`.
    waiting: usize,
    /// One for each query that has ended and that the driver has not collected.
    pub(crate) events: VecDeque<Event>,
}

impl Scheduler {
    pub(crate) fn new_id(&mut self) -> QueryId {
        self.last_id += 1;
        QueryId(self.last_id)
    }

    pub(crate) fn submit(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        maintenance: &mut Maintenance,
        job: impl FnOnce(QueryId) -> Job,
    ) -> QueryId {
        let id = self.new_id();
        let job = job(id);
        if self.waiting >= cx.config.max_waiting_queries {
            self.refuse(cx, job);
            return id;
        }
        self.waiting += 1;
        if let Job::Search(key, _) = job {
            if let Some(followers) = self.followers.get_mut(&key) {
                followers.push(id);
                return id;
            }
            self.followers.insert(key, Vec::new());
        }
        self.queue.push_back(job);
        self.start_queries(cx, requests, maintenance);
        id
    }

    fn refuse(&mut self, cx: &mut Context, job: Job) {
        self.events.push_back(match job {
            Job::Bootstrap(_, query) => Event::Bootstrapped { query },
            Job::Closest(_, query) => Event::Closest { query, nodes: Vec::new(), hops: 0 },
            Job::Provide(key, query) => {
                cx.provided.republish_soon(cx.now, key);
                Event::Provided { query, key, holders: Vec::new() }
            }
            Job::Search(key, query) => {
                let (records, listers) = Default::default();
                Event::Providers { query, key, records, complete: false, listers }
            }
        });
    }

    /// Whether another query may start. Requests outlive their query, to learn whether the peer is
    /// alive, so their number is limited too.
    fn has_room(&self, cx: &Context, requests: &Requests) -> bool {
        let config = &cx.config;
        self.running.len() < config.max_queries
            && requests.len() < 1024 + config.max_queries * config.bucket_size
    }

    /// Automatic queries start before the driver's but may take only half of the slots, so neither
    /// kind starves the other.
    fn has_room_for_maintenance(&self, cx: &Context, requests: &Requests) -> bool {
        self.has_room(cx, requests) && self.automatic < cx.config.max_queries.div_ceil(2)
    }

    pub(crate) fn start_queries(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        maintenance: &mut Maintenance,
    ) {
        while let Some(query) = self
            .next_automatic(cx, requests, maintenance)
            .or_else(|| self.next_queued(cx, requests))
        {
            let deadline = cx.now + cx.config.query_timeout;
            self.last_run += 1;
            self.drive(cx, requests, maintenance, self.last_run, Box::new(Run { query, deadline }));
        }
    }

    fn next_automatic(
        &mut self,
        cx: &mut Context,
        requests: &Requests,
        maintenance: &mut Maintenance,
    ) -> Option<Query> {
        if !self.has_room_for_maintenance(cx, requests) {
            return None;
        }
        let query = if let Some(refill) = maintenance.poll_refresh(cx.now) {
            Query::Refresh(Refresh::new(cx, Vec::new(), refill), None)
        } else {
            let key = cx.provided.poll_due(cx.now)?;
            Query::Provide(Provide::new(cx, key), None)
        };
        self.automatic += 1;
        Some(query)
    }

    fn next_queued(&mut self, cx: &Context, requests: &Requests) -> Option<Query> {
        if !self.has_room(cx, requests) {
            return None;
        }
        let job = self.queue.pop_front()?;
        self.waiting -= 1;
        Some(match job {
            Job::Bootstrap(seeds, id) => Query::Refresh(Refresh::new(cx, seeds, true), Some(id)),
            Job::Closest(key, id) => {
                Query::Closest(cx.lookup(key.point(), cx.config.bucket_size), id)
            }
            Job::Provide(key, id) => Query::Provide(Provide::new(cx, key), Some(id)),
            Job::Search(key, id) => {
                let mut ids = self.followers.insert(key, Vec::new()).unwrap_or_default();
                self.waiting -= ids.len();
                ids.insert(0, id);
                Query::Search(Search::new(cx, key), ids)
            }
        })
    }

    /// Sends a query's next requests. Then it finishes the query if that is done, or else keeps it
    /// among the running ones.
    fn drive(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        maintenance: &mut Maintenance,
        id: u64,
        mut run: Box<Run>,
    ) {
        while let Some(ask) = run.query.next(cx) {
            let requester = Some(Requester { run: id, part: ask.part });
            cx.ask(requests, RequestInfo { peer: ask.peer, requester }, ask.request);
        }
        if run.query.is_done() {
            self.finish(cx, maintenance, run.query);
        } else {
            self.running.insert(id, run);
        }
    }

    /// Hands the outcome of a request to the query that made it, if that still runs.
    pub(crate) fn settle(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        maintenance: &mut Maintenance,
        call: RequestInfo,
        reply: Option<Reply>,
    ) {
        if let Some(requester) = call.requester
            && let Some(mut run) = self.running.remove(&requester.run)
        {
            run.query.settle(cx, call.peer, requester.part, reply);
            self.drive(cx, requests, maintenance, requester.run, run);
        }
    }

    /// Lets a look-up ask others while it waits for a slow peer.
    pub(crate) fn on_slow_peer(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        maintenance: &mut Maintenance,
        call: RequestInfo,
    ) {
        if let Some(requester) = call.requester
            && let Some(mut run) = self.running.remove(&requester.run)
        {
            if let Some(lookup) = run.query.lookup(requester.part) {
                lookup.slow(&call.peer);
            }
            self.drive(cx, requests, maintenance, requester.run, run);
        }
    }

    pub(crate) fn end_overdue_queries(&mut self, cx: &mut Context, maintenance: &mut Maintenance) {
        while let Some(oldest) = self.running.first_entry()
            && oldest.get().deadline <= cx.now
        {
            let run = oldest.remove();
            self.finish(cx, maintenance, run.query);
        }
    }

    pub(crate) fn next_query_timeout(
        &self,
        cx: &Context,
        requests: &Requests,
        maintenance: &Maintenance,
    ) -> Option<Instant> {
        let deadline = self.running.first_key_value().map(|(_, run)| run.deadline);
        // While there is no free slot, no timer is needed for automatic queries: they start when
        // another query or a request ends.
        let due = [cx.provided.next_due(), maintenance.next_refresh()];
        due.into_iter()
            .filter(|_| self.has_room_for_maintenance(cx, requests))
            .chain([deadline])
            .flatten()
            .min()
    }

    fn finish(&mut self, cx: &mut Context, maintenance: &mut Maintenance, query: Query) {
        match query {
            Query::Refresh(refresh, id) => {
                self.automatic -= usize::from(id.is_none());
                // A seed that was itself still joining may have named too few nodes, so a bootstrap
                // is soon followed by another refresh.
                let again = id.is_some() || refresh.found_new_neighbour(cx);
                maintenance.refreshed(cx, again);
                self.events.extend(id.map(|query| Event::Bootstrapped { query }));
            }
            Query::Closest(lookup, id) => {
                self.events.push_back(query::closest(cx, &lookup, id));
            }
            Query::Provide(provide, id) => {
                self.automatic -= usize::from(id.is_none());
                let (key, holders) = (provide.key, provide.finish(cx));
                self.events.extend(id.map(|query| Event::Provided { query, key, holders }));
            }
            Query::Search(search, ids) => {
                let key = search.key;
                self.events.extend(ids.into_iter().map(search.finish(cx)));
                // Later calls could not share this search: it may have begun before a `provide`
                // that they must see.
                match self.followers.get_mut(&key).filter(|ids| !ids.is_empty()) {
                    Some(ids) => self.queue.push_back(Job::Search(key, ids.remove(0))),
                    None => drop(self.followers.remove(&key)),
                }
            }
        }
    }
}

//! The state machine as its driver sees it.

mod queries;
mod upkeep;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, WireError};

use self::queries::{Job, Queries};
use self::upkeep::Upkeep;
use crate::local::Local;
use crate::message::{Message, Request};
use crate::provided::Provided;
use crate::random::Random;
use crate::record::Version;
use crate::requests::{Call, Overdue, Requests};
use crate::store::Store;
use crate::table::Table;
use crate::{Config, ConfigError, Event, Key, QueryId, Transmit};

/// One node's part in the distributed hash table of one realm.
///
/// After each input, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) once
/// [`next_timeout`](Self::next_timeout) has come. Every query ends with exactly one [`Event`], at
/// most [`Config::query_timeout`] after its turn came.
pub struct Kad {
    local: Local,
    requests: Requests,
    queries: Queries,
    upkeep: Upkeep,
    /// One for each query that the driver has started and not collected.
    events: VecDeque<Event>,
}

impl Kad {
    /// A node that knows nobody yet.
    ///
    /// `boot` must be higher at each start of the node, so that its records replace earlier ones.
    /// Request ids derive from `seed`, so outside simulations it should be secret and random.
    pub fn new(
        config: Config,
        me: NodeId,
        boot: u64,
        notary: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        let mut local = Local {
            me,
            serving: true,
            now,
            notary,
            version: Version { boot, counter: 0 },
            random: Random::new(seed, me, boot),
            table: Table::new(me, config.bucket_size),
            store: Store::new(&config, config.max_stored_bytes),
            cache: Store::new(&config, config.max_cached_bytes),
            provided: Provided::new(&config),
            config,
        };
        Ok(Self {
            requests: Requests::new(local.config.request_timeout),
            queries: Queries::default(),
            upkeep: Upkeep::new(&mut local),
            events: VecDeque::new(),
            local,
        })
    }

    /// Raises the boot count, as a node does that lost its disk, and soon stores its records again
    /// under it. A count that is not higher is ignored.
    pub fn set_boot(&mut self, boot: u64) {
        if boot > self.local.version.boot {
            self.local.version.boot = boot;
            self.local.provided.hasten_all(self.local.now);
        }
    }

    /// The number of peers in the buckets. Each of them has answered a request.
    pub fn contacts(&self) -> usize {
        self.local.table.len()
    }

    /// Takes a message. `from` is trusted no further than to send the reply, and a ping, there.
    ///
    /// A message that cannot be decoded is an error, and changes nothing.
    pub fn handle(&mut self, now: Instant, from: NodeId, message: &[u8]) -> Result<(), WireError> {
        self.take(now, from, message, true)
    }

    /// The same for a sender that may use the table, and is never to be part of it.
    pub fn handle_client(
        &mut self,
        now: Instant,
        from: NodeId,
        message: &[u8],
    ) -> Result<(), WireError> {
        self.take(now, from, message, false)
    }

    /// A node that does not serve answers no request, and holds no record.
    pub fn set_serving(&mut self, serving: bool) {
        self.local.serving = serving;
    }

    fn take(
        &mut self,
        now: Instant,
        from: NodeId,
        message: &[u8],
        peer: bool,
    ) -> Result<(), WireError> {
        let message = Message::decode(message)?;
        self.local.advance(now);
        match message {
            Message::Request(_, _) if from == self.local.me || !self.local.serving => {}
            Message::Request(id, request) => {
                let reply = self.local.answer(&from, request);
                self.requests.reply(from, id, reply);
                if peer {
                    self.offer(from, false);
                }
            }
            Message::Reply(id, reply) => {
                if let Some(call) = self.requests.settle(id) {
                    self.peer_answered(call.peer);
                    self.settle(call, Some(reply));
                    self.start_queries();
                }
            }
        }
        Ok(())
    }

    /// Does what has become due. Calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.local.advance(now);
        while let Some(overdue) = self.requests.poll_overdue(self.local.now) {
            match overdue {
                Overdue::Repeated(call) => self.work_around(call),
                Overdue::Failed(call) => {
                    self.peer_failed(call.peer);
                    self.settle(call, None);
                }
            }
        }
        self.end_overdue_queries();
        self.keep_up();
        self.start_queries();
    }

    /// Names a member that is said to be alive. If its bucket has room it is pinged, at up to 160
    /// peers a second, and look-ups may ask it meanwhile. Cheap enough to call for every member.
    pub fn suggest(&mut self, now: Instant, peer: NodeId) {
        self.local.advance(now);
        self.offer(peer, true);
    }

    /// Drops a peer that has died, and the records that it provides. No query waits for it longer.
    pub fn forget(&mut self, now: Instant, peer: NodeId) {
        self.local.advance(now);
        if peer == self.local.me {
            return;
        }
        self.local.table.remove(&peer);
        self.local.store.remove_provider(peer);
        self.local.cache.remove_provider(peer);
        self.local.provided.peer_left(self.local.now, &peer);
        self.upkeep.want_pings(self.local.now);
        for call in self.requests.cancel(peer) {
            self.settle(call, None);
        }
        self.start_queries();
    }

    /// Joins through `peers` and whoever is known already: meets this node's neighbours, and fills
    /// the other buckets. Ends with [`Event::Bootstrapped`].
    pub fn bootstrap(&mut self, now: Instant, peers: &[NodeId]) -> QueryId {
        self.local.advance(now);
        let mut seeds = self.local.lookup(self.local.me, 1);
        for &peer in peers {
            self.offer(peer, true);
            seeds.seed([peer]);
        }
        let seeds = seeds.peers().iter().map(|peer| peer.id).collect();
        self.submit(|query| Job::Bootstrap(seeds, query))
    }

    /// Finds the nodes closest to `key`. Ends with [`Event::Closest`].
    pub fn find_closest(&mut self, now: Instant, key: Key) -> QueryId {
        self.local.advance(now);
        self.submit(|query| Job::Closest(key, query))
    }

    /// Stores a signed record at the [`Config::replication`] nodes closest to `key`, this one
    /// included if it is among them. Ends with [`Event::Provided`].
    ///
    /// Until it is withdrawn, the record is stored again at [`Config::republish_interval`], and
    /// soon after a holder is lost or a closer contact gained. Another call stores again at once.
    ///
    /// A value over [`Record::MAX_VALUE`](crate::Record::MAX_VALUE), or a key beyond
    /// [`Config::max_provided_keys`], changes nothing and ends at once with no holders.
    pub fn provide(&mut self, now: Instant, key: Key, value: Bytes) -> QueryId {
        self.local.advance(now);
        if self.local.provided.set(self.local.now, key, value) {
            return self.submit(|query| Job::Provide(key, query));
        }
        let query = self.queries.new_id();
        self.events.push_back(Event::Provided { query, key, holders: Vec::new() });
        query
    }

    /// Stops providing `key`. Other holders keep the record until it expires.
    pub fn withdraw(&mut self, now: Instant, key: Key) {
        self.local.advance(now);
        self.local.provided.remove(key);
        self.local.store.remove(key, self.local.me);
    }

    /// Finds every provider of `key` that this node or the closest nodes hold. Ends with
    /// [`Event::Providers`].
    ///
    /// It finds each provider whose [`provide`](Self::provide) ended before this call, as long as
    /// one of its holders is among the [`Config::bucket_size`] closest nodes and answers. So holders
    /// are always asked; to spare them, records that were fetched before are not fetched again, and
    /// all calls made while a search for the same key runs share the next one.
    pub fn find_providers(&mut self, now: Instant, key: Key) -> QueryId {
        self.local.advance(now);
        self.submit(|query| Job::Search(key, query))
    }

    /// The next message to send. Up to 16 MiB wait to be polled; more count as lost.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.requests.poll_transmit()
    }

    /// The next query that has ended.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). It may be in the past.
    pub fn next_timeout(&self) -> Instant {
        let deadlines = [
            self.requests.next_deadline(),
            self.next_query_timeout(),
            self.local.store.next_expiry(),
            self.local.cache.next_expiry(),
        ];
        deadlines.into_iter().flatten().fold(self.upkeep.next_timeout(), Instant::min)
    }

    fn ask(&mut self, call: Call, request: Request) {
        // Others go on naming a dead peer for a while, and each query would wait for it in full.
        let doubtful = call.asker.is_some() && self.local.table.is_lapsed(&call.peer);
        let attempts = if doubtful { 1 } else { self.local.config.request_attempts };
        self.requests.ask(self.local.now, self.local.random.number(), call, request, attempts);
    }
}

impl fmt::Debug for Kad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kad")
            .field("me", &self.local.me)
            .field("contacts", &self.contacts())
            .field("requests", &self.requests.len())
            .finish_non_exhaustive()
    }
}

//! The state machine as its driver sees it.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, WireError};

use crate::config::{Config, ConfigError};
use crate::context::Context;
use crate::key::Key;
use crate::maintenance::Maintenance;
use crate::message::{Message, Reply};
use crate::output::{Event, QueryId, Transmit};
use crate::provided::Provided;
use crate::random::Random;
use crate::record::Version;
use crate::requests::{Overdue, RequestInfo, Requests};
use crate::scheduler::{Job, Scheduler};
use crate::store::Store;
use crate::table::Table;

/// One node's part in the distributed hash table of one realm.
///
/// After each input, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) once
/// [`next_timeout`](Self::next_timeout) has come. Every query ends with exactly one [`Event`], at
/// most [`Config::query_timeout`] after its turn came.
///
/// ```
/// use std::{sync::Arc, time::Instant};
///
/// use mesh_kad::{Config, Event, Kad, Key};
/// use mesh_wire::{InsecureSigner, NodeId};
///
/// let (now, me) = (Instant::now(), NodeId::from_bytes([1; 32]));
/// let mut kad = Kad::new(Config::default(), me, 1, Arc::new(InsecureSigner(me)), 7, now)?;
/// // A node that has no contacts is the only holder of its own record.
/// kad.provide(now, Key::new("printers", b"lobby"), "colour".into());
/// assert!(matches!(kad.poll_event(), Some(Event::Provided { holders, .. }) if holders == [me]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Kad {
    cx: Context,
    requests: Requests,
    scheduler: Scheduler,
    maintenance: Maintenance,
}

impl Kad {
    /// Starts a node that has no contacts yet.
    ///
    /// `boot` must be higher at each start of the node, so that its records replace earlier ones.
    /// Request ids derive from `seed`, so outside simulations it should be secret and random.
    pub fn new(
        config: Config,
        me: NodeId,
        boot: u64,
        signer: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        let mut cx = Context {
            me,
            serving: true,
            now,
            signer,
            version: Version { boot, counter: 0 },
            random: Random::new(seed, me, boot),
            table: Table::new(me, config.bucket_size),
            store: Store::new(&config, config.max_stored_bytes),
            cache: Store::new(&config, config.max_cached_bytes),
            provided: Provided::new(&config),
            config,
        };
        Ok(Self {
            requests: Requests::new(cx.config.request_timeout),
            scheduler: Scheduler::default(),
            maintenance: Maintenance::new(&mut cx),
            cx,
        })
    }

    /// Raises the boot count, as a node does that lost its disk, and soon stores its records again
    /// under it. A count that is not higher is ignored.
    pub fn set_boot(&mut self, boot: u64) {
        if boot > self.cx.version.boot {
            self.cx.version.boot = boot;
            self.cx.provided.republish_all_soon(self.cx.now);
        }
    }

    /// The number of peers in the buckets. Each of them has answered a request.
    pub fn contacts(&self) -> usize {
        self.cx.table.len()
    }

    /// Takes in a message. `from` is only a claim: the reply and perhaps a ping go there, and it
    /// becomes a contact only by answering.
    ///
    /// A message that cannot be decoded is an error, and changes nothing.
    pub fn handle(&mut self, now: Instant, from: NodeId, message: &[u8]) -> Result<(), WireError> {
        self.receive(now, from, message, true)
    }

    /// Like [`handle`](Self::handle), for a sender that may use the DHT but must never become a
    /// contact.
    pub fn handle_client(
        &mut self,
        now: Instant,
        from: NodeId,
        message: &[u8],
    ) -> Result<(), WireError> {
        self.receive(now, from, message, false)
    }

    /// Sets whether this node serves others, as it does at first. One that does not answers no
    /// request, and is not a holder of its own records.
    pub fn set_serving(&mut self, serving: bool) {
        self.cx.serving = serving;
    }

    fn receive(
        &mut self,
        now: Instant,
        from: NodeId,
        message: &[u8],
        may_join: bool,
    ) -> Result<(), WireError> {
        let message = Message::decode(message)?;
        self.cx.advance(now);
        match message {
            Message::Request(_, _) if from == self.cx.me || !self.cx.serving => {}
            Message::Request(id, request) => {
                let reply = self.cx.answer(&from, request);
                self.requests.reply(from, id, reply);
                if may_join {
                    self.maintenance.offer(&mut self.cx, from, false);
                }
            }
            Message::Reply(id, reply) => {
                if let Some(call) = self.requests.settle(id) {
                    self.maintenance.peer_answered(&mut self.cx, call.peer);
                    self.settle(call, Some(reply));
                    self.start_queries();
                }
            }
        }
        Ok(())
    }

    /// Runs the timers that are due. Calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.cx.advance(now);
        while let Some(overdue) = self.requests.poll_overdue(self.cx.now) {
            match overdue {
                Overdue::Repeated(call) => {
                    self.scheduler.on_slow_peer(
                        &mut self.cx,
                        &mut self.requests,
                        &mut self.maintenance,
                        call,
                    );
                }
                Overdue::Failed(call) => {
                    self.maintenance.peer_failed(&mut self.cx, call.peer);
                    self.settle(call, None);
                }
            }
        }
        self.scheduler.end_overdue_queries(&mut self.cx, &mut self.maintenance);
        self.maintenance.run(&mut self.cx, &mut self.requests);
        self.start_queries();
    }

    /// Tells the DHT of a member that is said to be alive. If its bucket has room it is pinged, at
    /// up to 160 peers a second, and look-ups may ask it meanwhile. This is cheap enough to call
    /// for every member.
    pub fn suggest(&mut self, now: Instant, peer: NodeId) {
        self.cx.advance(now);
        self.maintenance.offer(&mut self.cx, peer, true);
    }

    /// Drops a peer that has died, and the records that it provides. Queries stop waiting for it.
    pub fn forget(&mut self, now: Instant, peer: NodeId) {
        self.cx.advance(now);
        if peer == self.cx.me {
            return;
        }
        self.cx.table.remove(&peer);
        self.cx.store.remove_provider(peer);
        self.cx.cache.remove_provider(peer);
        self.cx.provided.peer_left(self.cx.now, &peer);
        self.maintenance.want_pings(self.cx.now);
        for call in self.requests.cancel(peer) {
            self.settle(call, None);
        }
        self.start_queries();
    }

    /// Joins through `peers` and whoever is known already: meets this node's neighbours, and fills
    /// the other buckets. Ends with [`Event::Bootstrapped`].
    pub fn bootstrap(&mut self, now: Instant, peers: &[NodeId]) -> QueryId {
        self.cx.advance(now);
        let mut seeds = self.cx.lookup(self.cx.me, 1);
        for &peer in peers {
            self.maintenance.offer(&mut self.cx, peer, true);
            seeds.seed([peer]);
        }
        let seeds = seeds.peers().iter().map(|peer| peer.id).collect();
        self.submit(|query| Job::Bootstrap(seeds, query))
    }

    /// Finds the nodes closest to `key`. Ends with [`Event::Closest`].
    pub fn find_closest(&mut self, now: Instant, key: Key) -> QueryId {
        self.cx.advance(now);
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
        self.cx.advance(now);
        if self.cx.provided.set(self.cx.now, key, value) {
            return self.submit(|query| Job::Provide(key, query));
        }
        let query = self.scheduler.new_id();
        self.scheduler.events.push_back(Event::Provided { query, key, holders: Vec::new() });
        query
    }

    /// Stops providing `key`. Other holders keep the record until it expires.
    pub fn withdraw(&mut self, now: Instant, key: Key) {
        self.cx.advance(now);
        self.cx.provided.remove(key);
        self.cx.store.remove(key, self.cx.me);
    }

    /// Finds every provider of `key` that this node or the closest nodes hold. Ends with
    /// [`Event::Providers`].
    ///
    /// It finds each provider whose [`provide`](Self::provide) ended before this call, as long as
    /// one of its holders is among the [`Config::bucket_size`] closest nodes and answers. So holders
    /// are always asked; to spare them, records that were fetched before are not fetched again, and
    /// all calls made while a search for the same key runs share the next one.
    pub fn find_providers(&mut self, now: Instant, key: Key) -> QueryId {
        self.cx.advance(now);
        self.submit(|query| Job::Search(key, query))
    }

    /// The next message to send. Up to 16 MiB wait to be polled; more count as lost.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.requests.poll_transmit()
    }

    /// The next query that has ended.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.scheduler.events.pop_front()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). It may be in the past.
    pub fn next_timeout(&self) -> Instant {
        let deadlines = [
            self.requests.next_deadline(),
            self.scheduler.next_query_timeout(&self.cx, &self.requests, &self.maintenance),
            self.cx.store.next_expiry(),
            self.cx.cache.next_expiry(),
        ];
        deadlines.into_iter().flatten().fold(self.maintenance.next_timeout(), Instant::min)
    }

    fn submit(&mut self, job: impl FnOnce(QueryId) -> Job) -> QueryId {
        self.scheduler.submit(&mut self.cx, &mut self.requests, &mut self.maintenance, job)
    }

    fn settle(&mut self, call: RequestInfo, reply: Option<Reply>) {
        self.scheduler.settle(&mut self.cx, &mut self.requests, &mut self.maintenance, call, reply);
    }

    fn start_queries(&mut self) {
        self.scheduler.start_queries(&mut self.cx, &mut self.requests, &mut self.maintenance);
    }
}

impl fmt::Debug for Kad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kad")
            .field("me", &self.cx.me)
            .field("contacts", &self.contacts())
            .field("requests", &self.requests.len())
            .finish_non_exhaustive()
    }
}

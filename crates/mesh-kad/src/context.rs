//! This node's contacts and records, and how it answers requests from them.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer};

use crate::config::Config;
use crate::key::Key;
use crate::lookup::Lookup;
use crate::message::{Ids, MAX_MESSAGE, MAX_PAGE, Page, Reply, Request};
use crate::provided::Provided;
use crate::random::Random;
use crate::record::{Record, Version};
use crate::requests::{RequestInfo, Requests};
use crate::store::Store;
use crate::table::Table;

/// The state that queries and maintenance act on. It knows nothing of either.
pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) me: NodeId,
    /// Whether this node answers requests, and so can be a holder.
    pub(crate) serving: bool,
    /// The latest time that the driver has given.
    pub(crate) now: Instant,
    /// The version that this node signed last.
    pub(crate) version: Version,
    pub(crate) signer: Arc<dyn Signer>,
    pub(crate) random: Random,
    pub(crate) table: Table,
    /// The records that this node holds for the realm.
    pub(crate) store: Store,
    /// The records that searches have fetched. One is used only while a holder still lists it.
    pub(crate) cache: Store,
    pub(crate) provided: Provided,
}

impl Context {
    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
        self.store.expire(self.now);
        self.cache.expire(self.now);
    }

    /// Sends a request, and tracks it in `requests` until it is answered or given up.
    pub(crate) fn ask(&mut self, requests: &mut Requests, call: RequestInfo, request: Request) {
        // Other nodes go on naming a dead peer for a while. A lapsed peer gets one attempt only, so
        // that each query does not wait for it in full.
        let doubtful = call.requester.is_some() && self.table.is_lapsed(&call.peer);
        let attempts = if doubtful { 1 } else { self.config.request_attempts };
        requests.ask(self.now, self.random.number(), call, request, attempts);
    }

    /// Starts a look-up for the `wanted` nodes closest to `target`.
    pub(crate) fn lookup(&self, target: NodeId, wanted: usize) -> Lookup {
        let mut lookup = Lookup::new(self.me, target, wanted, self.config.parallelism);
        self.seed(&mut lookup);
        if lookup.peers().is_empty() {
            lookup.seed(self.table.lapsed());
        }
        lookup
    }

    fn seed(&self, lookup: &mut Lookup) {
        let (target, count) = (lookup.target(), self.config.bucket_size);
        lookup.seed(self.table.closest(&target, count));
        lookup.seed(self.table.closest_replacements(&target, count));
    }

    /// Gives a look-up the nodes that `peer` referred to, or with `None` tells it that `peer`
    /// failed.
    pub(crate) fn feed(&self, lookup: &mut Lookup, peer: &NodeId, nodes: Option<&Ids>) {
        match nodes {
            Some(nodes) => lookup.answered(peer, nodes.iter().take(self.config.bucket_size)),
            None => {
                lookup.failed(peer);
                // The look-up is seeded again with the closest remaining contacts, so it survives
                // the loss of a whole bucket.
                self.seed(lookup);
            }
        }
    }

    /// Signs a new version of this node's record for `key`, unless it has been withdrawn.
    pub(crate) fn sign(&mut self, key: Key) -> Option<Record> {
        let value = self.provided.value(&key)?.clone();
        self.version.counter += 1;
        Record::sign(&*self.signer, key, self.me, self.version, value)
    }

    /// Offers a record to the store, and returns the version held after that.
    pub(crate) fn hold(&mut self, record: Record) -> Option<Version> {
        let (key, provider) = (record.key(), record.provider());
        self.store.insert(self.now, record);
        self.store.get(key, provider).map(Record::version)
    }

    pub(crate) fn answer(&mut self, from: &NodeId, request: Request) -> Reply {
        match request {
            Request::Ping => Reply::Pong,
            Request::FindNodes { target } => Reply::Nodes { nodes: self.referrals(target, from) },
            Request::Store { record } => {
                let record = Record::verify(&*self.signer, record);
                Reply::Stored { held: record.and_then(|record| self.hold(record)) }
            }
            Request::List { key, after } => {
                let nodes =
                    if after.is_none() { self.referrals(key, from) } else { Ids::default() };
                let mut held = self.store.list(key, after).map(|r| (r.provider(), r.version()));
                let entries = held.by_ref().take(MAX_PAGE).collect();
                Reply::Listed { nodes, page: Page { entries, more: held.next().is_some() } }
            }
            Request::Fetch { key, providers } => self.fetch(key, &providers),
        }
    }

    fn referrals(&self, target: Key, requester: &NodeId) -> Ids {
        let mut nodes = self.table.closest(&target.point(), self.config.bucket_size + 1);
        nodes.retain(|node| node != requester);
        nodes.truncate(self.config.bucket_size);
        Ids::new(&nodes)
    }

    fn fetch(&self, key: Key, providers: &Ids) -> Reply {
        let (mut served, mut records) = (0, Vec::<Bytes>::new());
        // The reply's own fields and the records' lengths take less than this margin.
        let mut room = MAX_MESSAGE - 512;
        for provider in providers.iter() {
            if let Some(record) = self.store.get(key, provider) {
                let Some(left) = room.checked_sub(record.encoded().len()) else { break };
                room = left;
                records.push(record.encoded().clone());
            }
            served += 1;
        }
        Reply::Fetched { served, records }
    }
}

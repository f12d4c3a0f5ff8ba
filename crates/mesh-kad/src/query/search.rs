//! Finding the providers of a key.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mesh_wire::NodeId;

use super::step::{LOOKUP, NextRequest, nodes};
use crate::context::Context;
use crate::key::Key;
use crate::lookup::{Lookup, State};
use crate::message::{Ids, MAX_NODES, Page, Reply, Request};
use crate::output::{Event, QueryId};
use crate::record::{Record, Version};

const TRANSFER: usize = 1;
/// The most holders that one search reads from at a time.
const MAX_HOLDERS: usize = 2 * MAX_NODES;

/// A search. Every node that the look-up asks lists the providers that it holds. Each record is
/// then fetched from just one node that listed it, or from the next if that one fails.
pub(crate) struct Search {
    pub(crate) key: Key,
    pub(super) lookup: Lookup,
    holders: BTreeMap<NodeId, Holder>,
    /// The records found so far: at most
    /// [`Config::max_records_per_key`](crate::Config::max_records_per_key).
    found: BTreeMap<NodeId, Record>,
    /// The providers whose records are on their way.
    fetching: BTreeSet<NodeId>,
    /// Records that were listed by a holder which then fell silent.
    undelivered: Vec<(NodeId, Version)>,
    cut_short: bool,
}

/// A node that has listed records which the search still lacks. It has at most one request in
/// flight.
#[derive(Default)]
struct Holder {
    /// The entries of its current page that have not been fetched.
    listed: Vec<(NodeId, Version)>,
    /// Where its next page starts, if it has one.
    after: Option<NodeId>,
    /// The records that it is being asked for. This is empty while it is being asked for a page.
    asked: Vec<(NodeId, Version)>,
    busy: bool,
}

fn has(found: &BTreeMap<NodeId, Record>, (provider, version): &(NodeId, Version)) -> bool {
    found.get(provider).is_some_and(|record| record.version() >= *version)
}

impl Search {
    pub(crate) fn new(cx: &Context, key: Key) -> Self {
        let held = cx.store.list(key, None).map(|record| (record.provider(), record.clone()));
        Self {
            key,
            // The look-up is wider than the number of holders, so records are still found after
            // closer nodes have joined.
            lookup: cx.lookup(key.point(), cx.config.bucket_size),
            holders: BTreeMap::new(),
            found: held.collect(),
            fetching: BTreeSet::new(),
            undelivered: Vec::new(),
            cut_short: false,
        }
    }

    pub(super) fn next(&mut self) -> Option<NextRequest> {
        let key = self.key;
        if let Some(peer) = self.lookup.next() {
            return Some(NextRequest {
                peer,
                part: LOOKUP,
                request: Request::List { key, after: None },
            });
        }
        for (&peer, holder) in self.holders.iter_mut().filter(|(_, holder)| !holder.busy) {
            holder.listed.retain(|entry| !has(&self.found, entry));
            let free =
                holder.listed.extract_if(.., |(provider, _)| self.fetching.insert(*provider));
            holder.asked = free.take(MAX_NODES).collect();
            let request = if !holder.asked.is_empty() {
                let providers: Vec<_> =
                    holder.asked.iter().map(|(provider, _)| *provider).collect();
                Request::Fetch { key, providers: Ids::new(&providers) }
            } else if holder.listed.is_empty() && holder.after.is_some() {
                Request::List { key, after: holder.after }
            } else {
                continue;
            };
            holder.busy = true;
            return Some(NextRequest { peer, part: TRANSFER, request });
        }
        self.holders.retain(|_, holder| holder.busy || !holder.listed.is_empty());
        None
    }

    pub(super) fn settle(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        part: usize,
        reply: Option<Reply>,
    ) {
        if part == LOOKUP {
            cx.feed(&mut self.lookup, &peer, nodes(&reply));
            if let Some(Reply::Listed { page, .. }) = reply {
                self.take_page(cx, peer, None, page);
            }
            return;
        }
        let Some(mut holder) = self.holders.remove(&peer) else { return };
        holder.busy = false;
        for (provider, _) in &holder.asked {
            self.fetching.remove(provider);
        }
        match reply {
            Some(Reply::Listed { page, .. }) if holder.asked.is_empty() => {
                self.take_page(cx, peer, holder.after, page);
            }
            Some(Reply::Fetched { served: served @ 1.., records }) if !holder.asked.is_empty() => {
                self.take_records(cx, records);
                holder.listed.extend(holder.asked.drain(..).skip(served as usize));
                self.holders.insert(peer, holder);
            }
            _ => {
                self.undelivered.extend(holder.asked.into_iter().chain(holder.listed));
                self.cut_short |= holder.after.is_some();
            }
        }
    }

    fn take_page(&mut self, cx: &Context, peer: NodeId, after: Option<NodeId>, page: Page) {
        // Pages must move forward, or a holder could keep the search going in circles.
        let last = page.entries.last().map(|(provider, _)| *provider);
        let after = last.filter(|_| page.more && last > after);
        let mut listed = page.entries;
        listed.retain(|entry| {
            if let Some(cached) = cx.cache.get(self.key, entry.0)
                && cached.version() >= entry.1
            {
                self.keep(cx, cached.clone());
            }
            !has(&self.found, entry)
        });
        if listed.is_empty() && after.is_none() {
            return;
        }
        if self.holders.len() < MAX_HOLDERS {
            self.holders.insert(peer, Holder { listed, after, ..Holder::default() });
        } else {
            self.cut_short = true;
        }
    }

    fn take_records(&mut self, cx: &mut Context, records: Vec<Bytes>) {
        for encoded in records {
            let record = Record::verify(&*cx.signer, encoded);
            if let Some(record) = record.filter(|record| record.key() == self.key) {
                cx.cache.insert(cx.now, record.clone());
                self.keep(cx, record);
            }
        }
    }

    fn keep(&mut self, cx: &Context, record: Record) {
        let provider = record.provider();
        if self.found.len() >= cx.config.max_records_per_key && !self.found.contains_key(&provider)
        {
            self.cut_short = true;
        } else if !has(&self.found, &(provider, record.version())) {
            self.found.insert(provider, record);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.lookup.is_done() && self.holders.is_empty()
    }

    /// The outcome, for each call that shared this search.
    pub(crate) fn finish(self, cx: &Context) -> impl Fn(QueryId) -> Event + use<> {
        let peers = self.lookup.peers();
        let mut closest = peers.iter().take(cx.config.replication);
        let complete = self.is_done()
            && !self.cut_short
            && self.undelivered.iter().all(|entry| has(&self.found, entry))
            && (peers.is_empty() || closest.any(|peer| peer.state == State::Answered));
        let listers: Vec<_> = self.lookup.responders().map(|peer| peer.id).collect();
        let (key, records) = (self.key, self.found.into_values().collect::<Vec<_>>());
        move |query| {
            let (records, listers) = (records.clone(), listers.clone());
            Event::Providers { query, key, records, complete, listers }
        }
    }
}

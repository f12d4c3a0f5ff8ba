//! Fetching the records that gossip and exchanges only name: each from one peer at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mesh_wire::NodeId;

use crate::message::{Item, Status};
use crate::record::{Age, Version};
use crate::swim::Mode;
use crate::{State, Swim};

/// The most records served for one message.
pub(crate) const MAX_WANTS: usize = 128;
/// The most fetches under way. What does not fit is left to the next exchange.
const MAX_FETCHES: usize = 4096;
const RETRIES: u8 = 2;

#[derive(Default)]
pub(crate) struct Fetches {
    open: BTreeMap<NodeId, Fetch>,
    timers: BTreeSet<(Instant, NodeId)>,
}

struct Fetch {
    /// Who last spoke of the record, and so is asked next.
    peer: NodeId,
    status: Status,
    due: Instant,
    retries: u8,
}

impl Fetches {
    pub(crate) fn due(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    fn take(&mut self, id: NodeId) -> Option<Fetch> {
        let fetch = self.open.remove(&id)?;
        self.timers.remove(&(fetch.due, id));
        Some(fetch)
    }

    fn put(&mut self, fetch: Fetch) {
        self.timers.insert((fetch.due, fetch.status.id));
        self.open.insert(fetch.status.id, fetch);
    }
}

impl Swim {
    /// The request to send to `peer` for the record behind `status`, unless one is under way.
    pub(crate) fn want(&mut self, peer: NodeId, status: &Status) -> Option<Item> {
        if let Some(fetch) = self.fetches.open.get_mut(&status.id) {
            if status.version.against(fetch.status.version) != Age::Older {
                (fetch.peer, fetch.status) = (peer, status.clone());
            }
            return None;
        }
        if self.fetches.open.len() >= MAX_FETCHES {
            return None;
        }
        let due = self.now + self.config.retry_after();
        self.fetches.put(Fetch { peer, status: status.clone(), due, retries: RETRIES });
        Some(self.request_for(status.id))
    }

    /// The request for the record of a node that probes us but is unknown here.
    pub(crate) fn want_stranger(&mut self, id: NodeId) -> Option<Item> {
        let version = Version { boot: 0, incarnation: 0, run: 0 };
        self.has_room().then(|| self.want(id, &Status { id, version, state: State::Alive }))?
    }

    fn request_for(&self, id: NodeId) -> Item {
        Item::Want { id, credential: self.table.get(&id).map(|m| m.profile.credential_tag()) }
    }

    pub(crate) fn on_want(&self, id: NodeId, credential: Option<u64>) -> Item {
        self.table.get(&id).map_or(Item::Unknown { id }, |member| {
            Item::record(member, credential != Some(member.profile.credential_tag()))
        })
    }

    /// Notes that `from` sent what it has of `id`, whether or not that proves acceptable.
    pub(crate) fn settle_fetch(&mut self, from: NodeId, id: NodeId, got: Option<Version>) {
        self.exchanges.served(from, id, got);
        let settled = self.fetches.open.get(&id).is_some_and(|fetch| match got {
            // A newer one may have been announced while this was on its way.
            Some(version) => version.against(fetch.status.version) != Age::Older,
            None => fetch.peer == from,
        });
        if settled {
            self.fetches.take(id);
        }
    }

    pub(crate) fn run_fetches(&mut self) {
        let mut requests = BTreeMap::<_, Vec<_>>::new();
        while let Some(&(due, id)) = self.fetches.timers.first()
            && due <= self.now
            && let Some(fetch) = self.fetches.take(id)
        {
            if fetch.retries > 0 && self.needs(&fetch.status) {
                requests.entry(fetch.peer).or_default().push(self.request_for(id));
                let due = self.now + self.config.retry_after();
                self.fetches.put(Fetch { due, retries: fetch.retries - 1, ..fetch });
            }
        }
        for (peer, wants) in requests {
            for wants in wants.chunks(MAX_WANTS) {
                self.send(peer, wants, Mode::ANSWER);
            }
        }
    }
}

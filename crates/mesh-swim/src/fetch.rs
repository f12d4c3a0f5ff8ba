//! Fetches the records that gossip and exchanges have only named. Each is asked of one peer at a
//! time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mesh_wire::NodeId;

use crate::context::{Context, SendOptions};
use crate::member::State;
use crate::merge::needs;
use crate::message::{Item, Status};
use crate::own_record::OwnRecord;
use crate::record::{Age, Version};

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
    /// The peer that last mentioned the record, and so is asked next.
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

    /// Starts to fetch the record behind `status`, and returns the request to send to `peer`.
    /// Returns `None` if that fetch is under way already, or too many others are.
    pub(crate) fn want(&mut self, cx: &Context, peer: NodeId, status: &Status) -> Option<Item> {
        if let Some(fetch) = self.open.get_mut(&status.id) {
            if status.version.compare(fetch.status.version) != Age::Older {
                (fetch.peer, fetch.status) = (peer, status.clone());
            }
            return None;
        }
        if self.open.len() >= MAX_FETCHES {
            return None;
        }
        let due = cx.now + cx.config.retry_after();
        self.put(Fetch { peer, status: status.clone(), due, retries: RETRIES });
        Some(request_for(cx, status.id))
    }

    /// Like [`want`](Self::want), for a node that probes this one but is not known here.
    pub(crate) fn want_stranger(&mut self, cx: &Context, id: NodeId) -> Option<Item> {
        let version = Version { boot: 0, incarnation: 0, run: 0 };
        cx.has_room().then(|| self.want(cx, id, &Status { id, version, state: State::Alive }))?
    }

    /// Notes that `from` has sent its version of the record of `id`, or `None` if it has none. The
    /// fetch ends whether or not the record proves acceptable.
    pub(crate) fn on_answer(&mut self, from: NodeId, id: NodeId, got: Option<Version>) {
        let settled = self.open.get(&id).is_some_and(|fetch| match got {
            // A newer version may have been announced while this one was on its way.
            Some(version) => version.compare(fetch.status.version) != Age::Older,
            None => fetch.peer == from,
        });
        if settled {
            self.take(id);
        }
    }

    pub(crate) fn run(&mut self, cx: &mut Context, own: &OwnRecord) {
        let mut requests = BTreeMap::<_, Vec<_>>::new();
        while let Some(&(due, id)) = self.timers.first()
            && due <= cx.now
            && let Some(fetch) = self.take(id)
        {
            if fetch.retries > 0 && needs(cx, own, &fetch.status) {
                requests.entry(fetch.peer).or_default().push(request_for(cx, id));
                let due = cx.now + cx.config.retry_after();
                self.put(Fetch { due, retries: fetch.retries - 1, ..fetch });
            }
        }
        for (peer, wants) in requests {
            for wants in wants.chunks(MAX_WANTS) {
                cx.send(peer, wants, SendOptions::ANSWER);
            }
        }
    }
}

pub(crate) fn request_for(cx: &Context, id: NodeId) -> Item {
    Item::Want { id, credential: cx.table.get(&id).map(|m| m.profile.credential_tag()) }
}

/// Answers a request for the record of `id`.
pub(crate) fn on_want(cx: &Context, id: NodeId, credential: Option<u64>) -> Item {
    cx.table.get(&id).map_or(Item::Unknown { id }, |member| {
        Item::record(member, credential != Some(member.profile.credential_tag()))
    })
}

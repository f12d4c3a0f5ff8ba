//! The messages that this node has yet to hand to their queues.

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::{Lane, Ledger, Line, OVERHEAD, weight};
use crate::Error;
use crate::entry::{Address, Arrival, Key, Place, Route, Value};
use crate::protocol::MAX_BATCH;

impl Ledger {
    pub(crate) fn route(&self, to: &Address) -> Option<Route> {
        self.lanes.get(to).map(|lane| lane.route)
    }

    pub(super) fn set_route(&mut self, to: &Address, route: Route) {
        self.lanes.entry(to.clone()).or_insert(Lane { route, line: Line::default() }).route = route;
        self.write(Key::Route(to.clone()), Some(Value::Route(route)));
    }

    pub(crate) fn pin(&mut self, to: &Address, host: [u8; 16]) {
        self.route(to)
            .into_iter()
            .for_each(|route| self.set_route(to, Route { host: Some(host), ..route }));
    }

    /// How many messages wait for each queue that has some.
    pub(crate) fn backlogs(&self) -> impl Iterator<Item = (&Address, u64)> {
        self.lanes.iter().map(|(to, lane)| (to, lane.line.len())).filter(|(_, count)| *count > 0)
    }

    /// The first and the last id that wait for `to`.
    pub(crate) fn backlog(&self, to: &Address) -> Option<RangeInclusive<u64>> {
        let ready = &self.lanes.get(to)?.line.ready;
        Some(*ready.first()?..=*ready.last()?)
    }

    /// Stores messages that are to be taken together. Returns their ids.
    pub(crate) fn post(
        &mut self,
        now: u64,
        to: &Address,
        payloads: Vec<Bytes>,
    ) -> Result<RangeInclusive<u64>, Error> {
        let (most, limit) = (self.config.outbox_bytes, self.config.max_queues);
        let waiting =
            self.lanes.get(to).map_or(0, |lane| lane.line.bytes + OVERHEAD * lane.line.len());
        if waiting >= most / 4 || self.outbox_bytes + weight(payloads.iter()) > most {
            return Err(Error::Full(format!(
                "the outbox has no more room for queue {}; wait until that is in reach, or raise queues.outbox_bytes",
                to.name
            )));
        }
        if !self.lanes.contains_key(to) && self.lanes.len() >= limit {
            let idle = self
                .lanes
                .iter()
                .find(|(_, lane)| lane.line.len() == 0)
                .map(|(idle, _)| idle.clone());
            self.discard(&idle.ok_or_else(|| Error::Limit(format!("the outbox is at its limit of {limit} queues; delete one, or raise queues.max_queues")))?);
        }
        let (first, count) = (self.next_id.max(now), payloads.len());
        for (at, payload) in payloads.into_iter().enumerate() {
            self.add(
                now,
                Arrival { place: Place::Outbox(to.clone()), from: None, more: at + 1 < count },
                payload,
            );
        }
        Ok(first..=self.next_id - 1)
    }

    /// The ids of the first sends for `to`, each with whether the next belongs with it: at most `sends`
    /// of them, and past the first at most `bytes`.
    pub(crate) fn front(&self, to: &Address, sends: usize, bytes: usize) -> Vec<(u64, bool)> {
        let (mut ids, mut whole, mut count, mut total) = (Vec::new(), 0, 0, 0);
        for &id in self.lanes.get(to).into_iter().flat_map(|lane| &lane.line.ready) {
            let message = &self.messages[&id];
            total += message.size as usize + 64;
            if count > 0 && (count >= sends || total > bytes || ids.len() >= MAX_BATCH) {
                ids.truncate(whole);
                break;
            }
            // A crash may have kept only the start of a send.
            let more = message.more && self.messages.contains_key(&(id + 1));
            ids.push((id, more));
            if !more {
                (whole, count) = (ids.len(), count + 1);
            }
        }
        ids
    }

    fn posted(&self, to: &Address, ids: RangeInclusive<u64>) -> Vec<u64> {
        self.lanes.get(to).map_or(Vec::new(), |lane| lane.line.ready.range(ids).copied().collect())
    }

    pub(crate) fn unpost(&mut self, to: &Address, ids: RangeInclusive<u64>) {
        self.posted(to, ids).into_iter().for_each(|id| self.remove(id));
    }

    /// Moves messages that their queue will not take to this node's queue `NAME.refused`.
    pub(crate) fn give_up(&mut self, to: &Address, ids: RangeInclusive<u64>) {
        self.posted(to, ids).into_iter().for_each(|id| self.set_aside(id, &to.name, "refused"));
    }

    /// Forgets a queue, and the messages for it. Returns whether there were any.
    pub(crate) fn discard(&mut self, to: &Address) -> bool {
        let any = self.backlog(to).map(|ids| self.unpost(to, ids)).is_some();
        if self.lanes.remove(to).is_some() {
            self.write(Key::Route(to.clone()), None);
        }
        any
    }
}

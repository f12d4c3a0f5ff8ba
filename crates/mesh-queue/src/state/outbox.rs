//! The messages that this node has yet to hand to their queues.

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::{Lane, Ledger, Line, weight};
use crate::Error;
use crate::entry::{Address, Arrival, Key, Place, Route, Secret, Value};
use crate::protocol::MAX_BATCH;

impl Ledger {
    pub(crate) fn route(&self, to: &Address) -> Option<Route> {
        self.lanes.get(to).map(|lane| lane.route)
    }

    /// The route, with the sender of the first message that waits for `to`.
    pub(crate) fn next_route(&self, to: &Address) -> Option<Route> {
        let route = self.route(to)?;
        Some(Route { sender: self.first_sender(to).unwrap_or(route.sender), ..route })
    }

    fn first_sender(&self, to: &Address) -> Option<Secret> {
        self.messages[self.lanes.get(to)?.line.ready.first()?].sender
    }

    pub(super) fn set_route(&mut self, to: &Address, route: Route) {
        let new = || Lane { route, sender: rand::random(), line: Line::default() };
        self.lanes.entry(to.clone()).or_insert_with(new).route = route;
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
        let waiting = self.lanes.get(to).map_or(0, |lane| lane.line.weight());
        if waiting >= most / 4 || !self.has_outbox_room(to, weight(payloads.iter())) {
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
        let place = Place::Outbox(to.clone());
        self.line(&place);
        let sender = self.lanes[to].sender;
        for (at, payload) in payloads.into_iter().enumerate() {
            let from = Some((sender, first + at as u64));
            self.add(now, Arrival { place: place.clone(), from, more: at + 1 < count }, payload);
        }
        Ok(first..=self.next_id - 1)
    }

    /// The ids of the first sends for `to`, each with whether the next belongs with it: at most `sends`
    /// of them, and past the first at most `bytes`. They all have one [sender](Self::next_route).
    pub(crate) fn front(&self, to: &Address, sends: usize, bytes: usize) -> Vec<(u64, bool)> {
        let (mut ids, mut whole, mut count, mut total) = (Vec::new(), 0, 0, 0);
        let sender = self.first_sender(to);
        for &id in self.lanes.get(to).into_iter().flat_map(|lane| &lane.line.ready) {
            let message = &self.messages[&id];
            if message.sender != sender {
                break;
            }
            total += message.size as usize + 64;
            if count > 0 && (count >= sends || total > bytes || ids.len() >= MAX_BATCH) {
                ids.truncate(whole);
                break;
            }
            // A crash may have kept only the start of a send.
            let next = self.messages.get(&(id + 1));
            let more = message.more && next.is_some_and(|next| next.sender == sender);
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

//! The messages that this node has yet to hand to their queues.

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::messages::{QueueState, weight};
use crate::Error;
use crate::entry::{Address, Arrival, Destination, Key, Location, Secret};
use crate::protocol::MAX_BATCH;

impl QueueState {
    pub(crate) fn destination(&self, to: &Address) -> Option<Destination> {
        self.outbox.get(to).map(|pending| pending.destination)
    }

    /// The destination for `to`, with the sender's id under which its first waiting message is
    /// sent.
    pub(crate) fn next_destination(&self, to: &Address) -> Option<Destination> {
        let destination = self.destination(to)?;
        Some(Destination {
            sender: self.first_sender(to).unwrap_or(destination.sender),
            ..destination
        })
    }

    fn first_sender(&self, to: &Address) -> Option<Secret> {
        self.messages[self.outbox.get(to)?.list.ready.first()?].sender
    }

    /// Makes the node with the tag `host` the only one that batches for `to` may go to.
    pub(crate) fn pin(&mut self, to: &Address, host: [u8; 16]) {
        self.destination(to).into_iter().for_each(|destination| {
            self.set_destination(to, Destination { host: Some(host), ..destination });
        });
    }

    /// How many messages wait for each queue that has some.
    pub(crate) fn backlogs(&self) -> impl Iterator<Item = (&Address, u64)> {
        self.outbox
            .iter()
            .map(|(to, pending)| (to, pending.list.len()))
            .filter(|(_, count)| *count > 0)
    }

    /// The ids of the first and the last message that wait for `to`.
    pub(crate) fn backlog(&self, to: &Address) -> Option<RangeInclusive<u64>> {
        let ready = &self.outbox.get(to)?.list.ready;
        Some(*ready.first()?..=*ready.last()?)
    }

    /// Stores the messages of one send, which their queue must take together. Returns their ids.
    pub(crate) fn add_to_outbox(
        &mut self,
        now: u64,
        to: &Address,
        payloads: Vec<Bytes>,
    ) -> Result<RangeInclusive<u64>, Error> {
        let (most, limit) = (self.config.outbox_bytes, self.config.max_queues);
        let waiting = self.outbox.get(to).map_or(0, |pending| pending.list.weight());
        if waiting >= most / 4 || !self.has_outbox_room(to, weight(payloads.iter())) {
            return Err(Error::Full(format!(
                "the outbox has no more room for queue {}; wait until that is in reach, or raise queues.outbox_bytes",
                to.name
            )));
        }
        if !self.outbox.contains_key(to) && self.outbox.len() >= limit {
            let idle = self
                .outbox
                .iter()
                .find(|(_, pending)| pending.list.len() == 0)
                .map(|(idle, _)| idle.clone());
            self.discard(&idle.ok_or_else(|| Error::Limit(format!("the outbox is at its limit of {limit} queues; delete one, or raise queues.max_queues")))?);
        }
        let (first, count) = (self.next_id.max(now), payloads.len());
        let location = Location::Outbox(to.clone());
        self.list(&location);
        let sender = self.outbox[to].sender;
        for (at, payload) in payloads.into_iter().enumerate() {
            let from = Some((sender, first + at as u64));
            self.add(
                now,
                Arrival { location: location.clone(), from, more: at + 1 < count },
                payload,
            );
        }
        Ok(first..=self.next_id - 1)
    }

    /// The ids of the oldest messages for `to`, each with whether the next belongs to the same
    /// send.
    ///
    /// They are whole sends: at most `sends` of them, and at most `bytes` unless the first is
    /// larger by itself. They all have one [sender](Self::next_destination).
    pub(crate) fn front(&self, to: &Address, sends: usize, bytes: usize) -> Vec<(u64, bool)> {
        let (mut ids, mut whole, mut count, mut total) = (Vec::new(), 0, 0, 0);
        let sender = self.first_sender(to);
        for &id in self.outbox.get(to).into_iter().flat_map(|pending| &pending.list.ready) {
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

    fn outbox_ids(&self, to: &Address, ids: RangeInclusive<u64>) -> Vec<u64> {
        self.outbox
            .get(to)
            .map_or(Vec::new(), |pending| pending.list.ready.range(ids).copied().collect())
    }

    pub(crate) fn remove_from_outbox(&mut self, to: &Address, ids: RangeInclusive<u64>) {
        self.outbox_ids(to, ids).into_iter().for_each(|id| self.remove(id));
    }

    /// Moves messages that their queue will not take to this node's queue `NAME.refused`.
    pub(crate) fn move_to_refused(&mut self, to: &Address, ids: RangeInclusive<u64>) {
        self.outbox_ids(to, ids)
            .into_iter()
            .for_each(|id| self.move_to_side_queue(id, &to.name, "refused"));
    }

    /// Forgets a destination, and the messages that wait for it. Returns whether there were any.
    pub(crate) fn discard(&mut self, to: &Address) -> bool {
        let any = self.backlog(to).map(|ids| self.remove_from_outbox(to, ids)).is_some();
        if self.outbox.remove(to).is_some() {
            self.write(Key::Destination(to.clone()), None);
        }
        any
    }
}

//! The queues that this node holds.

use std::sync::Arc;
use std::time::Duration;

use mesh_event::encoding::BatchEntry;
use mesh_event::{QueueOptions, QueueStatus};
use mesh_pubsub::port::Allowance;
use mesh_wire::Topic;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Ledger, Line, Queue, beside, weight};
use crate::Error;
use crate::entry::{Arrival, Key, Place, Secret, Settings, Standing, Value};

/// The senders that are remembered, over all queues. Beyond it the tenth that was silent longest goes.
const MAX_MARKS: usize = 100_000;
/// So that `$queue.NAME.refused` is still a valid name.
const MAX_NAME: usize = 240;

/// One delivery of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) id: u64,
    pub(crate) token: Secret,
}

impl Ledger {
    pub(crate) fn declared(&self) -> impl Iterator<Item = (&Topic, &Settings)> {
        self.queues.iter().map(|(name, queue)| (name, &queue.settings))
    }

    pub(crate) fn holds(&self, name: &Topic) -> bool {
        self.queues.contains_key(name)
    }

    fn queue(&self, name: &Topic) -> Result<&Queue, Error> {
        self.queues.get(name).ok_or_else(|| Error::NotFound(name.clone()))
    }

    pub(super) fn set_queue(&mut self, name: &Topic, settings: Settings) {
        let new = || Queue { settings, line: Line::default(), news: Arc::default() };
        self.queues.entry(name.clone()).or_insert_with(new).settings = settings;
        self.write(Key::Queue(name.clone()), Some(Value::Queue(settings)));
        self.redeclared = true;
    }

    /// Returns whether the queue is new.
    pub(crate) fn declare(&mut self, name: &Topic, options: &QueueOptions) -> Result<bool, Error> {
        let old = self.queues.get(name).map(|queue| queue.settings);
        let settings = old.unwrap_or(Settings::DEFAULT).with(options)?;
        let dead =
            beside(name, "dead").filter(|dead| settings.max_deliveries > 0 && !self.holds(dead));
        let (new, limit) = (usize::from(old.is_none()) + dead.iter().len(), self.config.max_queues);
        if new > 0 && name.as_str().len() > MAX_NAME {
            return Err(Error::Invalid("a queue's name can have at most 240 bytes"));
        } else if new > 0 && self.queues.len() + new > limit {
            return Err(Error::Limit(format!(
                "the node is at its limit of {limit} queues; delete one, or raise queues.max_queues"
            )));
        }
        dead.iter().for_each(|dead| self.set_queue(dead, Settings::IMPLIED));
        if old != Some(settings) {
            self.set_queue(name, settings);
        }
        Ok(old.is_none())
    }

    /// Its dead-letter queue goes too, if that is empty and was never changed.
    pub(crate) fn delete(&mut self, name: &Topic) -> Result<(), Error> {
        let Line { ready, hidden, .. } = &self.queue(name)?.line;
        for id in ready.iter().chain(hidden).copied().collect::<Vec<_>>() {
            self.remove(id);
        }
        for ((name, sender), _) in
            self.marks.extract_if(|(of, _), _| of == name).collect::<Vec<_>>()
        {
            self.write(Key::Mark(name, sender), None);
        }
        self.queues.remove(name).inspect(|queue| queue.news.notify_waiters());
        self.write(Key::Queue(name.clone()), None);
        self.redeclared = true;
        let is_unused =
            |queue: &Queue| queue.settings == Settings::IMPLIED && queue.line.len() == 0;
        let dead = beside(name, "dead").filter(|dead| self.queue(dead).is_ok_and(is_unused));
        dead.map_or(Ok(()), |dead| self.delete(&dead))
    }

    pub(crate) fn status(&self, name: &Topic) -> Result<QueueStatus, Error> {
        let (Queue { settings, line, .. }, mut status) =
            (self.queue(name)?, QueueStatus::default());
        (status.options, status.bytes) = (settings.options(), line.bytes);
        (status.ready, status.in_flight) = (line.ready.len() as u64, line.hidden.len() as u64);
        Ok(status)
    }

    fn check_room(&self, name: &Topic, group: &[BatchEntry]) -> Result<(), Error> {
        let Queue { settings: Settings { max_messages, max_bytes, .. }, line, .. } =
            self.queue(name)?;
        let (count, bytes) = (
            group.len() as u64,
            group.iter().map(|parcel| parcel.payload.len() as u64).sum::<u64>(),
        );
        let (weight, most) =
            (weight(group.iter().map(|parcel| &parcel.payload)), self.config.max_bytes);
        let full = |limit: String| {
            Err(Error::Full(format!(
                "queue {name} is full, at {limit}; receive from it, or raise the limit"
            )))
        };
        if count > *max_messages || bytes > *max_bytes || weight > most {
            Err(Error::TooLarge(format!(
                "queue {name} could not hold this even if it were empty; send less at once, or raise its limits"
            )))
        } else if line.len() + count > *max_messages {
            full(format!("its max_messages of {max_messages}"))
        } else if line.bytes + bytes > *max_bytes {
            full(format!("its max_bytes of {max_bytes}"))
        } else if !self.has_queue_room(name, weight) {
            full(format!("its node's queues.max_bytes of {most}"))
        } else {
            Ok(())
        }
    }

    /// Takes the first parcels that are new and fit. Returns the sequence through which the queue has
    /// had them all, and fails only if that would be none.
    pub(crate) fn enqueue(
        &mut self,
        now: u64,
        name: &Topic,
        sender: Option<Secret>,
        parcels: &[BatchEntry],
        allowance: Option<&Allowance>,
    ) -> Result<u64, Error> {
        self.queue(name)?;
        let mark = sender
            .and_then(|sender| self.marks.get(&(name.clone(), sender)))
            .map(|(mark, _)| *mark);
        let (known, new) =
            parcels.split_at(parcels.partition_point(|parcel| Some(parcel.sequence) <= mark));
        let mut through = known.last().map(|parcel| parcel.sequence);
        for group in new.chunk_by(|parcel, _| parcel.more) {
            let payloads = group.iter().map(|parcel| &parcel.payload);
            let room = self.check_room(name, group);
            match room.and_then(|()| self.check_quota(allowance, payloads, sender.and(Some(name))))
            {
                Err(_) if through.is_some() => break,
                room => room?,
            }
            for BatchEntry { sequence, payload, .. } in group {
                let from = sender.map(|sender| (sender, *sequence));
                self.add(
                    now,
                    Arrival { place: Place::Queue(name.clone()), from, more: false },
                    payload.clone(),
                );
                through = Some(*sequence);
            }
        }
        if let Some((sender, through)) = sender.zip(through).filter(|_| through > mark) {
            self.set_mark(name, sender, through);
        }
        Ok(through.unwrap_or(0))
    }

    pub(super) fn set_mark(&mut self, name: &Topic, sender: Secret, sequence: u64) {
        self.marks.insert((name.clone(), sender), (sequence, self.next_id));
        self.write(Key::Mark(name.clone(), sender), Some(Value::Mark(sequence)));
        if self.marks.len() > MAX_MARKS {
            let mut ages: Vec<_> = self.marks.values().map(|(_, age)| *age).collect();
            let cutoff = *ages.select_nth_unstable(MAX_MARKS / 10).1;
            for ((name, sender), _) in
                self.marks.extract_if(|_, (_, age)| *age <= cutoff).collect::<Vec<_>>()
            {
                self.write(Key::Mark(name, sender), None);
            }
        }
    }

    /// Has every receiver look again.
    pub(crate) fn wake_all(&self) {
        self.queues.values().for_each(|queue| queue.news.notify_waiters());
    }

    pub(crate) fn news(&self, name: &Topic) -> Result<Arc<Notify>, Error> {
        Ok(self.queue(name)?.news.clone())
    }

    /// Hides the oldest ready messages: at most `count`, and past the first at most `bytes`. Gives
    /// each one's lease and deliveries.
    pub(crate) fn take(
        &mut self,
        now: u64,
        name: &Topic,
        count: usize,
        bytes: usize,
    ) -> Result<Vec<(Lease, u32)>, Error> {
        self.expire(now);
        let (Queue { settings, line, .. }, mut taken, mut total) =
            (self.queue(name)?, Vec::new(), 0);
        for &id in line.ready.iter().take(count) {
            let message = &self.messages[&id];
            total += message.size as usize + 64;
            if total > bytes && !taken.is_empty() {
                break;
            }
            taken.push((Lease { id, token: rand::random() }, message.deliveries.saturating_add(1)));
        }
        let hidden_until = now + settings.visibility.as_micros() as u64;
        for &(Lease { id, token }, deliveries) in &taken {
            self.restate(
                id,
                Standing { queue: name.clone(), deliveries, token: Some(token), hidden_until },
            );
        }
        Ok(taken)
    }

    /// The standing of the message, if `lease` is its latest and it is still in `name`.
    fn leased(&self, name: &Topic, lease: &Lease) -> Option<Standing> {
        // All bytes are compared, so that the time taken says nothing of the token.
        let is_same =
            |token: Secret| u128::from_le_bytes(token) == u128::from_le_bytes(lease.token);
        let message =
            self.messages.get(&lease.id).filter(|message| message.token.is_some_and(is_same))?;
        let standing = Standing {
            queue: name.clone(),
            deliveries: message.deliveries,
            token: message.token,
            hidden_until: message.hidden_until,
        };
        matches!(&message.place, Place::Queue(queue) if queue == name).then_some(standing)
    }

    /// Like the three below, it returns whether the lease counted.
    pub(crate) fn ack(&mut self, name: &Topic, lease: &Lease) -> bool {
        self.leased(name, lease).map(|_| self.remove(lease.id)).is_some()
    }

    pub(crate) fn nack(&mut self, now: u64, name: &Topic, lease: &Lease, delay: Duration) -> bool {
        let Some(standing) = self.leased(name, lease) else { return false };
        if !self.bury_if_spent(lease.id) {
            let hidden_until = if delay.is_zero() { 0 } else { now + delay.as_micros() as u64 };
            self.restate(lease.id, Standing { token: None, hidden_until, ..standing });
        }
        true
    }

    pub(crate) fn extend(&mut self, now: u64, name: &Topic, lease: &Lease, time: Duration) -> bool {
        let Some(standing) = self.leased(name, lease) else { return false };
        self.restate(
            lease.id,
            Standing { hidden_until: now + time.as_micros() as u64, ..standing },
        );
        true
    }

    /// Undoes a delivery that reached no consumer.
    pub(crate) fn release(&mut self, name: &Topic, lease: &Lease) -> bool {
        let Some(standing) = self.leased(name, lease) else { return false };
        self.restate(
            lease.id,
            Standing {
                deliveries: standing.deliveries.saturating_sub(1),
                token: None,
                hidden_until: 0,
                ..standing
            },
        );
        true
    }

    fn bury_if_spent(&mut self, id: u64) -> bool {
        let message = &self.messages[&id];
        let Place::Queue(name) = message.place.clone() else { return false };
        let spent = (1..=message.deliveries).contains(&self.queues[&name].settings.max_deliveries);
        if spent {
            self.set_aside(id, &name, "dead");
        }
        spent
    }

    /// When a hidden message next comes back.
    pub(crate) fn next_timeout(&self) -> Option<u64> {
        self.timers.first().map(|(time, _)| *time)
    }

    /// A message that comes back needs no record, and its receipt counts until it is received again.
    pub(crate) fn expire(&mut self, now: u64) {
        while let Some(&(_, id)) = self.timers.first().filter(|(time, _)| *time <= now) {
            if !self.bury_if_spent(id)
                && let Some(message) = self.unlink(id)
            {
                self.link(id, super::Message { hidden_until: 0, ..message });
            }
        }
    }
}

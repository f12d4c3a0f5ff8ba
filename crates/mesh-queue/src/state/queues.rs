//! The queues that this node holds.

use std::sync::Arc;
use std::time::Duration;

use mesh_event::encoding::BatchEntry;
use mesh_event::{QueueOptions, QueueStatus};
use mesh_store::Allowance;
use mesh_wire::Topic;
use tokio::sync::Notify;

use super::messages::{HeldQueue, Message, MessageList, QueueState, side_queue, weight};
use crate::Error;
use crate::entry::{Arrival, DeliveryState, Key, Location, QueueSettings, Secret, Value};
use crate::protocol::Lease;

/// The most senders' marks that are kept, over all queues. Beyond this, the tenth of them that have
/// been silent longest are forgotten.
const MAX_MARKS: usize = 100_000;
/// The longest name of a queue. It leaves room for `$queue.NAME.refused` to be a valid topic.
const MAX_NAME: usize = 240;

impl QueueState {
    pub(crate) fn declared(&self) -> impl Iterator<Item = (&Topic, &QueueSettings)> {
        self.queues.iter().map(|(name, queue)| (name, &queue.settings))
    }

    pub(crate) fn holds(&self, name: &Topic) -> bool {
        self.queues.contains_key(name)
    }

    fn queue(&self, name: &Topic) -> Result<&HeldQueue, Error> {
        self.queues.get(name).ok_or_else(|| Error::NotFound(name.clone()))
    }

    /// Creates a queue with its dead-letter queue, or changes its settings. Returns whether it is
    /// new.
    pub(crate) fn declare(&mut self, name: &Topic, options: &QueueOptions) -> Result<bool, Error> {
        let old = self.queues.get(name).map(|queue| queue.settings);
        let settings = old.unwrap_or(QueueSettings::DEFAULT).with(options)?;
        let dead = side_queue(name, "dead")
            .filter(|dead| settings.max_deliveries > 0 && !self.holds(dead));
        let (new, limit) = (usize::from(old.is_none()) + dead.iter().len(), self.config.max_queues);
        if new > 0 && name.as_str().len() > MAX_NAME {
            return Err(Error::Invalid("a queue's name can have at most 240 bytes"));
        } else if new > 0 && self.queues.len() + new > limit {
            return Err(Error::Limit(format!(
                "the node is at its limit of {limit} queues; delete one, or raise queues.max_queues"
            )));
        }
        dead.iter().for_each(|dead| self.set_queue(dead, QueueSettings::IMPLIED));
        if old != Some(settings) {
            self.set_queue(name, settings);
        }
        Ok(old.is_none())
    }

    /// Deletes a queue. Its dead-letter queue is deleted too, if that is empty and was never
    /// changed.
    pub(crate) fn delete(&mut self, name: &Topic) -> Result<(), Error> {
        let MessageList { ready, hidden, .. } = &self.queue(name)?.list;
        for id in ready.iter().chain(hidden).copied().collect::<Vec<_>>() {
            self.remove(id);
        }
        for ((name, sender), _) in
            self.marks.extract_if(|(of, _), _| of == name).collect::<Vec<_>>()
        {
            self.write(Key::Mark(name, sender), None);
        }
        self.queues.remove(name).inspect(|queue| queue.ready_signal.notify_waiters());
        self.write(Key::Queue(name.clone()), None);
        self.redeclared = true;
        let is_unused =
            |queue: &HeldQueue| queue.settings == QueueSettings::IMPLIED && queue.list.len() == 0;
        let dead = side_queue(name, "dead").filter(|dead| self.queue(dead).is_ok_and(is_unused));
        dead.map_or(Ok(()), |dead| self.delete(&dead))
    }

    pub(crate) fn status(&self, name: &Topic) -> Result<QueueStatus, Error> {
        let (HeldQueue { settings, list, .. }, mut status) =
            (self.queue(name)?, QueueStatus::default());
        (status.options, status.bytes) = (settings.options(), list.bytes);
        (status.ready, status.in_flight) = (list.ready.len() as u64, list.hidden.len() as u64);
        Ok(status)
    }

    /// Checks that the queue has room for all messages of one send.
    fn check_room(&self, name: &Topic, group: &[BatchEntry]) -> Result<(), Error> {
        let HeldQueue { settings: QueueSettings { max_messages, max_bytes, .. }, list, .. } =
            self.queue(name)?;
        let (count, bytes) =
            (group.len() as u64, group.iter().map(|entry| entry.payload.len() as u64).sum::<u64>());
        let (weight, most) =
            (weight(group.iter().map(|entry| &entry.payload)), self.config.max_bytes);
        let full = |limit: String| {
            Err(Error::Full(format!(
                "queue {name} is full, at {limit}; receive from it, or raise the limit"
            )))
        };
        if count > *max_messages || bytes > *max_bytes || weight > most {
            Err(Error::TooLarge(format!(
                "queue {name} could not hold this even if it were empty; send less at once, or raise its limits"
            )))
        } else if list.len() + count > *max_messages {
            full(format!("its max_messages of {max_messages}"))
        } else if list.bytes + bytes > *max_bytes {
            full(format!("its max_bytes of {max_bytes}"))
        } else if !self.has_queue_room(name, weight) {
            full(format!("its node's queues.max_bytes of {most}"))
        } else {
            Ok(())
        }
    }

    /// Enqueues the sends in a batch that are not duplicates, up to the first that does not fit.
    ///
    /// Returns the sequence through which the queue now has the batch. It fails only if the queue
    /// has none of it.
    pub(crate) fn enqueue(
        &mut self,
        now: u64,
        name: &Topic,
        sender: Option<Secret>,
        entries: &[BatchEntry],
        allowance: Option<&Allowance>,
    ) -> Result<u64, Error> {
        self.queue(name)?;
        let mark = sender
            .and_then(|sender| self.marks.get(&(name.clone(), sender)))
            .map(|(mark, _)| *mark);
        let (known, new) =
            entries.split_at(entries.partition_point(|entry| Some(entry.sequence) <= mark));
        let mut through = known.last().map(|entry| entry.sequence);
        for group in new.chunk_by(|entry, _| entry.more) {
            let payloads = group.iter().map(|entry| &entry.payload);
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
                    Arrival { location: Location::Queue(name.clone()), from, more: false },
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

    /// Wakes every waiting receive, so that it looks at its queue again.
    pub(crate) fn wake_all(&self) {
        self.queues.values().for_each(|queue| queue.ready_signal.notify_waiters());
    }

    /// What is notified when the queue gets a ready message, or is deleted.
    pub(crate) fn ready_signal(&self, name: &Topic) -> Result<Arc<Notify>, Error> {
        Ok(self.queue(name)?.ready_signal.clone())
    }

    /// Leases and hides the oldest ready messages: at most `count`, and at most `bytes` unless the
    /// first is larger by itself. Returns each one's lease, and how often it has been delivered.
    pub(crate) fn take(
        &mut self,
        now: u64,
        name: &Topic,
        count: usize,
        bytes: usize,
    ) -> Result<Vec<(Lease, u32)>, Error> {
        self.expire(now);
        let (HeldQueue { settings, list, .. }, mut taken, mut total) =
            (self.queue(name)?, Vec::new(), 0);
        for &id in list.ready.iter().take(count) {
            let message = &self.messages[&id];
            total += message.size as usize + 64;
            if total > bytes && !taken.is_empty() {
                break;
            }
            taken.push((Lease { id, token: rand::random() }, message.deliveries.saturating_add(1)));
        }
        let hidden_until = now + settings.visibility.as_micros() as u64;
        for &(Lease { id, token }, deliveries) in &taken {
            self.set_delivery_state(
                id,
                DeliveryState { queue: name.clone(), deliveries, token: Some(token), hidden_until },
            );
        }
        Ok(taken)
    }

    /// The delivery state of a message, if `lease` is its latest lease and it is still in `name`.
    fn leased(&self, name: &Topic, lease: &Lease) -> Option<DeliveryState> {
        // All bytes are compared, so that the time taken says nothing of the token.
        let is_same =
            |token: Secret| u128::from_le_bytes(token) == u128::from_le_bytes(lease.token);
        let message =
            self.messages.get(&lease.id).filter(|message| message.token.is_some_and(is_same))?;
        let delivery = DeliveryState {
            queue: name.clone(),
            deliveries: message.deliveries,
            token: message.token,
            hidden_until: message.hidden_until,
        };
        matches!(&message.location, Location::Queue(queue) if queue == name).then_some(delivery)
    }

    /// Removes a message that is done, and says whether the lease was valid.
    pub(crate) fn ack(&mut self, name: &Topic, lease: &Lease) -> bool {
        self.leased(name, lease).map(|_| self.remove(lease.id)).is_some()
    }

    /// Returns a message to its queue after `delay`, and says whether the lease was valid.
    pub(crate) fn nack(&mut self, now: u64, name: &Topic, lease: &Lease, delay: Duration) -> bool {
        let Some(delivery) = self.leased(name, lease) else { return false };
        if !self.dead_letter_if_exhausted(lease.id) {
            let hidden_until = if delay.is_zero() { 0 } else { now + delay.as_micros() as u64 };
            self.set_delivery_state(
                lease.id,
                DeliveryState { token: None, hidden_until, ..delivery },
            );
        }
        true
    }

    /// Hides a message for `time` from now, and says whether the lease was valid.
    pub(crate) fn extend(&mut self, now: u64, name: &Topic, lease: &Lease, time: Duration) -> bool {
        let Some(delivery) = self.leased(name, lease) else { return false };
        self.set_delivery_state(
            lease.id,
            DeliveryState { hidden_until: now + time.as_micros() as u64, ..delivery },
        );
        true
    }

    /// Undoes a delivery that reached no consumer, and says whether the lease was valid.
    pub(crate) fn release(&mut self, name: &Topic, lease: &Lease) -> bool {
        let Some(delivery) = self.leased(name, lease) else { return false };
        self.set_delivery_state(
            lease.id,
            DeliveryState {
                deliveries: delivery.deliveries.saturating_sub(1),
                token: None,
                hidden_until: 0,
                ..delivery
            },
        );
        true
    }

    /// Moves a message to the dead-letter queue if it has had all its deliveries, and says if it did.
    fn dead_letter_if_exhausted(&mut self, id: u64) -> bool {
        let message = &self.messages[&id];
        let Location::Queue(name) = message.location.clone() else { return false };
        let exhausted =
            (1..=message.deliveries).contains(&self.queues[&name].settings.max_deliveries);
        if exhausted {
            self.move_to_side_queue(id, &name, "dead");
        }
        exhausted
    }

    /// When a hidden message next comes back.
    pub(crate) fn next_timeout(&self) -> Option<u64> {
        self.timers.first().map(|(time, _)| *time)
    }

    /// Makes ready the messages whose timeout has passed. That needs no record, and a message's
    /// last lease stays valid until it is received again.
    pub(crate) fn expire(&mut self, now: u64) {
        while let Some(&(_, id)) = self.timers.first().filter(|(time, _)| *time <= now) {
            if !self.dead_letter_if_exhausted(id)
                && let Some(message) = self.unlink(id)
            {
                self.link(id, Message { hidden_until: 0, ..message });
            }
        }
    }
}

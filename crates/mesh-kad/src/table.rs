//! The routing table.

use std::collections::BTreeMap;

use mesh_wire::{Distance, NodeId};

use crate::bits;

/// The most peers that are remembered after they stopped answering. The closest are kept.
const MAX_LAPSED: usize = 64;
/// How often a lapsed peer is tried before it is given up.
const MAX_RETRIES: u8 = 64;

/// The routing table: up to 256 buckets, allocated as they fill. Bucket `i` holds the ids whose
/// first `i` bits, and no more, match this node's.
///
/// A peer is a *contact* once it has answered, and only contacts are named to others. A
/// *replacement* waits for a ping, or for room in its bucket. A *lapsed* peer has stopped
/// answering; it is tried again now and then, or the two sides of a partition would never meet
/// again.
pub(crate) struct Table {
    me: NodeId,
    bucket_size: usize,
    buckets: Vec<Bucket>,
    contacts: usize,
    lapsed: BTreeMap<Distance, (NodeId, u8)>,
    /// Contacts and lapsed peers that are due a ping, each once.
    to_ping: Vec<NodeId>,
}

#[derive(Default)]
struct Bucket {
    contacts: Vec<Contact>,
    replacements: Vec<Replacement>,
}

struct Contact {
    id: NodeId,
    /// Whether it has answered since the last audit.
    heard: bool,
}

struct Replacement {
    id: NodeId,
    /// Whether the driver suggested it or it has answered. Otherwise it is known only from the
    /// sender field of a message, which can be forged.
    vouched: bool,
    pinged: bool,
}

impl Table {
    pub(crate) fn new(me: NodeId, bucket_size: usize) -> Self {
        let (buckets, lapsed, to_ping) = Default::default();
        Self { me, bucket_size, buckets, contacts: 0, lapsed, to_ping }
    }

    pub(crate) fn len(&self) -> usize {
        self.contacts
    }

    fn bucket_mut(&mut self, id: &NodeId) -> Option<&mut Bucket> {
        let index = bits::shared(&self.me, id);
        if (self.buckets.len()..bits::BITS).contains(&index) {
            self.buckets.resize_with(index + 1, Bucket::default);
        }
        self.buckets.get_mut(index)
    }

    pub(crate) fn is_lapsed(&self, id: &NodeId) -> bool {
        self.lapsed.contains_key(&self.me.distance(id))
    }

    pub(crate) fn lapsed(&self) -> impl Iterator<Item = NodeId> {
        self.lapsed.values().map(|(id, _)| *id)
    }

    /// Notes a peer that may be alive. Returns whether its bucket has room, so that a ping is due.
    pub(crate) fn offer(&mut self, id: NodeId, vouched: bool) -> bool {
        let (me, size) = (self.me, self.bucket_size);
        let Some(bucket) = self.bucket_mut(&id) else { return false };
        let has_room = bucket.contacts.len() < size;
        if !(has_room || vouched) || bucket.contacts.iter().any(|contact| contact.id == id) {
            return false;
        }
        if let Some(replacement) =
            bucket.replacements.iter_mut().find(|replacement| replacement.id == id)
        {
            replacement.vouched |= vouched;
            return has_room && !replacement.pinged;
        }
        let replacement = Replacement { id, vouched, pinged: false };
        // The last bits of the distance pick a sample that differs from node to node. Keeping the
        // first or last to be offered would give every node the same, clustered, contacts.
        let rank = |replacement: &Replacement| {
            let tail = |id: &NodeId| u64::from_be_bytes(id.as_bytes().as_chunks().0[3]);
            (!replacement.vouched, tail(&me) ^ tail(&replacement.id))
        };
        if bucket.replacements.len() < size {
            push(&mut bucket.replacements, replacement, size);
        } else if let Some(worst) = bucket.replacements.iter_mut().max_by_key(|other| rank(other))
            && rank(&replacement) < rank(worst)
        {
            *worst = replacement;
        }
        has_room
    }

    /// Notes an answer. Returns whether that made `id` a contact.
    pub(crate) fn answered(&mut self, id: NodeId) -> bool {
        self.lapsed.remove(&self.me.distance(&id));
        let size = self.bucket_size;
        let Some(bucket) = self.bucket_mut(&id) else { return false };
        if let Some(contact) = bucket.contacts.iter_mut().find(|contact| contact.id == id) {
            contact.heard = true;
            return false;
        }
        bucket.replacements.retain(|replacement| replacement.id != id);
        if bucket.contacts.len() == size {
            self.offer(id, true);
            return false;
        }
        push(&mut bucket.contacts, Contact { id, heard: true }, size);
        self.contacts += 1;
        true
    }

    /// Notes that a peer did not answer. Returns whether it has newly lapsed.
    pub(crate) fn failed(&mut self, id: NodeId) -> bool {
        if !self.take(&id) || self.is_lapsed(&id) {
            return false;
        }
        self.lapsed.insert(self.me.distance(&id), (id, 0));
        if self.lapsed.len() > MAX_LAPSED {
            self.lapsed.pop_last();
        }
        true
    }

    /// Drops a peer for good.
    pub(crate) fn remove(&mut self, id: &NodeId) {
        self.take(id);
        self.lapsed.remove(&self.me.distance(id));
        self.to_ping.retain(|other| other != id);
    }

    /// Takes a peer out of its bucket. Returns whether it was a contact or vouched for.
    fn take(&mut self, id: &NodeId) -> bool {
        let Some(bucket) = self.buckets.get_mut(bits::shared(&self.me, id)) else { return false };
        let contacts = bucket.contacts.extract_if(.., |contact| contact.id == *id).count();
        self.contacts -= contacts;
        let replacement =
            bucket.replacements.extract_if(.., |replacement| replacement.id == *id).next();
        contacts > 0 || replacement.is_some_and(|replacement| replacement.vouched)
    }

    /// Makes a ping due for each contact that has not answered since the last call.
    pub(crate) fn audit(&mut self) {
        for contact in self.buckets.iter_mut().flat_map(|bucket| &mut bucket.contacts) {
            if !std::mem::take(&mut contact.heard) && !self.to_ping.contains(&contact.id) {
                self.to_ping.push(contact.id);
            }
        }
    }

    /// Makes a ping due for each lapsed peer. Returns whether there are any.
    pub(crate) fn retry_lapsed(&mut self) -> bool {
        self.lapsed.retain(|_, (_, retries)| *retries < MAX_RETRIES);
        for (id, retries) in self.lapsed.values_mut() {
            *retries += 1;
            if !self.to_ping.contains(id) {
                self.to_ping.push(*id);
            }
        }
        !self.lapsed.is_empty()
    }

    /// The next peer to ping. The nearest replacements go first: few other nodes can stand in for them.
    pub(crate) fn next_ping(&mut self) -> Option<NodeId> {
        for bucket in self.buckets.iter_mut().rev() {
            let pinged =
                bucket.replacements.iter().filter(|replacement| replacement.pinged).count();
            let waiting = bucket.replacements.iter_mut().filter(|replacement| !replacement.pinged);
            if bucket.contacts.len() + pinged < self.bucket_size
                && let Some(replacement) = waiting.min_by_key(|replacement| !replacement.vouched)
            {
                replacement.pinged = true;
                return Some(replacement.id);
            }
        }
        self.to_ping.pop()
    }

    /// The `count` contacts closest to `target`, closest first.
    pub(crate) fn closest(&self, target: &NodeId, count: usize) -> Vec<NodeId> {
        self.gather(target, count, |bucket, out| out.extend(bucket.contacts.iter().map(|c| c.id)))
    }

    /// The `count` replacements closest to `target` among those that an answer would admit.
    pub(crate) fn closest_replacements(&self, target: &NodeId, count: usize) -> Vec<NodeId> {
        self.gather(target, count, |bucket, out| {
            if bucket.contacts.len() < self.bucket_size {
                out.extend(bucket.replacements.iter().map(|replacement| replacement.id));
            }
        })
    }

    fn gather(
        &self,
        target: &NodeId,
        count: usize,
        append: impl Fn(&Bucket, &mut Vec<NodeId>),
    ) -> Vec<NodeId> {
        // A bucket is closer to the target than all deeper buckets if the target differs from this
        // node's id in that bucket's bit. Otherwise it is farther than all of them.
        let differs =
            |index: &usize| bits::is_set(&self.me, *index) != bits::is_set(target, *index);
        let indexes = 0..self.buckets.len();
        let order = indexes.clone().filter(differs).chain(indexes.rev().filter(|i| !differs(i)));
        let mut found = Vec::with_capacity(count + self.bucket_size);
        for index in order {
            let start = found.len();
            append(&self.buckets[index], &mut found);
            found[start..].sort_unstable_by_key(|id| id.distance(target));
            if found.len() >= count {
                break;
            }
        }
        found.truncate(count);
        found
    }
}

/// Grows a list in small steps, and never past `max`: doubling would waste a third of a table.
fn push<T>(list: &mut Vec<T>, item: T, max: usize) {
    if list.len() == list.capacity() {
        list.reserve_exact((max - list.len()).min(5));
    }
    list.push(item);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    fn ids(count: usize) -> Vec<NodeId> {
        let mut random = Random::new(1, NodeId::from_bytes([0; 32]), 0);
        (0..count).map(|_| NodeId::from_bytes(random.bytes())).collect()
    }

    #[test]
    fn closest_agrees_with_sorting_every_contact() {
        let ids = ids(500);
        let mut table = Table::new(ids[0], 20);
        let mut contacts: Vec<_> = ids.iter().copied().filter(|id| table.answered(*id)).collect();
        assert_eq!(table.len(), contacts.len());
        assert!(table.buckets.len() < 20 && table.buckets[0].contacts.len() == 20);
        for target in &ids {
            contacts.sort_by_key(|id| id.distance(target));
            assert_eq!(table.closest(target, 30), contacts[..30]);
        }
    }

    #[test]
    fn a_replacement_is_pinged_once_a_contact_has_failed() {
        let ids = ids(40);
        let far: Vec<_> = ids.iter().copied().filter(|id| bits::shared(id, &ids[0]) == 0).collect();
        let mut table = Table::new(ids[0], 2);
        assert_eq!([0, 1, 2].map(|at| table.answered(far[at])), [true, true, false]);
        assert_eq!(table.next_ping(), None);
        assert!(table.failed(far[0]));
        assert_eq!([table.next_ping(), table.next_ping()], [Some(far[2]), None]);
        assert!(table.answered(far[2]));
    }

    #[test]
    fn claims_do_not_displace_peers_that_are_vouched_for() {
        let ids = ids(200);
        let mut table = Table::new(ids[0], 2);
        let mut far = ids.iter().copied().filter(|id| bits::shared(id, &ids[0]) == 0);
        let vouched: Vec<_> = far.by_ref().take(2).filter(|id| table.offer(*id, true)).collect();
        for id in far {
            table.offer(id, false);
        }
        assert_eq!(std::iter::from_fn(|| table.next_ping()).collect::<Vec<_>>(), vouched);
    }

    #[test]
    fn lapsed_peers_are_bounded_and_given_up_in_the_end() {
        let ids = ids(300);
        let mut table = Table::new(ids[0], 20);
        for id in ids {
            table.answered(id);
            table.failed(id);
        }
        assert_eq!((table.len(), table.lapsed().count()), (0, MAX_LAPSED));
        assert_eq!((0..1000).take_while(|_| table.retry_lapsed()).count(), MAX_RETRIES.into());
    }
}

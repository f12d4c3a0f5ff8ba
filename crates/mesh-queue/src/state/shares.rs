//! Keeps one tenant from taking all of a node's queues, or all of their bytes. A tenant is
//! identified by the prefix of its names.

use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use mesh_store::Allowance;
use mesh_wire::Topic;

use super::messages::{MessageList, QueueState, weight};
use crate::Error;
use crate::entry::Address;

fn is_under(name: &Topic, prefix: &str) -> bool {
    name.as_str().strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl QueueState {
    /// Whether the tenant of `name` may add `more` bytes to `lists`, which hold `total` bytes and
    /// are limited to `limit`.
    ///
    /// No message is ever dropped to make room, so a full node has a reserve as large as its limit.
    /// A tenant may use the reserve while it holds less than is still free. So a tenant that filled
    /// the node alone gets none of it, and every other leaves about as much as it takes.
    fn has_room<'a>(
        &self,
        lists: impl Iterator<Item = (&'a Topic, &'a MessageList)>,
        name: &Topic,
        more: u64,
        (total, limit): (u64, u64),
    ) -> bool {
        if total + more <= limit {
            return true;
        }
        let tenant = self.tenants.prefix_of(name);
        let own =
            lists.filter(|(name, list)| list.len() > 0 && self.tenants.prefix_of(name) == tenant);
        let held: u64 = own.map(|(_, list)| list.weight()).sum();
        held < total && held + total + more <= limit.saturating_mul(2)
    }

    pub(super) fn has_queue_room(&self, name: &Topic, more: u64) -> bool {
        let lists = self.queues.iter().map(|(name, queue)| (name, &queue.list));
        self.has_room(lists, name, more, (self.held_bytes, self.config.max_bytes))
    }

    pub(super) fn has_outbox_room(&self, to: &Address, more: u64) -> bool {
        let lists = self.outbox.iter().map(|(to, pending)| (&to.name, &pending.list));
        self.has_room(lists, &to.name, more, (self.outbox_bytes, self.config.outbox_bytes))
    }

    /// The bytes that the queues and the outbox hold for names under `prefix`.
    pub(crate) fn bytes_under(&self, prefix: &Topic) -> u64 {
        let prefix = prefix.as_str();
        let queues = self.queues.range::<str, _>((Included(prefix), Unbounded));
        let queues = queues.take_while(|(name, _)| name.as_str().starts_with(prefix));
        let outbox = self.outbox.iter().map(|(to, pending)| (&to.name, &pending.list));
        let lists = queues.map(|(name, queue)| (name, &queue.list)).chain(outbox);
        lists.filter(|(name, _)| is_under(name, prefix)).map(|(_, list)| list.weight()).sum()
    }

    /// Checks that a tenant's quota has room for `payloads`.
    ///
    /// Payloads that are `forwarded` to a queue may come from this node's own outbox, so what the
    /// outbox holds for that queue is not counted a second time.
    pub(crate) fn check_quota<'a>(
        &self,
        allowance: Option<&Allowance>,
        payloads: impl ExactSizeIterator<Item = &'a Bytes>,
        forwarded: Option<&Topic>,
    ) -> Result<(), Error> {
        let Some(allowance) = allowance else { return Ok(()) };
        let pending = forwarded
            .and_then(|name| self.outbox.get(&Address { realm: None, name: name.clone() }));
        let held = self.bytes_under(&allowance.prefix)
            - pending.map_or(0, |pending| pending.list.weight());
        let count = payloads.len();
        if held + weight(payloads) > allowance.bytes {
            return Err(Error::Realm(allowance.refuse(count).into()));
        }
        Ok(())
    }

    fn check_share<'a>(
        &self,
        names: impl Iterator<Item = &'a Topic>,
        prefix: &str,
        location: &str,
    ) -> Result<(), Error> {
        let share = self.config.max_queues.div_ceil(4);
        if names.filter(|name| is_under(name, prefix)).count() < share {
            return Ok(());
        }
        Err(Error::Limit(format!(
            "the tenant is at its limit of {share} queues in {location}; delete one, or raise queues.max_queues"
        )))
    }

    /// Checks that `tenant` may declare `name` at this node.
    pub(crate) fn check_queue_share(
        &self,
        name: &Topic,
        tenant: Option<&str>,
    ) -> Result<(), Error> {
        match tenant {
            Some(prefix) if !self.holds(name) => {
                self.check_share(self.queues.keys(), prefix, "this node")
            }
            _ => Ok(()),
        }
    }

    /// Checks that `tenant` may put messages for `to` in the outbox.
    pub(crate) fn check_outbox_share(
        &self,
        to: &Address,
        tenant: Option<&str>,
    ) -> Result<(), Error> {
        match tenant {
            Some(prefix) if self.backlog(to).is_none() => {
                self.check_share(self.backlogs().map(|(to, _)| &to.name), prefix, "the outbox")
            }
            _ => Ok(()),
        }
    }
}

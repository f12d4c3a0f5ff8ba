//! Keeps one tenant from taking all of a node's queues, or of their bytes. A tenant is given by its prefix.

use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use mesh_pubsub::port::Allowance;
use mesh_wire::Topic;

use super::{Ledger, Line, weight};
use crate::Error;
use crate::entry::Address;

fn is_under(name: &Topic, prefix: &str) -> bool {
    name.as_str().strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl Ledger {
    /// Whether the tenant of `name` may add `more` bytes to `lines`, which hold `total` of `limit`.
    ///
    /// Nothing is dropped to make room, so a full node has a reserve as large as its limit. A tenant
    /// may use that while it holds less than is left free. One that filled the node alone gets none
    /// of it, and each other leaves about as much as it takes.
    fn has_room<'a>(
        &self,
        lines: impl Iterator<Item = (&'a Topic, &'a Line)>,
        name: &Topic,
        more: u64,
        (total, limit): (u64, u64),
    ) -> bool {
        if total + more <= limit {
            return true;
        }
        let tenant = self.tenants.prefix_of(name);
        let own =
            lines.filter(|(name, line)| line.len() > 0 && self.tenants.prefix_of(name) == tenant);
        let held: u64 = own.map(|(_, line)| line.weight()).sum();
        held < total && held + total + more <= limit.saturating_mul(2)
    }

    pub(super) fn has_queue_room(&self, name: &Topic, more: u64) -> bool {
        let lines = self.queues.iter().map(|(name, queue)| (name, &queue.line));
        self.has_room(lines, name, more, (self.held_bytes, self.config.max_bytes))
    }

    pub(super) fn has_outbox_room(&self, to: &Address, more: u64) -> bool {
        let lines = self.lanes.iter().map(|(to, lane)| (&to.name, &lane.line));
        self.has_room(lines, &to.name, more, (self.outbox_bytes, self.config.outbox_bytes))
    }

    /// What the queues and the outbox hold under `prefix`.
    pub(crate) fn bytes_under(&self, prefix: &Topic) -> u64 {
        let prefix = prefix.as_str();
        let queues = self.queues.range::<str, _>((Included(prefix), Unbounded));
        let queues = queues.take_while(|(name, _)| name.as_str().starts_with(prefix));
        let lanes = self.lanes.iter().map(|(to, lane)| (&to.name, &lane.line));
        let lines = queues.map(|(name, queue)| (name, &queue.line)).chain(lanes);
        lines.filter(|(name, _)| is_under(name, prefix)).map(|(_, line)| line.weight()).sum()
    }

    /// Whether a tenant's quota has room for `payloads`. If they are `forwarded` to a queue, they may
    /// come from this node's own outbox, so what that holds for the queue does not count again.
    pub(crate) fn check_quota<'a>(
        &self,
        allowance: Option<&Allowance>,
        payloads: impl ExactSizeIterator<Item = &'a Bytes>,
        forwarded: Option<&Topic>,
    ) -> Result<(), Error> {
        let Some(allowance) = allowance else { return Ok(()) };
        let lane =
            forwarded.and_then(|name| self.lanes.get(&Address { realm: None, name: name.clone() }));
        let held = self.bytes_under(&allowance.prefix) - lane.map_or(0, |lane| lane.line.weight());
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
        place: &str,
    ) -> Result<(), Error> {
        let share = self.config.max_queues.div_ceil(4);
        if names.filter(|name| is_under(name, prefix)).count() < share {
            return Ok(());
        }
        Err(Error::Limit(format!(
            "the tenant is at its limit of {share} queues in {place}; delete one, or raise queues.max_queues"
        )))
    }

    /// Whether `tenant` may declare `name` here.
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

    /// Whether `tenant` may have messages wait for `to`.
    pub(crate) fn check_lane_share(&self, to: &Address, tenant: Option<&str>) -> Result<(), Error> {
        match tenant {
            Some(prefix) if self.backlog(to).is_none() => {
                self.check_share(self.backlogs().map(|(to, _)| &to.name), prefix, "the outbox")
            }
            _ => Ok(()),
        }
    }
}

//! Keeps one tenant from taking all of a node's queues. A tenant is given by its prefix.

use mesh_wire::Topic;

use super::Ledger;
use crate::Error;
use crate::entry::Address;

fn is_under(name: &Topic, prefix: &str) -> bool {
    name.as_str().strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl Ledger {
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

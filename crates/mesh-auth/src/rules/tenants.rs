//! Tenants and their prefixes.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use mesh_wire::{TenantId, Topic};
use serde::Deserialize;

use crate::Quotas;
use crate::list::Checked;

const MAX_TENANTS: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tenant {
    id: TenantId,
    topic_prefix: Option<Topic>,
    quotas: Option<Quotas>,
}

impl Tenant {
    fn prefix(&self) -> &str {
        self.topic_prefix.as_ref().map_or(self.id.as_str(), Topic::as_str)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Tenants {
    by_id: BTreeMap<TenantId, Tenant>,
    by_prefix: BTreeMap<String, TenantId>,
}

impl Checked for Tenants {
    type Item = Tenant;

    fn add(&mut self, tenant: Tenant) -> Result<(), String> {
        let (id, prefix) = (&tenant.id, tenant.prefix());
        if self.by_id.len() == MAX_TENANTS {
            return Err(
                "there are over 100,000 tenants; list only those with a prefix or quotas".into()
            );
        }
        if self.by_id.contains_key(id) {
            return Err(format!("tenant {id} is listed twice; merge the two"));
        }
        if let Some(other) = self.overlapping(prefix) {
            return Err(format!(
                "the prefix {prefix} of tenant {id} overlaps {} of tenant {other}; give each a prefix of its own",
                self.prefix(other.as_str())
            ));
        }
        self.by_prefix.insert(prefix.into(), id.clone());
        self.by_id.insert(id.clone(), tenant);
        Ok(())
    }
}

impl Tenants {
    pub(super) fn ids(&self) -> impl Iterator<Item = &TenantId> {
        self.by_id.keys()
    }

    pub(super) fn prefix<'a>(&'a self, id: &'a str) -> &'a str {
        self.by_id.get(id).map_or(id, Tenant::prefix)
    }

    pub(super) fn quotas(&self, id: &TenantId) -> Quotas {
        self.by_id.get(id).and_then(|tenant| tenant.quotas).unwrap_or_default()
    }

    /// The tenant's prefix. `None` if the tenant is unlisted and its id overlaps a listed tenant's
    /// prefix.
    pub(super) fn own_prefix<'a>(&'a self, id: &'a str) -> Option<&'a str> {
        match self.by_id.get(id) {
            Some(tenant) => Some(tenant.prefix()),
            None => self.overlapping(id).is_none().then_some(id),
        }
    }

    /// The only tenant, listed or not, that may use `name`.
    pub(super) fn owner<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.above(name).map(TenantId::as_str).or_else(|| {
            name.split('.')
                .next()
                .filter(|&id| TenantId::new(id).is_ok() && self.own_prefix(id) == Some(id))
        })
    }

    fn above(&self, name: &str) -> Option<&TenantId> {
        let mut ends = name.match_indices('.').map(|(at, _)| at).chain([name.len()]);
        ends.find_map(|end| self.by_prefix.get(&name[..end]))
    }

    fn overlapping(&self, prefix: &str) -> Option<&TenantId> {
        if self.by_prefix.is_empty() {
            return None;
        }
        self.above(prefix).or_else(|| {
            let start = [prefix, "."].concat();
            let (next, id) =
                self.by_prefix.range::<str, _>((Included(&*start), Unbounded)).next()?;
            next.starts_with(&start).then_some(id)
        })
    }
}

//! The latest things that this node refused, so that an operator can see who was stopped, and why.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::hash::{BuildHasher, Hash};
use std::time::SystemTime;

use mesh_auth::{Action, Denied};
use mesh_identity::Claims;
use mesh_wire::scoped::Scoped;
use mesh_wire::{Realm, TenantId};
use parking_lot::Mutex;

use crate::crossing_error::CrossingFault;
use crate::error::Error;

/// The most denials kept for each tenant, and for parties with none. The lists are separate so that one
/// tenant can neither hide another's denials nor learn of its activity.
const MAX_DENIALS: usize = 50;
/// The most tenants that have a list. The list that has been unchanged for longest is dropped first.
const MAX_TENANTS: usize = 256;

/// Who was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Party {
    /// A client of this node.
    Client,
    /// This node's own program, or another node.
    Node,
    /// A gateway's route to another realm.
    RouteTo,
    /// A gateway's route from another realm.
    RouteFrom,
}

/// One kind of attempt by one party, and how often it was refused.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Denial {
    /// The time of the latest refusal.
    pub time: SystemTime,
    /// How often it was refused since it was first listed.
    pub count: u64,
    /// What refused it: `token`, `acl`, `tenant`, `quota`, `isolation` or `gateway`.
    pub kind: &'static str,
    /// What `who` is.
    pub party: Party,
    /// The id of the client, or the name of the node or the other realm.
    pub who: String,
    /// The tenant of `who`.
    pub tenant: Option<TenantId>,
    /// Such as `publish`.
    pub action: String,
    /// The topic, pattern, procedure or queue.
    pub name: String,
    /// The realm of `name`, if that is another.
    pub realm: Option<Realm>,
    /// Why, for people.
    pub detail: String,
}

/// What tells one [`Denial`] from another.
#[derive(Hash)]
pub(crate) struct Attempt<'a, A> {
    pub(crate) party: Party,
    pub(crate) who: &'a str,
    pub(crate) tenant: Option<&'a TenantId>,
    pub(crate) action: A,
    pub(crate) wire: &'a str,
}

/// Denials, the latest first, each with the hash of its attempt.
type List = VecDeque<(u64, Denial)>;

#[derive(Default)]
pub(crate) struct DenialLog {
    lists: Mutex<BTreeMap<Option<TenantId>, List>>,
    keys: mesh_rt::RandomState,
}

impl DenialLog {
    /// Records `error`, if it is a refusal and not some other failure.
    #[cold]
    pub(crate) fn record_error(&self, attempt: &Attempt<'_, impl Hash + Display>, error: &Error) {
        let kind = match error {
            Error::Denied(Denied::NotGranted { .. }) => "token",
            Error::Denied(Denied::OutsideTenant { .. } | Denied::NoPrefix { .. }) => "tenant",
            Error::Denied(_) => "acl",
            Error::Quota(_) => "quota",
            Error::Crossing(error) => match error.fault() {
                CrossingFault::Forbidden => "isolation",
                CrossingFault::Denied => "gateway",
                _ => return,
            },
            _ => return,
        };
        self.record(attempt, kind, 1, || error.to_string());
    }

    /// Records that another node sent or asked for something that it may not.
    #[cold]
    pub(crate) fn record_peer(&self, peer: &Claims, action: Action, wire: &str) {
        let (who, tenant) = (peer.name().as_str(), peer.tenant());
        self.record(&Attempt { party: Party::Node, who, tenant, action, wire }, "acl", 1, || {
            "this node's rules, tenants or isolation do not let that node do so".into()
        });
    }

    /// Records `count` refusals. A repeat allocates nothing, since a gateway may refuse every event of a
    /// busy topic.
    pub(crate) fn record(
        &self,
        attempt: &Attempt<'_, impl Hash + Display>,
        kind: &'static str,
        count: u64,
        detail: impl FnOnce() -> String,
    ) {
        let (key, time) = (self.keys.hash_one((attempt, kind)), SystemTime::now());
        let (tenant, mut lists) = (attempt.tenant.cloned(), self.lists.lock());
        if lists.len() > MAX_TENANTS && !lists.contains_key(&tenant) {
            let tenants = lists.iter().filter(|(tenant, _)| tenant.is_some());
            let quietest = tenants.min_by_key(|(_, list)| list.front().map(|(_, last)| last.time));
            if let Some(quietest) = quietest.map(|(tenant, _)| tenant.clone()) {
                lists.remove(&quietest);
            }
        }
        let list = lists.entry(tenant).or_default();
        let known = list.iter().position(|(other, _)| *other == key).and_then(|at| list.remove(at));
        let denial = match known {
            Some((_, known)) => Denial { time, count: known.count.saturating_add(count), ..known },
            None => {
                let scoped = Scoped::of(attempt.wire);
                Denial {
                    time,
                    count,
                    kind,
                    party: attempt.party,
                    who: attempt.who.into(),
                    tenant: attempt.tenant.cloned(),
                    action: attempt.action.to_string(),
                    name: scoped.name.into(),
                    realm: scoped.realm(),
                    detail: detail(),
                }
            }
        };
        list.truncate(MAX_DENIALS - 1);
        list.push_front((key, denial));
    }

    /// The newest denials that are `wanted`, the latest first.
    pub(crate) fn latest(&self, wanted: impl Fn(&Denial) -> bool) -> Vec<Denial> {
        let lists = self.lists.lock();
        let all = lists.values().flatten().map(|(_, denial)| denial);
        let mut found: Vec<_> = all.filter(|denial| wanted(denial)).collect();
        found.sort_by_key(|denial| std::cmp::Reverse(denial.time));
        found.into_iter().take(2 * MAX_DENIALS).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(denial_log: &DenialLog, tenant: &str, wire: &str) {
        let tenant = tenant.parse().ok();
        let (party, tenant) = (Party::Client, tenant.as_ref());
        denial_log.record(
            &Attempt { party, who: "c", tenant, action: "publish", wire },
            "acl",
            1,
            String::new,
        );
    }

    fn of(denial_log: &DenialLog, tenant: &str) -> Vec<(String, u64)> {
        let found = denial_log.latest(|denial| denial.tenant == tenant.parse().ok());
        found.into_iter().map(|denial| (denial.name, denial.count)).collect()
    }

    #[test]
    fn a_repeat_is_counted_and_comes_first_again() {
        let denial_log = DenialLog::default();
        ["a", "$queue.b", "a"].iter().for_each(|name| record(&denial_log, "", name));
        assert_eq!(of(&denial_log, ""), [("a".into(), 2), ("b".into(), 1)]);
    }

    #[test]
    fn a_flood_pushes_out_only_its_own_tenants_denials() {
        let denial_log = DenialLog::default();
        record(&denial_log, "quiet", "a");
        (0..1000).for_each(|number| record(&denial_log, "loud", &number.to_string()));
        assert_eq!(of(&denial_log, "quiet"), [("a".into(), 1)]);
        let loud = of(&denial_log, "loud");
        assert_eq!((loud.len(), &*loud[0].0), (MAX_DENIALS, "999"));
    }

    #[test]
    fn the_tenants_are_bounded_and_never_push_out_the_realms_own() {
        let denial_log = DenialLog::default();
        record(&denial_log, "", "a");
        (0..1000).for_each(|number| record(&denial_log, &format!("t{number}"), "a"));
        assert_eq!(denial_log.lists.lock().len(), MAX_TENANTS + 1);
        assert_eq!(["", "t0", "t999"].map(|tenant| of(&denial_log, tenant).len()), [1, 0, 1]);
    }
}

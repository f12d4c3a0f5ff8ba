//! What a member knows of the ways into its realm.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Realm, Topic};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::handle::Shared;
use crate::port::{Exports, Operations};
use crate::table::{Listener, Reading, distinct};
use crate::{
    CrossingError, CrossingFault, Error, Gap, GapCause, Isolation, OtherRealm, Partnership, PubSub,
};

/// The routes that are remembered after their gateways have gone.
const MAX_FORMER: usize = 4096;
/// The pairs of a gateway and a realm whose count of interruptions is remembered.
const MAX_INTERRUPTED: usize = 65_536;

/// A gateway, the wire pattern that it advertises, and the operations and note that it gives.
pub(crate) type Advertised = (NodeId, Pattern, Bytes);

#[derive(Default)]
pub(crate) struct Crossings {
    /// With how many adverts say so.
    pub(crate) routes: watch::Sender<BTreeMap<Advertised, usize>>,
    former: Mutex<BTreeSet<Pattern>>,
    /// How often each gateway's way to each realm had been interrupted, by its last note.
    interruptions: Mutex<BTreeMap<(NodeId, Realm), u64>>,
    /// What this node brings in, if it is a gateway.
    pub(crate) exports: Mutex<Option<Arc<dyn Exports>>>,
    /// Says what it would take out.
    pub(crate) explainer: Mutex<Option<crate::trace::Explainer>>,
}

fn brings_events(detail: &[u8]) -> bool {
    Operations::of(detail).contains(Operations::EVENTS)
}

/// The wire pattern that covers every topic of another `realm`.
fn all_names_of(realm: &Realm) -> Option<Pattern> {
    scoped::pattern(false, Some(realm.as_str()), &Pattern::new("**").ok()?).ok()
}

impl Crossings {
    /// The realm whose way has been interrupted since the last advert of `gateway`, if `detail` says so.
    fn newly_interrupted(&self, gateway: NodeId, detail: &[u8]) -> Option<Realm> {
        let (realm, count) = Partnership::decode_interruptions(detail.get(1..)?)?;
        let mut known = self.interruptions.lock();
        if known.len() >= MAX_INTERRUPTED {
            known.clear();
        }
        let before = known.insert((gateway, realm.clone()), count)?;
        (count > before).then_some(realm)
    }

    fn set_route(&self, node: NodeId, pattern: &Pattern, detail: &Bytes, present: bool) {
        self.routes.send_modify(|routes| {
            let key = (node, pattern.clone(), detail.clone());
            let count = routes.remove(&key).unwrap_or(0);
            let count = if present { count + 1 } else { count.saturating_sub(1) };
            routes.extend((count > 0).then_some((key, count)));
        });
    }

    /// Call before the adverts of `node` go with it.
    pub(crate) fn member_down(&self, node: NodeId) {
        self.interruptions.lock().retain(|(gateway, _), _| *gateway != node);
        let (routes, mut former) = (self.routes.borrow(), self.former.lock());
        let room = MAX_FORMER.saturating_sub(former.len());
        former.extend(
            routes
                .keys()
                .filter(|(by, ..)| *by == node)
                .map(|(_, pattern, _)| pattern.clone())
                .take(room),
        );
    }

    /// The patterns of the events that `gateway` brings in.
    pub(crate) fn brought_by(&self, gateway: &NodeId) -> Vec<Pattern> {
        let routes = self.routes.borrow();
        let own = routes.keys().filter(|(by, _, detail)| by == gateway && brings_events(detail));
        own.map(|(_, pattern, _)| pattern.clone()).collect()
    }

    /// Whether a gateway that `is_live` brings in events that match one of `patterns`.
    pub(crate) fn is_brought(
        &self,
        patterns: &[Pattern],
        is_live: impl Fn(&NodeId) -> bool,
    ) -> bool {
        self.routes.borrow().keys().any(|(gateway, route, detail)| {
            is_live(gateway)
                && brings_events(detail)
                && patterns.iter().any(|it| it.overlaps(route))
        })
    }

    pub(crate) fn exports(&self) -> Option<Arc<dyn Exports>> {
        self.exports.lock().clone()
    }

    /// They hold handles on the realm.
    pub(crate) fn close(&self) {
        let exports = self.exports.lock().take();
        drop(exports);
    }
}

impl PubSub {
    /// The other realms that gateways bring something of into this one, by name, as far as this handle may
    /// use it. Translated topics are this realm's own, and are not listed.
    pub async fn other_realms(&self) -> Result<Vec<OtherRealm>, Error> {
        let (shared, mut found) = (self.shared(), BTreeMap::<Realm, OtherRealm>::new());
        shared.check_isolation("another realm")?;
        shared.know_routes().await?;
        let mut working = BTreeSet::new();
        for (_, pattern, detail) in shared.crossings.routes.borrow().keys() {
            let (scoped, operations) =
                (Scoped::of(pattern.as_str()), Operations::of(detail).0 & !Operations::DOWN.0);
            let usable = || {
                [Action::Subscribe, Action::Call, Action::Publish]
                    .into_iter()
                    .any(|action| self.actor().reaches(action, pattern))
            };
            if let (Some(realm), Ok(topics)) = (scoped.realm(), Pattern::new(scoped.name))
                && operations != 0
                && usable()
            {
                if !Operations::of(detail).contains(Operations::DOWN) {
                    working.insert(realm.clone());
                }
                found
                    .entry(realm.clone())
                    .or_insert_with(|| OtherRealm::new(realm))
                    .topics
                    .push(topics);
            } else if let Some((realm, partner)) = detail
                .get(1..)
                .and_then(Partnership::decode)
                .filter(|_| self.actor().tenant().is_none())
            {
                // That of the senior gateway for which it works.
                let known = &mut found
                    .entry(realm.clone())
                    .or_insert_with(|| OtherRealm::new(realm))
                    .partnership;
                if known
                    .as_ref()
                    .is_none_or(|known| known.problem.is_some() && partner.problem.is_none())
                {
                    *known = Some(partner);
                }
            }
        }
        let sorted = |mut other: OtherRealm| {
            other.topics.sort();
            other.topics.dedup();
            // A partner is accepted a moment before its routes are offered as working. Calls go by the
            // offers, so the list must not call the partner reachable while they would fail.
            if let Some(way) = &mut other.partnership
                && !other.topics.is_empty()
                && !working.contains(&other.realm)
            {
                way.problem.get_or_insert_with(|| "no route from it is working yet".into());
            }
            other
        };
        let sees_all = self.actor().principal().is_none_or(|client| client.is_admin());
        found.retain(|_, other| sees_all || !other.topics.is_empty());
        Ok(found.into_values().map(sorted).collect())
    }
}

impl Shared {
    /// Takes in an advert of `gateway`, or its withdrawal. If the advert says that the way to a realm was
    /// interrupted, that realm's subscribers get a gap, since its QoS 0 events may have been lost.
    pub(crate) fn set_route(
        &self,
        gateway: NodeId,
        pattern: &Pattern,
        detail: &Bytes,
        present: bool,
    ) {
        let interrupted = present.then(|| self.crossings.newly_interrupted(gateway, detail));
        if let Some(realm) = interrupted.flatten()
            && let Some(names) = all_names_of(&realm)
        {
            let gap = Gap { cause: GapCause::Partition, origin: Some(gateway), missed: None };
            let is_concerned = |listener: &&Arc<Listener>| {
                let takes_gap = match &listener.reading {
                    Reading::As(actor) => actor.reads_realm(&realm),
                    // A gateway deals the QoS 0 events that it brings in to groups, as its own.
                    Reading::OwnEvents => gateway == self.id,
                    // A gateway's routes would count the gap as a dropped event.
                    Reading::Tap { .. } | Reading::Brought => false,
                };
                takes_gap && listener.patterns.iter().any(|pattern| pattern.overlaps(&names))
            };
            let table = self.local.table.read();
            let mailboxes = distinct(table.listeners_after(0).filter(is_concerned));
            mailboxes.iter().for_each(|mailbox| mailbox.push_gap(gap.clone()));
        }
        self.crossings.set_route(gateway, pattern, detail, present);
    }

    /// Makes sure that this node hears of gateways' routes, and of who wants what they bring.
    pub(crate) async fn know_routes(&self) -> Result<(), Error> {
        self.ensure_route(&Topic::new("$realm")?).await
    }

    pub(crate) fn check_isolation(&self, other: &str) -> Result<(), Error> {
        if self.access.isolation == Isolation::Strict {
            let detail = format!(
                "this node is strictly isolated in realm {}, so nothing of {other:?} reaches it; set `isolation: gateway`",
                self.local.realm
            );
            return Err(CrossingError::new(CrossingFault::Forbidden, detail).into());
        }
        Ok(())
    }

    /// Says why no gateway would bring in anything of `wire`, a pattern of `realm`, by `operation`.
    pub(crate) async fn check_route(
        &self,
        realm: &Realm,
        wire: &Pattern,
        operation: Operations,
    ) -> Result<(), Error> {
        self.check_isolation(realm.as_str())?;
        self.know_routes().await?;
        let is_of_realm = |pattern: &Pattern| {
            let scoped = Scoped::of(pattern.as_str());
            scoped.is_foreign() && scoped.realm().is_none_or(|of| of == *realm)
        };
        let routes = self.crossings.routes.borrow();
        let offers = routes.keys().filter(|(_, pattern, _)| is_of_realm(pattern));
        let offers: Vec<_> =
            offers.map(|(_, pattern, detail)| (pattern, Operations::of(detail))).collect();
        let working =
            || offers.iter().filter(|(_, operations)| !operations.contains(Operations::DOWN));
        let name = Scoped::of(wire.as_str()).name;
        let (fault, detail) = if offers
            .iter()
            .any(|(pattern, operations)| operations.contains(operation) && pattern.overlaps(wire))
        {
            return Ok(());
        } else if working().next().is_some() {
            (
                CrossingFault::Denied,
                format!(
                    "realm {realm} has not made {name} public to this one for that; see the gateway's policy"
                ),
            )
        } else if !offers.is_empty() || self.crossings.former.lock().iter().any(is_of_realm) {
            (
                CrossingFault::NoGateway,
                format!("no gateway to realm {realm} is working; try again later"),
            )
        } else {
            (
                CrossingFault::NoRoute,
                format!("no gateway brings anything of realm {realm} into this one"),
            )
        };
        Err(CrossingError::new(fault, detail).into())
    }
}

/// The wire pattern for reading `pattern` in `realms`, or else in the handle's own, if that may be done.
/// The handle comes to take only those realms' names.
pub(crate) async fn readable(
    handle: &mut PubSub,
    realms: Option<&str>,
    pattern: &Pattern,
) -> Result<Pattern, Error> {
    let realms = realms.filter(|realms| handle.realm() != *realms);
    match realms {
        Some(realms) if realms.contains('*') => {
            handle.shared().check_isolation(realms).inspect_err(|error| {
                handle.actor().refused(Action::Subscribe, pattern.as_str(), error);
            })?;
            // So that it hears of interruptions. Reading works without that, so a failure is no error.
            let _ = handle.shared().know_routes().await;
            *handle = handle.acting(handle.actor().within(Pattern::new(realms)?));
        }
        Some(realm) => {
            let (realm, wire) = (Realm::new(realm)?, scoped::pattern(false, realms, pattern)?);
            handle.actor().reach(Action::Subscribe, &wire)?;
            let routed = handle.shared().check_route(&realm, &wire, Operations::EVENTS).await;
            routed.inspect_err(|error| {
                handle.actor().refused(Action::Subscribe, wire.as_str(), error);
            })?;
        }
        None => {}
    }
    let wire = scoped::pattern(false, realms, pattern)?;
    handle.actor().reach(Action::Subscribe, &wire).map(|()| wire)
}

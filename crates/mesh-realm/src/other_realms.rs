//! Using other realms through gateways, and advertising a gateway's own routes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::{OtherRealm, Partnership};
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{Pattern, Realm};

use crate::control::AdvertGuard;
use crate::error::Error;
use crate::gateways::{Operations, RouteAdvert};
use crate::handle::Handle;

impl Handle {
    /// The other realms that this handle can use through gateways, in order of name. Translated topics are
    /// this realm's own, and are not listed.
    pub async fn other_realms(&self) -> Result<Vec<OtherRealm>, Error> {
        let (context, mut found) = (self.context(), BTreeMap::<Realm, OtherRealm>::new());
        context.check_isolation("another realm")?;
        context.watch_routes().await?;
        let mut working = BTreeSet::new();
        for RouteAdvert { pattern, operations: flags, note, .. } in
            context.gateways().current().iter()
        {
            let scoped = Scoped::of(pattern.as_str());
            let usable = || {
                [Action::Subscribe, Action::Call, Action::Publish]
                    .into_iter()
                    .any(|action| self.actor().allows_pattern(action, pattern))
            };
            if let (Some(realm), Ok(topics)) = (scoped.realm(), Pattern::new(scoped.name))
                && flags.allows_any()
                && usable()
            {
                if !flags.contains(Operations::DOWN) {
                    working.insert(realm.clone());
                }
                found
                    .entry(realm.clone())
                    .or_insert_with(|| OtherRealm::new(realm))
                    .topics
                    .push(topics);
            } else if let Some((realm, partner)) =
                Partnership::decode(note).filter(|_| self.actor().tenant().is_none())
            {
                // Of several gateways, the first one whose link to the partner works is reported.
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

    /// Checks that this handle may read `pattern` in `realms`, or in its own realm if that is `None`, and
    /// returns the pattern's [wire name](mesh_wire::scoped).
    ///
    /// `realms` may itself be a pattern. The handle is then narrowed to take only those realms' events.
    pub async fn resolve_pattern(
        &mut self,
        realms: Option<&str>,
        pattern: &Pattern,
    ) -> Result<Pattern, Error> {
        let realms = realms.filter(|realms| self.context().realm() != *realms);
        match realms {
            Some(realms) if realms.contains('*') => {
                self.context().check_isolation(realms).inspect_err(|error| {
                    self.actor().record_denial(Action::Subscribe, pattern.as_str(), error);
                })?;
                // This lets the reader hear of interruptions. Reading works without it, so it may fail.
                let _ = self.context().watch_routes().await;
                *self = self.with_actor(self.actor().within(Pattern::new(realms)?));
            }
            Some(realm) => {
                let (realm, wire) = (Realm::new(realm)?, scoped::pattern(false, realms, pattern)?);
                self.actor().check_pattern(Action::Subscribe, &wire)?;
                let routed = self.context().check_route(&realm, &wire, Operations::EVENTS).await;
                routed.inspect_err(|error| {
                    self.actor().record_denial(Action::Subscribe, wire.as_str(), error);
                })?;
            }
            None => {}
        }
        let wire = scoped::pattern(false, realms, pattern)?;
        self.actor().check_pattern(Action::Subscribe, &wire).map(|()| wire)
    }

    /// Tells the members that they may do `operations` with the names that match `pattern`, through this
    /// node. They believe it only if the node has the role `gateway`.
    ///
    /// Members are told that there is no route to a realm unless some pattern is of that realm. What is only
    /// for other gateways goes under the pattern `$realm`, in a `note` of up to 500 bytes. Every member can
    /// read the note.
    pub fn advertise_route(
        &self,
        pattern: Pattern,
        operations: Operations,
        note: &[u8],
    ) -> Result<RouteGuard, Error> {
        if note.len() > 500 {
            return Err(Error::Invalid("a route's note can take at most 500 bytes"));
        }
        let (context, note) = (self.context(), Bytes::copy_from_slice(note));
        let route = RouteAdvert { node: context.id(), pattern, operations, note };
        let advert = context.advertise(route.encode())?;
        context.dispatcher().set_route(route.clone(), true);
        Ok(RouteGuard { advert, route, handle: self.clone() })
    }
}

/// Keeps a gateway's route advertised. Dropping it withdraws the route.
#[derive(Debug)]
#[must_use = "the route is withdrawn when this is dropped"]
pub struct RouteGuard {
    advert: AdvertGuard,
    route: RouteAdvert,
    handle: Handle,
}

impl RouteGuard {
    /// Waits until the other nodes know of the route, as [`AdvertGuard::confirmed`] does.
    pub async fn confirmed(&self) -> Result<(), Error> {
        self.advert.confirmed().await.map(drop)
    }
}

impl Drop for RouteGuard {
    fn drop(&mut self) {
        self.handle.context().dispatcher().set_route(self.route.clone(), false);
    }
}

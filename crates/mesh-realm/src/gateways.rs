//! What a member knows of the routes by which gateways bring other realms' events and calls into its own.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mesh_directory::Advert;
use mesh_event::Partnership;
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Pattern, Realm};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::crossing_error::{CrossingError, CrossingFault};

/// The kind of a gateway's advert. Its detail is one byte of [`Operations`], and then the note.
pub(crate) const ROUTE: u16 = 5;
/// The most routes that are remembered after their gateways have gone.
const MAX_FORMER: usize = 4096;
/// The most pairs of a gateway and a realm whose count of interruptions is remembered.
const MAX_INTERRUPTED: usize = 65_536;

/// What members may do through a gateway's route, as a set of flags. Combine them with `|`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Operations(u8);

impl Operations {
    /// Subscribe and replay.
    pub const EVENTS: Self = Self(1);
    /// Call procedures.
    pub const CALLS: Self = Self(2);
    /// Send to a queue.
    pub const ENQUEUE: Self = Self(4);
    /// The gateway is cut off from the other realm, so it would allow more than it says.
    pub const DOWN: Self = Self(128);

    /// Whether it allows anything, working or not.
    pub(crate) fn allows_any(self) -> bool {
        self.0 & !Self::DOWN.0 != 0
    }

    /// Whether it has all the flags of `other`.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl std::ops::BitOr for Operations {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl std::ops::BitAnd for Operations {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// One route that a live gateway advertises. The gateway may be this node.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct RouteAdvert {
    /// The gateway.
    pub node: NodeId,
    /// The [wire names](mesh_wire::scoped) that it brings in.
    pub pattern: Pattern,
    /// What members may do with the names that match.
    pub operations: Operations,
    /// What it tells other gateways.
    pub note: Bytes,
}

impl RouteAdvert {
    pub(crate) fn decode(node: NodeId, advert: &Advert) -> Self {
        let detail = advert.detail();
        Self {
            node,
            pattern: advert.pattern().clone(),
            operations: Operations(detail.first().copied().unwrap_or(0)),
            note: detail.slice(detail.len().min(1)..),
        }
    }

    pub(crate) fn encode(&self) -> Advert {
        Advert::new(ROUTE, self.pattern.clone(), [&[self.operations.0], &self.note[..]].concat())
    }

    fn imports_events(&self) -> bool {
        self.operations.contains(Operations::EVENTS)
    }
}

/// The routes of the live gateways at one moment.
#[derive(Debug, Default)]
pub struct Routes {
    /// Each route, and how many adverts give it.
    counts: BTreeMap<RouteAdvert, usize>,
}

impl Routes {
    /// The routes in order of their gateways' ids.
    pub fn iter(&self) -> impl Iterator<Item = &RouteAdvert> {
        self.counts.keys()
    }
}

/// Follows the gateways' routes. In DHT mode, call [`watch_routes`](crate::Context::watch_routes) first.
#[derive(Debug, Default)]
pub struct GatewayRoutes {
    routes: watch::Sender<Routes>,
    /// The patterns of gateways that have gone, which tell "not working" from "never existed".
    former: Mutex<BTreeSet<Pattern>>,
    /// How often each gateway's route to each realm had been interrupted, according to its last note.
    interruptions: Mutex<BTreeMap<(NodeId, Realm), u64>>,
}

impl GatewayRoutes {
    /// The routes now. Changes wait while the result is held.
    pub fn current(&self) -> watch::Ref<'_, Routes> {
        self.routes.borrow()
    }

    /// The routes as they change.
    pub fn watch(&self) -> watch::Receiver<Routes> {
        self.routes.subscribe()
    }

    /// The patterns of the events that `gateway` brings in.
    pub fn imported_by(&self, gateway: &NodeId) -> Vec<Pattern> {
        let routes = self.current();
        let own = routes.iter().filter(|route| route.node == *gateway && route.imports_events());
        own.map(|route| route.pattern.clone()).collect()
    }

    /// Whether a gateway that `is_live` brings in events that match one of `patterns`.
    pub fn is_imported(&self, patterns: &[Pattern], is_live: impl Fn(&NodeId) -> bool) -> bool {
        self.current().iter().any(|route| {
            is_live(&route.node)
                && route.imports_events()
                && patterns.iter().any(|it| it.overlaps(&route.pattern))
        })
    }

    /// The realm whose route has been interrupted since the gateway's last advert, if `route` says so.
    pub(crate) fn newly_interrupted(&self, route: &RouteAdvert) -> Option<Realm> {
        let (realm, count) = Partnership::decode_interruptions(&route.note)?;
        let mut known = self.interruptions.lock();
        if known.len() >= MAX_INTERRUPTED {
            known.clear();
        }
        let before = known.insert((route.node, realm.clone()), count)?;
        (count > before).then_some(realm)
    }

    pub(crate) fn set(&self, route: RouteAdvert, present: bool) {
        self.routes.send_modify(|Routes { counts }| {
            let count = counts.remove(&route).unwrap_or(0);
            let count = if present { count + 1 } else { count.saturating_sub(1) };
            counts.extend((count > 0).then_some((route, count)));
        });
    }

    /// Call this before the adverts of `node` are withdrawn.
    pub(crate) fn member_down(&self, node: NodeId) {
        self.interruptions.lock().retain(|(gateway, _), _| *gateway != node);
        let (routes, mut former) = (self.current(), self.former.lock());
        let room = MAX_FORMER.saturating_sub(former.len());
        let own = routes.iter().filter(|route| route.node == node);
        former.extend(own.map(|route| route.pattern.clone()).take(room));
    }

    /// Fails unless a gateway offers `operation` on some of `wire`, which is a pattern of `realm`.
    pub(crate) fn check(
        &self,
        realm: &Realm,
        wire: &Pattern,
        operation: Operations,
    ) -> Result<(), CrossingError> {
        let is_of_realm = |pattern: &Pattern| {
            let scoped = Scoped::of(pattern.as_str());
            scoped.is_foreign() && scoped.realm().is_none_or(|of| of == *realm)
        };
        let routes = self.current();
        let offers: Vec<_> = routes.iter().filter(|route| is_of_realm(&route.pattern)).collect();
        let name = Scoped::of(wire.as_str()).name;
        if offers.iter().any(|it| it.operations.contains(operation) && it.pattern.overlaps(wire)) {
            Ok(())
        } else if offers.iter().any(|it| !it.operations.contains(Operations::DOWN)) {
            let detail = format!(
                "realm {realm} has not made {name} public to this one for that; see the gateway's policy"
            );
            Err(CrossingError::new(CrossingFault::Denied, detail))
        } else if !offers.is_empty() || self.former.lock().iter().any(is_of_realm) {
            let detail = format!("no gateway to realm {realm} is working; try again later");
            Err(CrossingError::new(CrossingFault::NoGateway, detail))
        } else {
            let detail = format!("no gateway brings anything of realm {realm} into this one");
            Err(CrossingError::new(CrossingFault::NoRoute, detail))
        }
    }
}

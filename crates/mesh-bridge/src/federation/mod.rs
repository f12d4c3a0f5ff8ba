//! Links to other organisations.
//!
//! The gateways of two partners form a private realm of their own, and ordinary routes lead to and
//! from it. So policies, limits and the audit trail apply as they do at any gateway. This module
//! adds dialling the partner, accepting it, and selecting among the paths to further realms.

mod dial;
mod link;
mod notes;
mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mesh_event::Partnership;
use mesh_gateway::Route;
use mesh_gateway::federation::{
    Announcement, CircuitBreaker, Reachability, RoutingTable, Settings,
};
use mesh_wire::{Pattern, Realm};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::link::{Link, Plan, Routing};
use self::notes::Notes;
use crate::context::GatewayContext;
use crate::realm::JoinedRealm;
use crate::realm_handle::RealmHandle;

/// All that routes are narrowed by. Routes are narrowed again only when it changes.
#[derive(Default, PartialEq)]
struct PathSnapshot {
    /// Each realm, the partner through which it is reached, and whether that path works.
    paths: Vec<(Realm, Realm, bool)>,
    /// For each link, what its partner offers, once that is known.
    offers: Vec<Option<Offers>>,
}

/// The topics that a partner offers, by realm.
type Offers = Vec<(Realm, Vec<Pattern>)>;

/// Runs the links to a gateway's partners, and selects the paths through them.
#[derive(Debug)]
pub(crate) struct Federation {
    home: RealmHandle,
    links: Vec<Arc<Link>>,
    routing: Arc<Routing>,
}

impl Federation {
    pub(crate) fn new(
        home: &JoinedRealm,
        gateway: Arc<GatewayContext>,
        partners: impl Iterator<Item = (Realm, JoinedRealm)>,
    ) -> Arc<Self> {
        let name = home.handle.realm().realm();
        let routing = Arc::new(Routing {
            home: name.clone(),
            plan: RwLock::default(),
            table: Mutex::new(RoutingTable::new(name.clone())),
            changed: Notify::new(),
        });
        let link = |(partner, realm)| {
            Arc::new(Link::new(partner, realm, routing.clone(), gateway.clone()))
        };
        Arc::new(Self { home: home.handle.clone(), links: partners.map(link).collect(), routing })
    }

    /// Whether the links were made for this `home` realm and these `partners`.
    pub(crate) fn serves(&self, home: Option<&Realm>, partners: &[Realm]) -> bool {
        home == Some(self.home.realm().realm())
            && BTreeSet::from_iter(partners)
                == self.links.iter().map(|link| &link.partner).collect()
    }

    /// Takes the settings and the routes of a new policy.
    pub(crate) fn set_plan(&self, settings: &Settings, mut routes: Vec<Route>) {
        routes.retain(|route| {
            self.links.iter().any(|link| [route.from(), route.to()].contains(&&link.partner))
        });
        for (link, partner) in self.links.iter().filter_map(|link| {
            Some((link, settings.partners().iter().find(|it| *it.realm() == link.partner)?))
        }) {
            if let Err(error) = link.realm.identity.pin_gateways(partner.pins()) {
                tracing::error!("cannot pin the keys of {}: {error}", link.partner);
            }
        }
        *self.routing.plan.write() = Arc::new(Plan { settings: settings.clone(), routes });
    }

    /// Confines a route from a partner to the realms that are now reached through that partner.
    pub(crate) fn narrow(&self, route: &mut Route) {
        self.routing.table.lock().narrow(route);
    }

    /// Starts the links' tasks. `reroute` narrows the gateway's routes again, and says whether it
    /// could.
    pub(crate) fn start<F: Future<Output = bool> + Send + 'static>(
        self: &Arc<Self>,
        stop: &CancellationToken,
        reroute: impl Fn() -> F + Send + Sync + 'static,
    ) {
        for link in &self.links {
            let link = link.clone();
            tokio::spawn(stop.clone().run_until_cancelled_owned(Box::pin(async move {
                tokio::join!(
                    dial::keep_dialling(&link),
                    probe::answer(&link),
                    probe::keep_probing(&link)
                );
            })));
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(self.clone().keep_selecting(reroute)));
    }

    /// Selects paths after each probe, puts them in force, and tells the home realm of them.
    async fn keep_selecting<F: Future<Output = bool>>(self: Arc<Self>, reroute: impl Fn() -> F) {
        let (mut in_force, mut notes) = (PathSnapshot::default(), Notes::default());
        loop {
            self.routing.changed.notified().await;
            let (plan, me) = (self.routing.plan.read().clone(), self.home.realm().id());
            // The home realm's gateways share each other realm's live events, so they must all take
            // it from the same partner. Each follows the gateway with the lowest id that has a
            // working path.
            let seniors = self
                .home
                .routes()
                .await
                .unwrap_or_default()
                .into_iter()
                .filter(|advert| advert.node < me)
                .rev();
            let leaders = seniors
                .filter_map(|advert| Partnership::decode(&advert.note))
                .filter(|(_, way)| way.problem.is_none());
            let leaders: BTreeMap<_, _> = leaders.map(|(realm, way)| (realm, way.via)).collect();
            // The verdicts are read before the snapshot is taken, so that nothing is exchanged with
            // a partner that the snapshot lacks.
            let accepted: Vec<_> =
                self.links.iter().map(|link| link.accepted.lock().clone()).collect();
            self.routing.table.lock().select_paths(
                &plan.routes,
                plan.settings.hop_limit(),
                |realm| leaders.get(realm).cloned(),
            );
            let snapshot = self.snapshot();
            let current = snapshot == in_force || reroute().await;
            for (link, accepted) in self.links.iter().zip(accepted) {
                accepted.into_iter().for_each(|(node, accepted)| {
                    link.realm.handle.approve(node, accepted && current);
                });
                let is_up = self
                    .routing
                    .table
                    .lock()
                    .breaker(&link.partner)
                    .is_some_and(CircuitBreaker::is_closed);
                link.realm.up.send_if_modified(|up| std::mem::replace(up, is_up) != is_up);
            }
            if current {
                in_force = snapshot;
            }
            notes.advertise(&self.home, self.partnerships(), self.working_paths());
        }
    }

    fn snapshot(&self) -> PathSnapshot {
        let table = self.routing.table.lock();
        let offer =
            |Reachability { realm, topics, .. }: &Reachability| (realm.clone(), topics.clone());
        let offers = |link: &Arc<Link>| {
            Some(table.announcement(&link.partner)?.public.iter().map(offer).collect())
        };
        PathSnapshot {
            paths: (table.best_paths().iter())
                .map(|(realm, best)| (realm.clone(), best.via.clone(), best.working))
                .collect(),
            offers: self.links.iter().map(offers).collect(),
        }
    }

    /// The realms that can be reached now, each with the realms that its events pass through.
    fn working_paths(&self) -> BTreeMap<Realm, Vec<Realm>> {
        let table = self.routing.table.lock();
        let working = table.best_paths().iter().filter(|(_, best)| best.working);
        working.map(|(realm, best)| (realm.clone(), best.reach.path.clone())).collect()
    }

    /// The state of each partner, and of each realm that has been reached through one.
    fn partnerships(&self) -> BTreeMap<Realm, Partnership> {
        let (table, mut all) = (self.routing.table.lock(), BTreeMap::new());
        for link in &self.links {
            let (mut direct, breaker) =
                (Partnership::new(link.partner.clone()), table.breaker(&link.partner));
            let closed = breaker.is_some_and(CircuitBreaker::is_closed);
            direct.problem =
                (!closed).then(|| link.problem().unwrap_or("it has failed lately".into()));
            if let Some(breaker) = breaker {
                (direct.probes, direct.failures) = (breaker.probes(), breaker.failures());
                direct.round_trip_micros = breaker.round_trip().map(|time| time.as_micros() as u64);
                if let Some(Announcement { gateways, profile, .. }) =
                    table.announcement(&link.partner).cloned()
                {
                    (direct.region, direct.tier, direct.coordinates) =
                        (profile.region, profile.tier, profile.coordinates);
                    (direct.bandwidth, direct.weight, direct.capabilities) =
                        (profile.bandwidth, profile.weight, profile.capabilities);
                    direct.gateways = gateways.len() as u32;
                }
            }
            for (realm, best) in
                table.best_paths().iter().filter(|(_, best)| best.via == link.partner)
            {
                let mut way = direct.clone();
                way.hops = best.reach.path.len() as u32;
                way.problem = way
                    .problem
                    .or((!best.working).then(|| "no partner has a way to it now".into()));
                all.insert(realm.clone(), way);
            }
            all.entry(link.partner.clone()).or_insert(direct);
        }
        all
    }
}

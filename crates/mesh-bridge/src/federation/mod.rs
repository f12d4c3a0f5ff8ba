//! Links to other organisations.
//!
//! The gateways of two partners form a private realm of their own, which is one more [`Side`] for
//! ordinary routes. So policies, limits and the audit trail apply as they do at any gateway. What is
//! added here is finding the partner, accepting it, and choosing among ways to further realms.

mod find;
mod notes;
mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use mesh_event::Partnership;
use mesh_gateway::Route;
use mesh_gateway::federation::{Announcement, Partner, Reach, Router, Settings};
use mesh_pubsub::port::Port;
use mesh_wire::{NodeId, Pattern, Realm};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::notes::Notes;
use crate::audit::Lines;
use crate::post::Hub;
use crate::side::Side;

/// What the policy in force says.
#[derive(Debug, Default)]
struct Plan {
    settings: Settings,
    /// Those that lead to or from a partner, as the policy has them.
    routes: Vec<Route>,
}

#[derive(Debug)]
struct Link {
    partner: Realm,
    side: Side,
    /// The partner's gateways that have answered, and whether both sides accept the other.
    accepted: Mutex<BTreeMap<NodeId, bool>>,
    problem: Mutex<Option<String>>,
    /// The realms that did not fit into the last announcement to it.
    left_out: AtomicUsize,
}

/// All that routes are narrowed by: each realm's partner, and what each partner offers.
type Picture = (Vec<(Realm, Realm, bool)>, Vec<Option<Vec<(Realm, Vec<Pattern>)>>>);

#[derive(Debug)]
pub(crate) struct Federation {
    home: Port,
    hub: Arc<Hub>,
    links: Vec<Link>,
    plan: RwLock<Arc<Plan>>,
    router: Mutex<Router>,
    probed: Notify,
}

impl Federation {
    pub(crate) fn new(
        home: &Side,
        hub: Arc<Hub>,
        partners: impl Iterator<Item = (Realm, Side)>,
    ) -> Arc<Self> {
        let link = |(partner, side): (Realm, Side)| {
            side.up.send_replace(false);
            Link {
                partner,
                side,
                accepted: Mutex::default(),
                left_out: AtomicUsize::new(0),
                problem: Mutex::new(Some("it has not been reached yet".into())),
            }
        };
        let router = Mutex::new(Router::new(home.port.realm().realm().clone()));
        Arc::new(Self {
            home: home.port.clone(),
            hub,
            links: partners.map(link).collect(),
            plan: RwLock::default(),
            router,
            probed: Notify::new(),
        })
    }

    /// Whether these are the partners, and that is the realm, that the links were made for.
    pub(crate) fn serves(&self, home: Option<&Realm>, partners: &[Realm]) -> bool {
        home == Some(self.home.realm().realm())
            && BTreeSet::from_iter(partners)
                == self.links.iter().map(|link| &link.partner).collect()
    }

    pub(crate) fn set_plan(&self, settings: &Settings, mut routes: Vec<Route>) {
        routes.retain(|route| {
            self.links.iter().any(|link| [route.from(), route.to()].contains(&&link.partner))
        });
        for (link, partner) in self.links.iter().filter_map(|link| {
            Some((link, settings.partners().iter().find(|it| *it.realm() == link.partner)?))
        }) {
            if let Err(error) = link.side.identity.pin_gateways(partner.pins()) {
                tracing::error!("cannot pin the keys of {}: {error}", link.partner);
            }
        }
        *self.plan.write() = Arc::new(Plan { settings: settings.clone(), routes });
    }

    pub(crate) fn narrow(&self, route: &mut Route) {
        self.router.lock().narrow(route);
    }

    fn settings_of(&self, link: &Link) -> Option<(Arc<Plan>, Partner)> {
        let plan = self.plan.read().clone();
        let partner = plan
            .settings
            .partners()
            .iter()
            .find(|partner| *partner.realm() == link.partner)?
            .clone();
        Some((plan, partner))
    }

    /// The live gateways on `link` that are of `realm`.
    fn gateways(link: &Link, realm: &Realm) -> Vec<(NodeId, String)> {
        let live =
            link.side.port.realm().members().into_iter().filter(|member| member.state.is_live());
        let of_realm = live.filter(|member| {
            link.side.port.claims_of(&member.id).is_some_and(|claims| claims.home() == realm)
        });
        of_realm.map(|member| (member.id, member.name.to_string())).collect()
    }

    fn announcement(&self, link: &Link, plan: &Plan) -> Announcement {
        let (home, public) =
            (self.home.realm().realm(), self.router.lock().public(&link.partner, &plan.routes));
        let gateways =
            Self::gateways(link, home).into_iter().map(|(_, name)| name).take(64).collect();
        let mut announcement =
            Announcement::new(home.clone(), gateways, plan.settings.profile(), public);
        let left_out = announcement.fit();
        if link.left_out.swap(left_out, Relaxed) < left_out {
            tracing::warn!(
                "{left_out} realms are not announced to {}, since they have too many topics; their policies need wider patterns",
                link.partner
            );
        }
        announcement
    }

    /// Says what keeps a link from working, or that nothing does. A change is logged and goes on the record.
    async fn report(&self, link: &Link, problem: Option<String>) {
        if std::mem::replace(&mut *link.problem.lock(), problem.clone()) != problem {
            match &problem {
                Some(problem) => tracing::warn!("partner {}: {problem}", link.partner),
                None => tracing::info!("partner {} is accepted", link.partner),
            }
            self.probed.notify_one();
            // A trail that cannot be written has said so already.
            let _ = self.hub.trail.write(Lines::of(&serde_json::json!({"kind": "partner", "realm": link.partner, "problem": problem}))).await;
        }
    }

    /// Sets the links going. `reroute` narrows the gateway's routes anew, and says whether it could.
    pub(crate) fn start<F: Future<Output = bool> + Send + 'static>(
        self: &Arc<Self>,
        stop: &CancellationToken,
        reroute: impl Fn() -> F + Send + Sync + 'static,
    ) {
        for index in 0..self.links.len() {
            let own = self.clone();
            tokio::spawn(stop.clone().run_until_cancelled_owned(Box::pin(async move {
                let link = &own.links[index];
                tokio::join!(own.find(link), own.answer(link), own.keep_probing(link));
            })));
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(self.clone().steer(reroute)));
    }

    async fn steer<F: Future<Output = bool>>(self: Arc<Self>, reroute: impl Fn() -> F) {
        let (mut in_force, mut notes) = (Picture::default(), Notes::default());
        loop {
            self.probed.notified().await;
            let (plan, me) = (self.plan.read().clone(), self.home.realm().id());
            // A realm's gateways must take each realm from the same partner, since they share its events.
            let seniors = self
                .home
                .routes()
                .await
                .unwrap_or_default()
                .into_iter()
                .filter(|advert| advert.node < me)
                .rev();
            let led = seniors
                .filter_map(|advert| Partnership::decode(&advert.note))
                .filter(|(_, way)| way.problem.is_none());
            let led: BTreeMap<_, _> = led.map(|(realm, way)| (realm, way.via)).collect();
            // Before the picture is taken, so that nothing is exchanged with a partner that is not in it.
            let accepted: Vec<_> =
                self.links.iter().map(|link| link.accepted.lock().clone()).collect();
            self.router
                .lock()
                .choose(&plan.routes, plan.settings.hop_limit(), |realm| led.get(realm).cloned());
            let picture = self.picture();
            let current = picture == in_force || reroute().await;
            for (link, accepted) in self.links.iter().zip(accepted) {
                accepted
                    .into_iter()
                    .for_each(|(node, accepted)| link.side.port.approve(node, accepted && current));
                let is_up = self
                    .router
                    .lock()
                    .link(&link.partner)
                    .is_some_and(|(breaker, _)| breaker.is_closed());
                link.side.up.send_if_modified(|up| std::mem::replace(up, is_up) != is_up);
            }
            if current {
                in_force = picture;
            }
            notes.post(&self.home, self.partnerships(), self.working_paths());
        }
    }

    fn picture(&self) -> Picture {
        let router = self.router.lock();
        let offers = |heard: &Announcement| {
            heard
                .public
                .iter()
                .map(|Reach { realm, topics, .. }| (realm.clone(), topics.clone()))
                .collect()
        };
        (
            router
                .choices()
                .iter()
                .map(|(realm, choice)| (realm.clone(), choice.via.clone(), choice.working))
                .collect(),
            self.links.iter().map(|link| router.link(&link.partner)?.1.map(offers)).collect(),
        )
    }

    /// The realms that can be reached now, each with the realms that its events pass through.
    fn working_paths(&self) -> BTreeMap<Realm, Vec<Realm>> {
        let router = self.router.lock();
        let working = router.choices().iter().filter(|(_, choice)| choice.working);
        working.map(|(realm, choice)| (realm.clone(), choice.reach.path.clone())).collect()
    }

    /// Each partner, and each realm that has been reached through one.
    fn partnerships(&self) -> BTreeMap<Realm, Partnership> {
        let (router, mut all) = (self.router.lock(), BTreeMap::new());
        for link in &self.links {
            let (mut direct, state) =
                (Partnership::new(link.partner.clone()), router.link(&link.partner));
            let closed = state.is_some_and(|(breaker, _)| breaker.is_closed());

            direct.problem = (!closed)
                .then(|| link.problem.lock().clone().unwrap_or("it has failed lately".into()));
            if let Some((breaker, heard)) = state {
                (direct.probes, direct.failures) = breaker.counts();
                direct.round_trip_micros = breaker.round_trip().map(|time| time.as_micros() as u64);
                if let Some(Announcement { gateways, profile, .. }) = heard.cloned() {
                    (direct.region, direct.tier, direct.coordinates) =
                        (profile.region, profile.tier, profile.coordinates);
                    (direct.bandwidth, direct.weight, direct.capabilities) =
                        (profile.bandwidth, profile.weight, profile.capabilities);
                    direct.gateways = gateways.len() as u32;
                }
            }
            for (realm, choice) in
                router.choices().iter().filter(|(_, choice)| choice.via == link.partner)
            {
                let mut way = direct.clone();
                way.hops = choice.reach.path.len() as u32;
                way.problem = way
                    .problem
                    .or((!choice.working).then(|| "no partner has a way to it now".into()));
                all.insert(realm.clone(), way);
            }
            all.entry(link.partner.clone()).or_insert(direct);
        }
        all
    }
}

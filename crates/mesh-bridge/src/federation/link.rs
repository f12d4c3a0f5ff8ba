//! The link to one partner, and the routing state that all links share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use mesh_gateway::Route;
use mesh_gateway::federation::{Announcement, Partner, RoutingTable, Settings};
use mesh_wire::{NodeId, Realm};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use crate::audit::Entries;
use crate::context::GatewayContext;
use crate::realm::JoinedRealm;

/// What the policy in force says about federation.
#[derive(Debug, Default)]
pub(super) struct Plan {
    pub(super) settings: Settings,
    /// The routes that lead to or from a partner, before they are narrowed.
    pub(super) routes: Vec<Route>,
}

/// What the links report their probes to, and make their announcements from.
#[derive(Debug)]
pub(super) struct Routing {
    /// The realm whose certificate partners see.
    pub(super) home: Realm,
    pub(super) plan: RwLock<Arc<Plan>>,
    pub(super) table: Mutex<RoutingTable>,
    /// This is notified when a link has news, so that paths are selected again.
    pub(super) changed: Notify,
}

/// The link to one partner.
#[derive(Debug)]
pub(super) struct Link {
    pub(super) partner: Realm,
    /// The private realm of the two sides' gateways.
    pub(super) realm: JoinedRealm,
    pub(super) routing: Arc<Routing>,
    /// The partner's gateways that have answered, each with whether it and this one accept each other.
    pub(super) accepted: Mutex<BTreeMap<NodeId, bool>>,
    problem: Mutex<Option<String>>,
    /// How many realms did not fit into the last announcement to the partner.
    left_out: AtomicUsize,
    gateway: Arc<GatewayContext>,
}

impl Link {
    /// Creates a link that is down until the partner has answered.
    pub(super) fn new(
        partner: Realm,
        realm: JoinedRealm,
        routing: Arc<Routing>,
        gateway: Arc<GatewayContext>,
    ) -> Self {
        realm.up.send_replace(false);
        Self {
            partner,
            realm,
            routing,
            gateway,
            accepted: Mutex::default(),
            left_out: AtomicUsize::new(0),
            problem: Mutex::new(Some("it has not been reached yet".into())),
        }
    }

    /// The plan in force, and its settings for this partner.
    pub(super) fn settings(&self) -> Option<(Arc<Plan>, Partner)> {
        let plan = self.routing.plan.read().clone();
        let partners = plan.settings.partners();
        let partner = partners.iter().find(|partner| *partner.realm() == self.partner)?.clone();
        Some((plan, partner))
    }

    /// The ids and names of the partner's live gateways on the link.
    pub(super) fn partner_gateways(&self) -> Vec<(NodeId, String)> {
        self.gateways_of(&self.partner)
    }

    fn gateways_of(&self, home: &Realm) -> Vec<(NodeId, String)> {
        let handle = &self.realm.handle;
        (handle.realm().members().into_iter())
            .filter(|member| member.state.is_live())
            .filter(|member| handle.claims_of(&member.id).is_some_and(|it| it.home() == home))
            .map(|member| (member.id, member.name.to_string()))
            .collect()
    }

    /// What this gateway announces to the partner.
    pub(super) fn announcement(&self, plan: &Plan) -> Announcement {
        let home = &self.routing.home;
        let public = self.routing.table.lock().exports_to(&self.partner, &plan.routes);
        let gateways = self.gateways_of(home).into_iter().map(|(_, name)| name).take(64).collect();
        let mut announcement =
            Announcement::new(home.clone(), gateways, plan.settings.profile(), public);
        let left_out = announcement.truncate();
        if self.left_out.swap(left_out, Relaxed) < left_out {
            tracing::warn!(
                "{left_out} realms are not announced to {}, since they have too many topics; their policies need wider patterns",
                self.partner
            );
        }
        announcement
    }

    /// What keeps the link from working, if anything does.
    pub(super) fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Sets or clears the link's problem. A change is logged and written to the audit trail.
    pub(super) async fn set_problem(&self, problem: Option<String>) {
        if std::mem::replace(&mut *self.problem.lock(), problem.clone()) != problem {
            match &problem {
                Some(problem) => tracing::warn!("partner {}: {problem}", self.partner),
                None => tracing::info!("partner {} is accepted", self.partner),
            }
            self.routing.changed.notify_one();
            let entry =
                serde_json::json!({"kind": "partner", "realm": self.partner, "problem": problem});
            // The trail logs its own failures.
            let _ = self.gateway.trail.write(Entries::of(&entry)).await;
        }
    }
}

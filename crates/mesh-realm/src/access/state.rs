//! The state of access control on one node.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;
use mesh_auth::{Action, AuthGuard, GuardName, Meter, Rules};
use mesh_identity::{Claims, Identity};
use mesh_log::Tenants;
use mesh_wire::{NodeId, Realm, TenantId, Topic};
use parking_lot::RwLock;
use tokio::sync::watch;

use super::denials::{Attempt, DenialLog, Party};
use super::peers::Peers;
use super::policy::{Policy, TopicGuard};
use super::usage::Meters;
use crate::config::{Config, Isolation};
use crate::error::Error;

/// Decides what other nodes may do, and keeps the rules, usage and denials of one realm on this node.
pub struct Access {
    pub(super) id: NodeId,
    pub(super) identity: Identity,
    pub(super) isolation: Isolation,
    pub(super) is_link: bool,
    pub(super) policy: ArcSwap<Policy>,
    changes: watch::Sender<()>,
    pub(super) peers: RwLock<Peers>,
    /// Whether this node is beyond its tenant's quota of nodes.
    pub(super) over_quota: AtomicBool,
    pub(crate) meters: Meters,
    tenants: Tenants,
    serials: AtomicU64,
    pub(super) denials: AtomicU64,
    pub(super) denial_log: DenialLog,
    generation: AtomicU64,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Access").field("isolation", &self.isolation).finish_non_exhaustive()
    }
}

fn prefix_of(rules: &Rules, tenant: &TenantId) -> Option<Topic> {
    Topic::new(rules.prefix_of(tenant)?).ok()
}

impl Access {
    pub(crate) fn new(identity: &Identity, config: &Config) -> Result<Self, Error> {
        let claims = identity.current_claims();
        let access = Self {
            id: claims.id(),
            identity: identity.clone(),
            isolation: config.isolation,
            is_link: claims.home() != claims.realm(),
            policy: ArcSwap::from_pointee(Policy {
                rules: Arc::new(config.rules.clone()),
                claims,
                guard: AuthGuard::default(),
            }),
            changes: watch::Sender::new(()),
            peers: RwLock::new(Peers::new(config.boot.unwrap_or(0))),
            over_quota: AtomicBool::new(false),
            meters: Meters::open(config.dir.as_deref())?,
            tenants: Tenants::default(),
            serials: AtomicU64::new(1),
            denials: AtomicU64::new(0),
            denial_log: DenialLog::default(),
            generation: AtomicU64::new(0),
        };
        access.list_tenants();
        Ok(access)
    }

    /// This node's id.
    pub fn node_id(&self) -> NodeId {
        self.id
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether this node exchanges anything with gateways.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    /// Whether the realm is the private one of two partners' gateways. Events and calls then go only to the
    /// other partner.
    #[inline]
    pub fn is_federation_link(&self) -> bool {
        self.is_link
    }

    /// The rules in force.
    pub fn rules(&self) -> Arc<Rules> {
        self.policy.load().rules.clone()
    }

    /// A number that rises whenever the rules, or this node's own certificate, change.
    #[inline]
    pub fn rules_generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Returns a receiver that is notified when a decision may have changed, because the rules or a node's
    /// certificate have.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(crate) fn announce_change(&self) {
        self.changes.send_replace(());
    }

    /// Puts `rules` in force. With `None`, it applies the present ones to this node's latest certificate.
    pub(crate) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        let (rules, claims) =
            (rules.unwrap_or_else(|| self.rules()), self.identity.current_claims());
        self.policy.store(Arc::new(Policy { rules, claims, guard: AuthGuard::default() }));
        self.list_tenants();
        self.generation.fetch_add(1, SeqCst);
        self.apply_node_quotas(None);
    }

    /// Applies every tenant's quota of nodes, or `only` one's. Returns whether another node was admitted or shut out.
    pub(super) fn apply_node_quotas(&self, only: Option<&TenantId>) -> bool {
        let policy = self.policy.load();
        only.is_none_or(|tenant| policy.rules.quotas(tenant).max_nodes.is_some())
            && self.peers.write().apply_node_quotas(&policy, only, &self.over_quota)
    }

    /// Whether this node's certificate has changed in a way that the rules could depend on.
    pub(crate) fn has_new_claims(&self) -> bool {
        !self.identity.current_claims().same_except_expiry(&self.policy.load().claims)
    }

    /// Prepares `topic` for [`Actor::check_publish`](super::Actor::check_publish).
    pub fn topic_guard(&self, topic: &Topic) -> TopicGuard {
        TopicGuard { policy: self.policy.load_full(), key: GuardName::new(topic.as_str()) }
    }

    /// The prefixes of the tenants that the rules list, and of those that have used this node. The set follows
    /// later changes, so that logs can share their space fairly.
    pub fn tenants(&self) -> &Tenants {
        &self.tenants
    }

    fn list_tenants(&self) {
        let rules = self.rules();
        self.meters.with_tenants(|seen| {
            let listed = rules.tenants().filter_map(|tenant| prefix_of(&rules, tenant));
            self.tenants.set(listed.chain(seen.filter_map(|tenant| prefix_of(&rules, tenant))));
        });
    }

    /// The meter that counts what `tenant` sends through this node.
    pub fn meter(&self, tenant: &TenantId) -> Arc<Meter> {
        let (meter, is_new) = self.meters.of(tenant);
        if let Some(prefix) = is_new.then(|| prefix_of(&self.rules(), tenant)).flatten() {
            self.tenants.add(prefix);
        }
        meter
    }

    /// What each tenant has sent through this node.
    pub fn usage(&self) -> Vec<(TenantId, mesh_auth::Usage)> {
        self.meters.usage()
    }

    /// How many attempts of clients and other nodes the rules have refused.
    pub fn denials(&self) -> u64 {
        self.denials.load(Relaxed)
    }

    /// Adds `count` to [`denials`](Self::denials). Returns the number before that.
    pub fn count_denials(&self, count: u64) -> u64 {
        self.denials.fetch_add(count, Relaxed)
    }

    /// Lists among the recent denials that the node `peer` tried `action` on the name `wire`, and may not.
    pub fn record_peer_denial(&self, peer: &Claims, action: Action, wire: &str) {
        self.denial_log.record_peer(peer, action, wire);
    }

    /// Lists among the recent denials that a gateway's route to or from the realm `other` stopped `count`
    /// attempts of `operation` on `name`.
    pub fn record_route_denial(
        &self,
        (party, other): (Party, &Realm),
        operation: &str,
        name: &Topic,
        reason: &str,
        count: u64,
    ) {
        let (who, wire) = (other.as_str(), name.as_str());
        let attempt = Attempt { party, who, tenant: None, action: operation, wire };
        self.denial_log.record(&attempt, "gateway", count, || {
            format!("the gateway's policy does not let it cross ({reason})")
        });
    }

    /// A new number for a subject of cached decisions. Its low byte is left free for the action and
    /// resource.
    pub(super) fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed) << 8
    }
}

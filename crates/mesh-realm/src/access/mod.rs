//! The one place that says who may do what: with this node's [`actor`]s, and with its [`peers`].
//!
//! Every decision is the rules'. An [`AuthGuard`] remembers those that said yes, and goes with them.

mod actor;
mod peers;
mod recent;
mod usage;

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use arc_swap::ArcSwap;
use mesh_auth::{Action, AuthGuard, GuardName, Meter, Resource, Rules, Subject, Verdict};
use mesh_identity::{Claims, Identity};
use mesh_log::Tenants;
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Realm, TenantId, Topic};
use parking_lot::RwLock;
use tokio::sync::watch;

pub use self::actor::Actor;
use self::peers::Peers;
use self::recent::{Attempt, Recent};
pub use self::recent::{Denial, Party};
use self::usage::Meters;
use crate::config::{Config, Isolation};
use crate::error::Error;

/// The rules in force, and what they have allowed.
struct Policy {
    rules: Arc<Rules>,
    /// This node.
    claims: Claims,
    guard: AuthGuard,
}

impl Policy {
    /// `decide` runs only if the guard has no exact record of `who` being allowed `name`.
    #[inline]
    fn guarded<E>(
        &self,
        who: u64,
        name: &GuardName,
        decide: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        if self.guard.check(who, name) != Verdict::Allowed {
            decide()?;
            if !self.guard.authorize(who, name) {
                self.guard.clear();
            }
        }
        Ok(())
    }
}

/// A topic, prepared for the check of each event that is published on it. It holds the rules that were in
/// force when it was made, so make a new one when [they change](crate::ProtocolHandler::access_changed).
pub struct TopicGuard {
    policy: Arc<Policy>,
    key: GuardName,
}

impl std::fmt::Debug for TopicGuard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TopicGuard").finish_non_exhaustive()
    }
}

/// Decides what other nodes may do, and keeps the rules, usage and denials of one realm on this node.
pub struct Access {
    id: NodeId,
    identity: Identity,
    isolation: Isolation,
    is_link: bool,
    policy: ArcSwap<Policy>,
    changes: watch::Sender<()>,
    peers: RwLock<Peers>,
    /// Whether this node is beyond its tenant's quota of nodes.
    unseated: AtomicBool,
    pub(crate) meters: Meters,
    tenants: Tenants,
    serials: AtomicU64,
    denials: AtomicU64,
    recent: Recent,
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
            unseated: AtomicBool::new(false),
            meters: Meters::open(config.dir.as_deref())?,
            tenants: Tenants::default(),
            serials: AtomicU64::new(1),
            denials: AtomicU64::new(0),
            recent: Recent::default(),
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

    /// Is notified when a decision may have changed, because the rules or a node's certificate have.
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
        self.seat(None);
    }

    /// Whether this node's certificate has changed in a way that the rules could depend on.
    pub(crate) fn has_new_claims(&self) -> bool {
        !self.identity.current_claims().same_except_expiry(&self.policy.load().claims)
    }

    /// Prepares `topic` for [`Actor::check_publish`].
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
        self.recent.note_peer(peer, action, wire);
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
        self.recent.note(&attempt, "gateway", count, || {
            format!("the gateway's policy does not let it cross ({reason})")
        });
    }

    /// A number for a subject in the guard, with room below it for what the subject does.
    fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed) << 8
    }
}

/// The guard's number for the subject with `serial` doing `action` on `resource`.
#[inline]
fn who(serial: u64, action: Action, resource: Resource) -> u64 {
    serial | (action as u64) << 4 | resource as u64
}

/// The node with `claims`, as the rules see it.
pub fn subject_of(claims: &Claims) -> Subject {
    Subject::new(claims.realm().clone()).tenant(claims.tenant().cloned()).roles(claims.roles())
}

/// What `action` on a wire name is about, unless it is a call with streamed replies.
pub fn resource_of(action: Action, wire: &str) -> Resource {
    match action {
        _ if wire.starts_with("$queue.") => Resource::Queue,
        Action::Call | Action::Register => Resource::Rpc,
        _ => Resource::Topic,
    }
}

/// The name within its realm, which is what rules and tokens speak of.
fn relative(wire: &Topic) -> Result<Topic, Error> {
    match Scoped::of(wire.as_str()).name {
        name if name.len() == wire.as_str().len() => Ok(wire.clone()),
        name => Ok(Topic::new(name)?),
    }
}

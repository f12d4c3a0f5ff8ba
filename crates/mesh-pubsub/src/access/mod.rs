//! The one place that says who may do what: with this node's [`actor`]s, and with its [`peers`].
//!
//! Every decision is the rules'. An [`AuthGuard`] remembers those that said yes, and goes with them.

mod actor;
mod peers;
pub(crate) mod recent;
pub(crate) mod space;
mod usage;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use mesh_auth::{Action, AuthGuard, GuardName, Meter, Resource, Rules, Subject, Verdict};
use mesh_identity::{Claims, Identity};
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, TenantId, Topic};
use parking_lot::RwLock;
use tokio::sync::watch;

pub(crate) use self::actor::Actor;
use self::peers::Peers;
use self::space::Space;
use self::usage::Meters;
use crate::handle::Shared;
use crate::{Config, Error, Isolation};

/// The rules in force, and what they have allowed.
pub(crate) struct Policy {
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

pub(crate) struct Access {
    id: NodeId,
    pub(crate) identity: Identity,
    pub(crate) isolation: Isolation,
    /// Whether the realm is a link between two partners. Events and calls then go only to the other side.
    pub(crate) is_link: bool,
    policy: ArcSwap<Policy>,
    changes: watch::Sender<()>,
    peers: RwLock<Peers>,
    /// Whether this node is beyond its tenant's quota of nodes.
    unseated: AtomicBool,
    pub(crate) meters: Meters,
    pub(crate) space: Space,
    serials: AtomicU64,
    /// What clients and other nodes tried, and were refused.
    pub(crate) denials: AtomicU64,
    pub(crate) recent: recent::Recent,
    /// Counts the changes of rules.
    pub(crate) generation: AtomicU64,
}

impl Access {
    pub(crate) fn new(identity: &Identity, config: &Config) -> Result<Self, Error> {
        let claims = identity.current_claims();
        let meters = Meters::open(config.storage.dir.as_deref())?;
        let space = Space::new(config.storage.log.tenants.clone());
        space.set_rules(&config.rules, &meters);
        Ok(Self {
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
            meters,
            space,
            serials: AtomicU64::new(1),
            denials: AtomicU64::new(0),
            recent: Default::default(),
            generation: AtomicU64::new(0),
        })
    }

    fn meter_of(&self, tenant: &TenantId) -> Arc<Meter> {
        let (meter, is_new) = self.meters.of(tenant);
        if is_new {
            self.space.add_tenant(&self.rules(), tenant);
        }
        meter
    }

    /// What each tenant has sent through this node, and what those with a quota of bytes hold here.
    pub(crate) fn usage(&self) -> Vec<(TenantId, mesh_auth::Usage)> {
        let mut usage: std::collections::BTreeMap<_, _> = self.meters.usage().into_iter().collect();
        for (tenant, bytes) in self.space.stored().into_iter().filter(|(_, bytes)| *bytes > 0) {
            usage.entry(tenant).or_default().stored_bytes = bytes;
        }
        usage.into_iter().collect()
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.policy.load().rules.clone()
    }

    /// Ticks when a decision may have changed: with the rules, or with a node's certificate.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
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

pub(crate) fn subject_of(claims: &Claims) -> Subject {
    Subject::new(claims.realm().clone()).tenant(claims.tenant().cloned()).roles(claims.roles())
}

/// What `action` on a wire name is about, unless it is a call with streamed replies.
pub(crate) fn resource_of(action: Action, wire: &str) -> Resource {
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

impl Shared {
    /// Puts `rules` in force, or the same ones again for a certificate that has changed.
    pub(crate) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        let (access, machine) = (&self.access, &mut *self.machine.lock());
        let (rules, claims) =
            (rules.unwrap_or_else(|| access.rules()), access.identity.current_claims());
        access.policy.store(Arc::new(Policy { rules, claims, guard: AuthGuard::default() }));
        access.space.set_rules(&access.rules(), &access.meters);
        access.generation.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        access.seat(None);
        machine.control.review_views();
        self.decisions_changed();
        self.wake.notify_one();
    }

    /// Follows this node's own certificate, whose roles the rules may name.
    pub(crate) fn review_own_claims(&self) {
        if !self
            .access
            .identity
            .current_claims()
            .same_except_expiry(&self.access.policy.load().claims)
        {
            self.set_rules(None);
        }
    }

    /// Drops all that was worked out from earlier decisions.
    pub(crate) fn decisions_changed(&self) {
        self.local.table.write().forget_decisions();
        self.access.changes.send_replace(());
    }
}

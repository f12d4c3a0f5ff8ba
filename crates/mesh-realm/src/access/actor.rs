//! Who is acting through this node, and what they may do.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mesh_auth::{Action, GuardName, Meter, Principal, QuotaExceeded, Resource, Subject};
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{Pattern, Realm, TenantId, Topic};
use parking_lot::Mutex;

use super::denials::{Attempt, Denial, Party};
use super::policy::{Policy, TopicGuard, cache_key, relative, resource_of, subject_of};
use super::state::Access;
use crate::error::Error;

#[derive(Clone)]
enum Kind {
    Program,
    Client(Principal),
    /// This node as a gateway, acting for what comes from the given realm.
    Gateway(Realm),
}

/// The program that runs the node, one of the node's clients, or the node as a gateway.
#[derive(Clone)]
pub struct Actor {
    access: Arc<Access>,
    /// Unique in the realm. Empty for the program.
    name: String,
    kind: Kind,
    key: [u8; 32],
    last_producer: Arc<Mutex<Option<(u64, u64)>>>,
    serial: u64,
    /// Its own tenant, or else its node's.
    tenant: Option<(TenantId, Arc<Meter>)>,
    /// The other realms that it has asked to read, where a wire pattern cannot say so.
    realms: Option<Pattern>,
}

/// The name includes the tenant, since two tenants may each have a client with the same id.
fn name_of(tenant: Option<&TenantId>, client: &str) -> String {
    format!("{}/{client}", tenant.map_or("", TenantId::as_str))
}

fn key_of(name: &str) -> [u8; 32] {
    blake3::derive_key("mesh 2026 idempotency client", name.as_bytes())
}

impl Actor {
    fn new(access: &Arc<Access>, name: String, kind: Kind, tenant: Option<&TenantId>) -> Self {
        let tenant = tenant.cloned().or_else(|| access.policy.load().claims.tenant().cloned());
        Self {
            key: key_of(&name),
            last_producer: Arc::default(),
            serial: access.serial(),
            tenant: tenant.map(|tenant| (tenant.clone(), access.meter(&tenant))),
            access: access.clone(),
            realms: None,
            name,
            kind,
        }
    }

    pub(crate) fn program(access: &Arc<Access>) -> Self {
        Self::new(access, String::new(), Kind::Program, None)
    }

    pub(crate) fn client(access: &Arc<Access>, client: Principal) -> Self {
        let name = name_of(client.tenant(), client.client());
        Self::new(access, name, Kind::Client(client.clone()), client.tenant())
    }

    pub(crate) fn gateway(access: &Arc<Access>, from: Realm) -> Self {
        Self::new(access, String::new(), Kind::Gateway(from), None)
    }

    /// The same actor, taking only the names of `realms`.
    pub(crate) fn within(&self, realms: Pattern) -> Self {
        Self { realms: Some(realms), serial: self.access.serial(), ..self.clone() }
    }

    /// Whether it reads `realm`. That is false only if it was narrowed to a pattern of realms that does not
    /// match.
    pub fn reads_realm(&self, realm: &mesh_wire::Realm) -> bool {
        self.realms
            .as_ref()
            .is_none_or(|realms| Topic::new(realm.as_str()).is_ok_and(|it| realms.matches(&it)))
    }

    /// A name that is unique in the realm for each client, and empty for the program.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The latest denials at this node that it may see. A realm's admin sees all, a tenant's admin those of
    /// the tenant's clients, and any other client its own.
    pub fn recent_denials(&self) -> Vec<Denial> {
        self.access.denial_log.latest(|denial| {
            self.principal().is_none_or(|client| {
                client.is_admin() && client.tenant().is_none()
                    || denial.party == Party::Client
                        && denial.tenant.as_ref() == client.tenant()
                        && (client.is_admin() || denial.who == client.client())
            })
        })
    }

    /// Its own tenant, or else its node's.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.tenant.as_ref().map(|(tenant, _)| tenant)
    }

    /// The prefix of its tenant, unless the node is that tenant's own.
    pub fn guest_prefix(&self) -> Option<String> {
        let (tenant, policy) = (self.tenant()?, self.access.policy.load());
        if policy.claims.tenant() == Some(tenant) {
            return None;
        }
        policy.rules.prefix_of(tenant).map(str::to_owned)
    }

    /// Whether it is this node acting as a gateway.
    pub fn is_gateway(&self) -> bool {
        matches!(self.kind, Kind::Gateway(_))
    }

    /// A hash of `id` that no other actor can arrive at, so that none can pass for this one's retry.
    pub fn private_hash<const N: usize>(&self, id: &[u8]) -> [u8; N] {
        blake3::keyed_hash(&self.key, id).as_bytes().as_chunks().0[0]
    }

    /// The [`private_hash`](Self::private_hash) of an SDK's producer id. The last result is cached, since
    /// the id nearly always repeats.
    pub fn private_producer_id(&self, producer: u64) -> u64 {
        let mut last = self.last_producer.lock();
        match *last {
            Some((known, own)) if known == producer => own,
            _ => {
                last.insert((
                    producer,
                    u64::from_le_bytes(self.private_hash(&producer.to_le_bytes())),
                ))
                .1
            }
        }
    }

    /// The client that it acts for, if any.
    pub fn principal(&self) -> Option<&Principal> {
        if let Kind::Client(client) = &self.kind { Some(client) } else { None }
    }

    /// The subjects that the rules must all allow: the actor, and also its node if that is another
    /// tenant's.
    fn subjects(&self, policy: &Policy) -> impl Iterator<Item = Subject> {
        let node = subject_of(&policy.claims);
        let own = match &self.kind {
            Kind::Program => node.clone(),
            Kind::Client(client) => {
                node.clone().tenant(self.tenant().cloned()).client(client.client())
            }
            Kind::Gateway(from) => Subject::new(from.clone())
                .tenant(self.tenant().cloned())
                .roles(policy.claims.roles()),
        };
        let foreign = policy.claims.tenant().is_some_and(|tenant| Some(tenant) != self.tenant());
        [own].into_iter().chain(foreign.then_some(node))
    }

    fn decide(
        &self,
        policy: &Policy,
        action: Action,
        resource: Resource,
        wire: &Topic,
    ) -> Result<(), Error> {
        let scoped = Scoped::of(wire.as_str());
        // Only a gateway may publish or provide under another realm's name.
        let acts_as_source =
            action == Action::Register || action == Action::Publish && resource != Resource::Queue;
        if scoped.queue != (resource == Resource::Queue)
            || acts_as_source && scoped.is_foreign() && !self.is_gateway()
        {
            scoped::plain(wire)?;
        }
        let name = scoped::plain(relative(wire)?)?;
        if let Some(realms) = &self.realms {
            let realm = scoped.realm().and_then(|realm| Topic::new(realm.as_str()).ok());
            realm
                .filter(|realm| realms.matches(realm))
                .ok_or(Error::Invalid("that realm was not asked for"))?;
        }
        self.subjects(policy)
            .try_for_each(|subject| policy.rules.authorize(&subject, action, resource, &name))?;
        Ok(self.principal().map_or(Ok(()), |client| client.grants(action, &name))?)
    }

    fn count_denial(
        &self,
        action: Action,
        wire: &str,
        outcome: Result<(), Error>,
    ) -> Result<(), Error> {
        outcome.inspect_err(|error| {
            self.access.denials.fetch_add(1, Relaxed);
            self.record_denial(action, wire, error);
        })
    }

    /// Lists `error` among the recent denials, if it is a refusal and not some other failure.
    #[cold]
    pub fn record_denial(&self, action: Action, wire: &str, error: &Error) {
        let policy = self.access.policy.load();
        // A client is listed under its token's tenant, which is what decides who is shown it.
        let (party, who, tenant) = match &self.kind {
            Kind::Program => (Party::Node, policy.claims.name().as_str(), self.tenant()),
            Kind::Client(client) => (Party::Client, client.client(), client.tenant()),
            Kind::Gateway(from) => (Party::RouteFrom, from.as_str(), None),
        };
        self.access.denial_log.record_error(&Attempt { party, who, tenant, action, wire }, error);
    }

    /// Checks that it may publish on `topic`, for which `guard` was made. This is the fast check for each
    /// event.
    #[inline]
    pub fn check_publish(&self, guard: &TopicGuard, topic: &Topic) -> Result<(), Error> {
        let TopicGuard { policy, key } = guard;
        let (action, resource) = (Action::Publish, Resource::Topic);
        policy.check_cached(cache_key(self.serial, action, resource), key, || {
            self.count_denial(action, topic.as_str(), self.decide(policy, action, resource, topic))
        })
    }

    fn decide_cached(&self, action: Action, resource: Resource, name: &Topic) -> Result<(), Error> {
        let policy = self.access.policy.load();
        let decide = || self.decide(&policy, action, resource, name);
        if policy.rules.is_open()
            && self.tenant.is_none()
            && !scoped::is_reserved(name.as_str())
            && self.realms.is_none()
        {
            return Ok(self.principal().map_or(Ok(()), |client| client.grants(action, name))?);
        }
        policy.check_cached(
            cache_key(self.serial, action, resource),
            &GuardName::new(name.as_str()),
            decide,
        )
    }

    /// Checks an attempt to do `action` on `name`. A refusal is counted, and listed among the recent
    /// denials.
    pub fn check_as(&self, action: Action, resource: Resource, name: &Topic) -> Result<(), Error> {
        self.count_denial(action, name.as_str(), self.decide_cached(action, resource, name))
    }

    /// Like [`check_as`](Self::check_as), on a topic or a procedure, whichever `action` applies to.
    pub fn check(&self, action: Action, name: &Topic) -> Result<(), Error> {
        self.check_as(action, resource_of(action, ""), name)
    }

    /// Like [`check`](Self::check), but a refusal is not counted or listed. Use it to filter what the actor
    /// is given.
    pub fn allows(&self, action: Action, name: &Topic) -> bool {
        self.allows_as(action, resource_of(action, name.as_str()), name)
    }

    /// Like [`allows`](Self::allows), for a given kind of resource.
    pub fn allows_as(&self, action: Action, resource: Resource, name: &Topic) -> bool {
        self.decide_cached(action, resource, name).is_ok()
    }

    /// Explains to an operator why the actor's subscription does not get `topic`.
    pub fn explain_refusal(&self, topic: &Topic) -> String {
        let policy = self.access.policy.load();
        let explain = |who| policy.rules.explain(&who, Action::Subscribe, Resource::Topic, topic);
        let refusal = self.subjects(&policy).map(explain).find(|said| !said.is_allowed());
        let reason =
            refusal.map_or("its credential does not grant it".into(), |said| said.to_string());
        match self.principal() {
            Some(client) => format!("client {} is not given it: {reason}", client.client()),
            None => format!("the node's own subscription is not given it: {reason}"),
        }
    }

    /// Checks that it may do `action` on at least one name that matches `wire`. A refusal is counted and
    /// listed.
    pub fn check_pattern(&self, action: Action, wire: &Pattern) -> Result<(), Error> {
        self.count_denial(action, wire.as_str(), self.decide_pattern(action, wire))
    }

    /// Like [`check_pattern`](Self::check_pattern), but a refusal is not counted or listed.
    pub fn allows_pattern(&self, action: Action, wire: &Pattern) -> bool {
        self.decide_pattern(action, wire).is_ok()
    }

    fn decide_pattern(&self, action: Action, wire: &Pattern) -> Result<(), Error> {
        let (policy, pattern) =
            (self.access.policy.load(), Pattern::new(Scoped::of(wire.as_str()).name)?);
        let reach = |resource| {
            self.subjects(&policy)
                .try_for_each(|subject| policy.rules.reaches(&subject, action, resource, &pattern))
        };
        let reached = match resource_of(action, wire.as_str()) {
            Resource::Rpc => reach(Resource::Stream).or_else(|_| reach(Resource::Rpc)),
            other => reach(other),
        };
        let granted = || {
            let own = self
                .tenant()
                .and_then(|tenant| scoped::confine(&pattern, policy.rules.prefix_of(tenant)?));
            self.principal().map_or(Ok(()), |client| {
                client.grants_some(action, own.as_ref().unwrap_or(&pattern))
            })
        };
        Ok(reached.and_then(|()| granted())?)
    }

    /// A fingerprint that is equal for actors which may read the same part of the pattern `wire`.
    pub fn read_scope(&self, wire: &Pattern) -> Vec<u8> {
        let pattern = &Pattern::new(Scoped::of(wire.as_str()).name).unwrap_or(wire.clone());
        let (policy, action) = (self.access.policy.load(), Action::Subscribe);
        let ruled = self.subjects(&policy).filter_map(|subject| {
            policy.rules.fingerprint(&subject, action, Resource::Topic, pattern)
        });
        let granted = self.principal().filter(|client| !client.grants_all(action, pattern));
        ruled.chain(granted.map(|client| client.fingerprint(action))).flatten().collect()
    }

    /// Counts a message against its tenant's quotas. With no topic, it counts a call.
    #[inline]
    pub fn charge(&self, topic: Option<&Topic>, bytes: usize) -> Result<(), Error> {
        self.metered(|meter, tenant, quotas| {
            meter.admit(tenant, quotas, Instant::now(), topic, bytes)
        })
        .inspect_err(|error| match topic {
            Some(topic) => self.record_denial(Action::Publish, topic.as_str(), error),
            None => self.record_denial(Action::Call, "", error),
        })
    }

    /// Counts all the messages, given as topic and size, against its tenant's quotas. If it fails, none is
    /// counted.
    pub fn charge_all(&self, messages: &[(&Topic, usize)]) -> Result<(), Error> {
        self.metered(|meter, tenant, quotas| {
            meter.admit_all(tenant, quotas, Instant::now(), messages)
        })
        .inspect_err(|error| {
            let first = messages.first().map_or("", |(topic, _)| topic.as_str());
            self.record_denial(Action::Publish, first, error);
        })
    }

    #[inline]
    fn metered(
        &self,
        admit: impl FnOnce(&Meter, &TenantId, &mesh_auth::Quotas) -> Result<(), QuotaExceeded>,
    ) -> Result<(), Error> {
        let Some((tenant, meter)) = &self.tenant else { return Ok(()) };
        let quotas = self.access.policy.load().rules.quotas(tenant);
        match quotas.max_nodes.filter(|_| self.access.over_quota.load(Relaxed)) {
            Some(limit) => Err(QuotaExceeded::nodes(tenant.clone(), limit).into()),
            None => Ok(admit(meter, tenant, &quotas)?),
        }
    }
}

impl fmt::Debug for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Actor").field(&self.name).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clients_key_stays_the_same_since_what_it_hashed_is_stored() {
        let key = key_of(&name_of("t".parse().ok().as_ref(), "al"));
        assert_eq!(
            blake3::Hash::from(key).to_string(),
            "8e6c0642ed06a730d8a790b264bde1b2cf85f13a8e8d77d304c56ec813f31e5e"
        );
    }
}

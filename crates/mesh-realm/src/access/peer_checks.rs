//! What other nodes may do, by their certificates.
//!
//! A node carries its clients' traffic, so it may do whatever it or any client of its could.

use mesh_auth::{Action, GuardName, QuotaExceeded, Resource};
use mesh_directory::{Metadata, View, Views};
use mesh_identity::Claims;
use mesh_swim::Member;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, TenantId, Topic};

use super::peers::{Peer, same_to_rules};
use super::policy::{Policy, cache_key, relative, resource_of, subject_of};
use super::state::Access;
use crate::config::Isolation;
use crate::error::Error;

impl Access {
    /// Stores what a live member's record says. Returns whether earlier decisions may no longer hold.
    pub(crate) fn set_peer(&self, member: &Member) -> bool {
        let Some(claims) = self.identity.claims_of(member.credential()) else { return false };
        let (open, tenant) = (Metadata::of(member).open, claims.tenant().cloned());
        let mut peers = self.peers.write();
        let same = peers
            .known
            .get(&member.id())
            .filter(|old| same_to_rules(&old.claims, &claims) && old.open == open);
        let (kept, admitted) =
            (same.map(|old| old.serial), same.map_or(!self.is_link, |old| old.admitted));
        let peer = Peer {
            claims,
            serial: kept.unwrap_or_else(|| self.serial()),
            boot: member.boot(),
            open,
            live: true,
            admitted,
        };
        let changed = peers.known.insert(member.id(), peer).is_some() && kept.is_none();
        drop(peers);
        tenant.is_some_and(|tenant| self.apply_node_quotas(Some(&tenant))) || changed
    }

    /// Marks a member as departed. Returns whether earlier decisions may no longer hold.
    pub(crate) fn peer_gone(&self, id: &NodeId) -> bool {
        let mut peers = self.peers.write();
        peers.forget_departed_if_full();
        let Some(peer) = peers.known.get_mut(id) else { return false };
        (peer.live, peer.admitted) = (false, peer.admitted || !self.is_link);
        let tenant = peer.claims.tenant().cloned();
        drop(peers);
        tenant.is_some_and(|tenant| self.apply_node_quotas(Some(&tenant)))
    }

    /// Whether a node that is not a member yet may link.
    pub(crate) fn admit(&self, claims: &Claims) -> Result<(), QuotaExceeded> {
        let (policy, peers) = (self.policy.load(), self.peers.read());
        let quota = claims
            .tenant()
            .and_then(|tenant| Some((tenant, policy.rules.quotas(tenant).max_nodes?)));
        let Some((tenant, limit)) = quota else { return Ok(()) };
        let live = || peers.known.values().filter(|peer| peer.live).map(|peer| &peer.claims);
        // This node counts itself only once it knows a member. Until then it may be the one over the quota.
        let admitted = live()
            .chain(live().next().map(|_| &policy.claims))
            .filter(|other| other.tenant() == Some(tenant));
        match live().any(|other| other.id() == claims.id()) || (admitted.count() as u64) < limit {
            true => Ok(()),
            false => Err(QuotaExceeded::nodes(tenant.clone(), limit)),
        }
    }

    /// Whether isolation and quotas let this node exchange anything with the node that has `claims`.
    fn may_exchange(&self, policy: &Policy, claims: &Claims, peer: Option<&Peer>) -> bool {
        let isolated = claims.is_gateway() && self.isolation == Isolation::Strict
            || policy.claims.is_gateway() && peer.is_some_and(|peer| !peer.open);
        match self.is_link {
            true => claims.home() != policy.claims.home() && peer.is_some_and(|peer| peer.admitted),
            false => !isolated && peer.is_none_or(|peer| peer.admitted),
        }
    }

    /// Whether isolation and quotas let this node exchange anything with the node that has `claims`. That
    /// can change, so events that are withheld for this reason must be kept for it, not skipped.
    pub fn exchanges_with(&self, claims: &Claims) -> bool {
        self.may_exchange(&self.policy.load(), claims, self.peers.read().known.get(&claims.id()))
    }

    /// Whether a member is shut out for now, because its tenant has more nodes than its quota allows.
    pub fn is_over_quota(&self, id: &NodeId) -> bool {
        !self.is_link && self.peers.read().known.get(id).is_some_and(|peer| !peer.admitted)
    }

    /// Accepts a partner's gateway, or no longer does. Returns whether that is a change.
    pub(crate) fn approve(&self, id: &NodeId, approved: bool) -> bool {
        self.peers
            .write()
            .known
            .get_mut(id)
            .is_some_and(|peer| std::mem::replace(&mut peer.admitted, approved) != approved)
    }

    fn may_carry(
        &self,
        claims: &Claims,
        peer: Option<&Peer>,
        action: Action,
        resource: Resource,
        wire: &Topic,
    ) -> bool {
        let policy = self.policy.load();
        // On a federation link, plain names are the procedures by which partners announce themselves before
        // they are approved.
        if self.is_link && !scoped::is_reserved(wire.as_str()) {
            return resource == Resource::Rpc;
        } else if !self.may_exchange(&policy, claims, peer) {
            return false;
        } else if policy.rules.is_open()
            && claims.tenant().is_none()
            && !scoped::is_reserved(wire.as_str())
        {
            return true;
        }
        let decide = || {
            let scoped = Scoped::of(wire.as_str());
            let acts_as_source = action == Action::Register
                || action == Action::Publish && resource != Resource::Queue;
            if scoped.queue != (resource == Resource::Queue)
                || acts_as_source && scoped.is_foreign() && !claims.is_gateway()
            {
                scoped::plain(wire)?;
            }
            Ok::<_, Error>(policy.rules.may_carry(
                &subject_of(claims),
                action,
                resource,
                &relative(wire)?,
            )?)
        };
        match peer.filter(|peer| same_to_rules(&peer.claims, claims)) {
            Some(peer) => policy
                .check_cached(
                    cache_key(peer.serial, action, resource),
                    &GuardName::new(wire.as_str()),
                    decide,
                )
                .is_ok(),
            None => decide().is_ok(),
        }
    }

    /// Whether the node at the other end of a link, which has shown `claims`, may do `action`.
    pub fn peer_may(&self, claims: &Claims, action: Action, name: &Topic) -> bool {
        self.peer_may_as(claims, action, resource_of(action, ""), name)
    }

    /// Like [`peer_may`](Self::peer_may), for a given kind of resource.
    pub fn peer_may_as(
        &self,
        claims: &Claims,
        action: Action,
        resource: Resource,
        name: &Topic,
    ) -> bool {
        self.may_carry(claims, self.peers.read().known.get(&claims.id()), action, resource, name)
    }

    /// Like [`peer_may`](Self::peer_may), by the certificate in a member's record. Outside a federation
    /// link this node itself always may, since its actors are checked one by one.
    pub fn node_may(&self, id: &NodeId, action: Action, name: &Topic) -> bool {
        self.node_may_as(id, action, resource_of(action, name.as_str()), name)
    }

    /// Like [`node_may`](Self::node_may), for a given kind of resource.
    pub fn node_may_as(
        &self,
        id: &NodeId,
        action: Action,
        resource: Resource,
        name: &Topic,
    ) -> bool {
        *id == self.id && !self.is_link
            || self.peers.read().known.get(id).is_some_and(|peer| {
                self.may_carry(&peer.claims, Some(peer), action, resource, name)
            })
    }

    /// Why the node with `claims` may not do `action` on `topic`, for an operator.
    pub fn explain_peer_refusal(
        &self,
        claims: &Claims,
        action: Action,
        topic: &Topic,
    ) -> Option<String> {
        if self.peer_may(claims, action, topic) {
            return None;
        }
        let policy = self.policy.load();
        let strict = |node: &Claims| {
            format!("{} has `isolation: strict`, and so deals with no gateway", node.name())
        };
        Some(if self.exchanges_with(claims) {
            policy.rules.explain(&subject_of(claims), action, Resource::Topic, topic).to_string()
        } else if claims.is_gateway() && self.isolation == Isolation::Strict {
            strict(&policy.claims)
        } else if policy.claims.is_gateway() && !self.accepts_gateways(&claims.id()) {
            strict(claims)
        } else {
            format!("{} is over its tenant's quota of nodes", claims.name())
        })
    }

    /// The claims of a member, present or departed, or this node's.
    pub fn claims_of(&self, id: &NodeId) -> Option<Claims> {
        match *id == self.id {
            true => Some(self.policy.load().claims.clone()),
            false => self.peers.read().known.get(id).map(|peer| peer.claims.clone()),
        }
    }

    /// Whether the node `id`, which may be this one, exchanges events with gateways.
    pub fn accepts_gateways(&self, id: &NodeId) -> bool {
        let peers = self.peers.read();
        match *id == self.id {
            true => self.isolation != Isolation::Strict,
            false => peers.known.get(id).map_or(peers.were_open.contains(id), |peer| peer.open),
        }
    }

    /// Records that `origins` exchanged events with gateways in an earlier run. It counts for those that
    /// are not known as members.
    pub fn remember_open_origins(&self, origins: impl Iterator<Item = NodeId>) {
        self.peers.write().were_open.extend(origins);
    }

    /// Whether `reader` may have any of the log of `origin`, from whichever copy. A gateway gets none
    /// of a strict node's, and a strict node none that came through a gateway.
    pub fn may_read_log(&self, reader: &Claims, origin: &NodeId) -> bool {
        match origin.is_derived() {
            true => self.accepts_gateways(&reader.id()),
            false => {
                !reader.is_gateway() || *origin == reader.id() || self.accepts_gateways(origin)
            }
        }
    }

    /// Whether to trust the copy that `holder` has of the log of `origin`.
    pub fn may_hold_log(&self, holder: &Claims, origin: &NodeId) -> bool {
        let policy = self.policy.load();
        let exchanges = holder.id() == self.id && !self.is_link
            || self.may_exchange(&policy, holder, self.peers.read().known.get(&holder.id()));
        let trusted = match holder.tenant() {
            _ if origin.is_derived() => holder.is_gateway(),
            None => true,
            // An unknown origin is assumed to be of this node's own tenant.
            Some(tenant) => {
                *origin == holder.id()
                    || self.claims_of(origin).as_ref().unwrap_or(&policy.claims).tenant()
                        == Some(tenant)
            }
        };
        // Of an origin that died before this node came, only its replicas know whether it was strict.
        let forgotten = !origin.is_derived() && self.claims_of(origin).is_none();
        exchanges && trusted && (forgotten || self.may_read_log(&policy.claims, origin))
    }

    /// Whether to take a stored event on `topic` of the log of `origin` from `holder`.
    pub fn accepts_stored(&self, holder: &Claims, origin: &NodeId, topic: &Topic) -> bool {
        if holder.id() == *origin || origin.is_derived() {
            return self.peer_may(holder, Action::Publish, topic);
        }
        let by_origin = self.claims_of(origin).filter(|_| *origin != self.id);
        !scoped::is_reserved(topic.as_str())
            && by_origin.is_none_or(|claims| self.peer_may(&claims, Action::Publish, topic))
    }

    /// Whether events of the node with `claims` could reach a reader of `pattern` in `tenant`. Only then
    /// may the reader be told that some were lost.
    pub fn may_report_loss(
        &self,
        claims: &Claims,
        tenant: Option<&TenantId>,
        pattern: &Pattern,
    ) -> bool {
        let foreign = tenant.zip(claims.tenant()).is_some_and(|(ours, theirs)| ours != theirs);
        !foreign && self.exchanges_with(claims) && self.confine(claims, pattern).is_some()
    }

    /// The part of `pattern` that is within the tenant of the node with `claims`.
    pub fn confine(&self, claims: &Claims, pattern: &Pattern) -> Option<Pattern> {
        match claims.tenant() {
            Some(tenant) => scoped::confine(pattern, self.policy.load().rules.prefix_of(tenant)?),
            None => Some(pattern.clone()),
        }
    }
}

impl Views for Access {
    fn view(&self, member: &Member) -> View {
        let policy = self.policy.load();
        let Some(claims) = self.identity.claims_of(member.credential()) else {
            return View::Nothing;
        };
        match claims.tenant() {
            None => View::All,
            Some(theirs) if policy.claims.tenant().is_some_and(|ours| ours != theirs) => {
                View::Nothing
            }
            Some(theirs) => policy
                .rules
                .prefix_of(theirs)
                .map_or(View::Nothing, |prefix| View::Under(prefix.into())),
        }
    }
}

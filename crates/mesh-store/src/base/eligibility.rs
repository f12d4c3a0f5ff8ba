//! Which nodes may hold which events, and which storage nodes are away.

use std::collections::BTreeSet;

use mesh_identity::Claims;
use mesh_realm::Isolation;
use mesh_swim::State;
use mesh_wire::{NodeId, Pattern, TenantId, scoped};

use crate::base::node::Base;

/// A tenant's node may read only its tenant's events, so it holds only those of its tenant's nodes.
fn tenant_may_hold(replica: Option<&TenantId>, origin: Option<&TenantId>) -> bool {
    replica.is_none() || replica == origin
}

/// Whether the node with `claims` may hold logs of `origin`.
pub(crate) fn may_replicate_to(base: &Base, claims: &Claims, origin: &NodeId) -> bool {
    // An origin that nobody remembers was of this node's tenant, if this node has one.
    let tenant = base
        .access
        .claims_of(origin)
        .map_or(base.context.identity().claims().tenant().cloned(), |it| it.tenant().cloned());
    !base.access.is_federation_link()
        && tenant_may_hold(claims.tenant(), tenant.as_ref())
        && base.access.may_read_log(claims, origin)
        && base.access.may_hold_log(claims, origin)
}

/// Up to `limit` other live nodes that may hold logs of `origin`, nearest to it by id first.
pub(crate) fn possible_holders(base: &Base, origin: &NodeId, limit: usize) -> Vec<NodeId> {
    let mut nodes: Vec<_> = base.storage_nodes.others().iter().copied().collect();
    nodes.sort_by_cached_key(|node| node.distance(origin));
    let may = |node: &NodeId| {
        *node != base.id
            && base
                .access
                .claims_of(node)
                .is_some_and(|claims| may_replicate_to(base, &claims, origin))
    };
    nodes.into_iter().filter(may).take(limit).collect()
}

/// Narrows `patterns` to the topics that a reader in `tenant` may get.
pub(crate) fn confined(
    base: &Base,
    patterns: &[Pattern],
    tenant: Option<&TenantId>,
) -> Vec<Pattern> {
    let Some(tenant) = tenant else { return patterns.to_vec() };
    let rules = base.access.rules();
    patterns.iter().filter_map(|it| scoped::confine(it, rules.prefix_of(tenant)?)).collect()
}

/// The pattern with which to read logs for a reader in `tenant`. With a wider one, that reader would get gaps
/// for other tenants' events. A pattern that the rules have come to shut out stays as it is.
pub(crate) fn read_pattern(base: &Base, pattern: &Pattern, tenant: Option<&TenantId>) -> Pattern {
    confined(base, std::slice::from_ref(pattern), tenant).pop().unwrap_or_else(|| pattern.clone())
}

/// Whether `node` could have events for `patterns` that this node may read.
pub(crate) fn could_have_stored(base: &Base, node: &NodeId, patterns: &[Pattern]) -> bool {
    let Some(claims) = base.access.claims_of(node) else { return true };
    // Only gateways have other realms' events, and a strict node takes none from one.
    let fits = |pattern: &Pattern| match claims.is_gateway() {
        true => base.access.isolation() != Isolation::Strict,
        false => {
            !scoped::is_reserved(pattern.as_str())
                && base.access.confine(&claims, pattern).is_some()
        }
    };
    let own = base.access.claims_of(&base.id);
    own.is_none_or(|own| base.access.may_read_log(&own, node)) && patterns.iter().any(fits)
}

/// The members with storage that died or left, and are not forgotten yet.
pub(crate) fn departed_storage_nodes(base: &Base) -> Vec<NodeId> {
    let gone = base.context.storage_members(|state| matches!(state, State::Dead | State::Left));
    gone.into_iter().map(|(node, _)| node).collect()
}

/// The nodes with storage that are away, including those that only the summaries remember.
pub(crate) fn absent_storage_nodes(base: &Base) -> Vec<NodeId> {
    let remembered = base.storage.iter().flat_map(|storage| storage.summaries.origins());
    let mut away: BTreeSet<_> =
        remembered.filter(|node| !base.storage_nodes.is_live(node)).collect();
    away.extend(departed_storage_nodes(base));
    away.into_iter().collect()
}

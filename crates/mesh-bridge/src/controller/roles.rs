//! How the gateways of one route divide its work.
//!
//! Each gateway advertises a [`GatewayNote`] in the realm that the route comes from. All of them
//! work out the same roles from the same notes, so there is no election.

use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};

use crate::RouteState;

/// What one gateway tells the others about a route. The order of the fields is the wire format.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct GatewayNote {
    /// The route's id.
    pub(super) route: u64,
    /// When the gateway began to serve the route with this key. The earliest is the senior gateway.
    pub(super) since: u64,
    /// The fingerprint of the pseudonym key, if the route uses one.
    pub(super) key: Option<u64>,
    /// The fingerprint of the route's policy.
    pub(super) fingerprint: u64,
    /// Whether the route has aggregations.
    pub(super) aggregates: bool,
    /// Whether the gateway can write its audit trail.
    pub(super) auditing: bool,
    /// Whether the gateway has joined the far realm.
    pub(super) connected: bool,
}

/// A gateway whose settings for the route differ from this one's.
#[derive(Debug, PartialEq)]
pub(super) enum Conflict {
    /// The senior gateway has another pseudonym key.
    Key(NodeId),
    Policy(NodeId),
}

/// This gateway's part in a route.
#[derive(Debug)]
pub(super) struct Role {
    pub(super) state: RouteState,
    /// The gateways that share the live events.
    pub(super) live_gateways: Vec<NodeId>,
    pub(super) conflict: Option<Conflict>,
}

/// Works out the role of the gateway `id`, from its `own` note and those of the route's `others`.
pub(super) fn assign(id: NodeId, own: GatewayNote, others: Vec<(NodeId, GatewayNote)>) -> Role {
    let mut all = others;
    all.push((id, own));
    all.sort_by_key(|(node, note)| (note.since, *node));

    // Two keys would give one person two pseudonyms, so only the senior gateway's key is used.
    let senior = all.iter().copied().find(|(_, note)| note.key.is_some());
    all.retain(|(_, note)| {
        note.key.is_none() || senior.is_some_and(|(_, senior)| senior.key == note.key)
    });
    let rival = senior.filter(|_| all.iter().all(|(node, _)| *node != id));
    let other_policy = all.iter().find(|(_, note)| note.fingerprint != own.fingerprint);
    let conflict = (rival.map(|(node, _)| Conflict::Key(node)))
        .or(other_policy.map(|(node, _)| Conflict::Policy(*node)));

    let health = |note: &GatewayNote| (note.auditing, note.connected);
    let best = all.iter().map(|(_, note)| health(note)).max();
    let healthiest = all.iter().filter(|(_, note)| Some(health(note)) == best);

    // An owner that is cut off from the far realm can still store its results, so it stays the owner.
    let owner =
        all.iter().filter(|(_, note)| note.aggregates).min_by_key(|(_, note)| !note.auditing);
    let state = match owner {
        _ if rival.is_some() => RouteState::Aside,
        Some((owner, _)) if own.aggregates && *owner != id => RouteState::Standby,
        _ => RouteState::Serving,
    };
    Role { state, live_gateways: healthiest.map(|(node, _)| *node).collect(), conflict }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn note() -> impl Strategy<Value = GatewayNote> {
        (0..3_u64, prop::option::of(0..2_u64), any::<[bool; 3]>()).prop_map(
            |(since, key, [aggregates, auditing, connected])| {
                let fingerprint = u64::from(aggregates);
                GatewayNote { route: 1, since, key, fingerprint, aggregates, auditing, connected }
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn gateways_with_the_same_notes_agree_on_one_key_one_owner_and_who_shares(
            notes in prop::collection::vec(note(), 1..6),
        ) {
            let all: Vec<_> = (0..).map(|byte| NodeId::from_bytes([byte; 32])).zip(notes).collect();
            let role = |&(id, own): &(NodeId, GatewayNote)| {
                (id, own, assign(id, own, all.iter().copied().filter(|it| it.0 != id).collect()))
            };
            let active: Vec<_> = all.iter().map(role).filter(|it| it.2.state != RouteState::Aside).collect();

            let mut keys: Vec<_> = active.iter().filter_map(|(_, note, _)| note.key).collect();
            keys.dedup();
            prop_assert_eq!(keys.len(), usize::from(all.iter().any(|(_, note)| note.key.is_some())));

            let aggregating = || active.iter().filter(|(_, note, _)| note.aggregates);
            let owners = aggregating().filter(|it| it.2.state == RouteState::Serving).count();
            prop_assert_eq!(owners, aggregating().count().min(1));

            let sharing = &active[0].2.live_gateways;
            prop_assert!(active.iter().all(|it| it.2.live_gateways == *sharing));
            prop_assert!(!sharing.is_empty() && sharing.iter().all(|id| active.iter().any(|it| it.0 == *id)));
        }
    }
}

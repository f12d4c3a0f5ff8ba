//! The ids that exported events have on the far side.

use mesh_wire::{NodeId, Realm};

use crate::PseudonymKey;
use crate::policy::Policy;
use crate::pseudonym::hash_to_u64;

/// Derives the ids that one route's events have on the far side. See
/// [`Route::ids`](crate::Route::ids).
///
/// Every gateway with the same policy and key derives the same ids, so one can go on where another
/// stopped. If the route anonymises, the ids reveal nothing of the originals.
#[derive(Debug)]
pub struct DerivedIds {
    from: Realm,
    to: Realm,
    /// The pseudonym key, if the route anonymises.
    key: Option<PseudonymKey>,
    /// Whether the route changes the names or contents of events.
    changes_events: bool,
    /// A hash of the settings whose change makes earlier exports unfit to be served.
    export_version: u64,
}

impl DerivedIds {
    /// `untraceable` says that some exported names cannot be traced back to their originals.
    pub(super) fn new(policy: &Policy, from: Realm, key: &PseudonymKey, untraceable: bool) -> Self {
        Self {
            from,
            to: policy.to().clone(),
            key: policy.anonymises().then(|| key.clone()),
            changes_events: policy.anonymises() || !policy.translations.is_empty(),
            export_version: policy.export_version(untraceable),
        }
    }

    /// A hasher for one purpose. It is keyed if the route anonymises, so that its input cannot be
    /// found by guessing.
    pub(super) fn hasher(&self, purpose: &str) -> blake3::Hasher {
        let mut hasher = self.key.as_ref().map_or_else(blake3::Hasher::new, PseudonymKey::hasher);
        hasher.update(b"mesh gateway v1 ").update(purpose.as_bytes()).update(&[0]);
        hasher
    }

    /// The origin and epoch under which the events of a log appear on the far side. The events keep
    /// their sequences.
    ///
    /// If the route changes nothing, the result does not depend on its direction, and an origin that
    /// is already derived is kept. An event then has the same id by whichever path it arrives.
    /// Otherwise the result also changes with each setting that
    /// [`Route::could_export`](crate::Route::could_export) cannot apply to earlier exports.
    pub fn source(&self, origin: NodeId, epoch: u64) -> (NodeId, u64) {
        if !self.changes_events && origin.is_derived() {
            return (origin, epoch);
        }
        let mut hasher = self.hasher("source");
        hasher.update(origin.as_bytes());
        if self.changes_events {
            hasher
                .update(self.from.as_str().as_bytes())
                .update(b"/")
                .update(self.to.as_str().as_bytes())
                .update(&self.export_version.to_le_bytes());
        }
        let id = NodeId::derived(hasher.finalize().into());
        if self.key.is_none() {
            return (id, epoch);
        }
        // An epoch would identify its node as well as a serial number does, so it is hidden too.
        (id, hash_to_u64(hasher.update(&epoch.to_le_bytes()).finalize()) >> 1)
    }

    /// The origin of the aggregates that the node `gateway` makes.
    pub fn aggregate_origin(&self, gateway: NodeId) -> NodeId {
        let mut hasher = self.hasher("aggregates");
        hasher.update(gateway.as_bytes()).update(self.from.as_str().as_bytes());
        NodeId::derived(hasher.finalize().into())
    }

    /// The id that stands for an SDK's `producer` id on the far side.
    #[inline]
    pub fn producer(&self, producer: u64) -> u64 {
        if self.key.is_none() {
            return producer;
        }
        hash_to_u64(self.hasher("producer").update(&producer.to_le_bytes()).finalize())
    }
}

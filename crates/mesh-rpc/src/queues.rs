//! Which nodes hold which queues.
//!
//! To this crate a queue is a procedure with a reserved name, and with access rules of its own. The queue
//! itself is in `mesh-queue`.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use mesh_realm::AdvertGuard;
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Pattern, Topic};
use tokio::sync::watch;

/// The adverts that one node has for one queue.
#[derive(Debug, Default, PartialEq)]
struct Adverts {
    providers: usize,
    /// The number of [`QueueOffer`]s.
    offers: usize,
}

/// The key is a queue's wire name and its node.
type AdvertsByQueue = BTreeMap<(Topic, NodeId), Adverts>;

/// The queues that this node and the others advertise. It does not apply the access rules.
#[derive(Default)]
pub(crate) struct QueueTable(watch::Sender<AdvertsByQueue>);

impl QueueTable {
    /// Counts a provider that has come or gone. It is ignored unless `pattern` is the name of a queue.
    pub(crate) fn count_provider(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.count(node, pattern, present, |adverts| &mut adverts.providers);
    }

    /// Counts a [`QueueOffer`] that has come or gone.
    pub(crate) fn count_offer(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.count(node, pattern, present, |adverts| &mut adverts.offers);
    }

    fn count(
        &self,
        node: NodeId,
        pattern: &Pattern,
        present: bool,
        counter: fn(&mut Adverts) -> &mut usize,
    ) {
        let Some(name) =
            Scoped::of(pattern.as_str()).queue.then(|| Topic::new(pattern.as_str()).ok()).flatten()
        else {
            return;
        };
        self.0.send_modify(|queues| {
            let key = (name, node);
            let mut adverts = queues.remove(&key).unwrap_or_default();
            let count = counter(&mut adverts);
            *count = count.saturating_add_signed(if present { 1 } else { -1 });
            if adverts != Adverts::default() {
                queues.insert(key, adverts);
            }
        });
    }

    /// See [`Rpc::queues`](crate::Rpc::queues).
    pub(crate) fn list(&self, only_offered: bool) -> Vec<(Topic, NodeId)> {
        let is_wanted = |((name, _), adverts): &(&(Topic, NodeId), &Adverts)| {
            adverts.providers > 0
                && (!only_offered || adverts.offers > 0 || Scoped::of(name.as_str()).is_foreign())
        };
        self.0.borrow().iter().filter(is_wanted).map(|(key, _)| key.clone()).collect()
    }

    /// The nodes that have a provider of the queue with this wire name.
    pub(crate) fn nodes_of(&self, wire: &Topic) -> Vec<NodeId> {
        let [first, last] = [0, u8::MAX].map(|byte| (wire.clone(), NodeId::from_bytes([byte; 32])));
        let queues = self.0.borrow();
        let served = queues.range(first..=last).filter(|(_, adverts)| adverts.providers > 0);
        served.map(|((_, node), _)| *node).collect()
    }

    pub(crate) fn changes(&self) -> QueueChanges {
        QueueChanges(self.0.subscribe())
    }
}

/// Lets gateways offer one of this node's queues to other realms, until it is dropped. It comes from
/// [`Rpc::offer_queue`](crate::Rpc::offer_queue).
pub struct QueueOffer {
    table: Arc<QueueTable>,
    node: NodeId,
    pattern: Pattern,
    _advert: AdvertGuard,
}

impl QueueOffer {
    pub(crate) fn new(
        table: Arc<QueueTable>,
        node: NodeId,
        pattern: Pattern,
        advert: AdvertGuard,
    ) -> Self {
        table.count_offer(node, &pattern, true);
        Self { table, node, pattern, _advert: advert }
    }
}

impl Drop for QueueOffer {
    fn drop(&mut self) {
        self.table.count_offer(self.node, &self.pattern, false);
    }
}

impl fmt::Debug for QueueOffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueOffer").field(&self.pattern).finish()
    }
}

/// Watches the list of queues. It comes from [`Rpc::queue_changes`](crate::Rpc::queue_changes).
#[derive(Debug)]
pub struct QueueChanges(watch::Receiver<AdvertsByQueue>);

impl QueueChanges {
    /// Waits until the list of queues may have changed since the last call. Safe to cancel.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}

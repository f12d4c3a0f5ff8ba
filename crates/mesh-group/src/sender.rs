//! Carries a dispatcher's batch to a node with members, which may be this node.

use std::sync::Arc;
use std::time::Duration;

use mesh_realm::Context;
use mesh_wire::{NodeId, codec};
use tokio::time::timeout;

use crate::batch::BatchItem;
use crate::local::LocalGroups;
use crate::protocol::{BATCH_TIMEOUT, BatchHeader, DISPATCH, ITEMS, TAKEN, Taken, encode_items};

pub(crate) struct BatchSender {
    context: Context,
    local: Arc<LocalGroups>,
}

impl BatchSender {
    pub(crate) fn new(context: &Context, local: Arc<LocalGroups>) -> Self {
        Self { context: context.clone(), local }
    }

    /// Offers `items` to the members on `node`. Returns `None` if it is not known what they took.
    pub(crate) async fn send(
        &self,
        node: NodeId,
        header: BatchHeader,
        items: &[BatchItem],
    ) -> Option<Taken> {
        if node == self.context.id() {
            return Some(self.local.deliver(&header, |_| true, items.to_vec()).await);
        }
        let Ok(Some(mut exchange)) =
            timeout(Duration::from_secs(2), self.context.exchange(node)).await
        else {
            // Nothing was sent, so no item is in doubt. An empty batch asks for floors, and that has failed.
            return (!items.is_empty()).then(Taken::default);
        };
        let answered = async {
            exchange.send(DISPATCH, codec::encode(&header)).await?;
            exchange.send(ITEMS, encode_items(items.iter().map(|it| &it.item))).await?;
            let (_, body) = exchange.recv(128 << 10).await.filter(|(kind, _)| *kind == TAKEN)?;
            Taken::decode(&body)
        };
        timeout(BATCH_TIMEOUT, answered).await.ok()?
    }
}

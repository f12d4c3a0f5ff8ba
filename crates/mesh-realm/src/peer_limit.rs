//! Limits how many requests of one kind each other node can have running here.

use std::sync::{Arc, Weak};

use mesh_rt::HashMap;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// A semaphore for each other node, so that one node's requests cannot crowd out the others'.
#[derive(Debug)]
pub struct PeerLimit {
    permits: usize,
    semaphores: Mutex<HashMap<NodeId, Weak<Semaphore>>>,
}

impl PeerLimit {
    /// Gives each node so many permits.
    pub fn new(permits: usize) -> Self {
        Self { permits, semaphores: Mutex::default() }
    }

    /// The semaphore of `node`. It is kept for as long as somebody holds it or one of its permits.
    pub fn of(&self, node: NodeId) -> Arc<Semaphore> {
        let mut all = self.semaphores.lock();
        all.get(&node).and_then(Weak::upgrade).unwrap_or_else(|| {
            if all.len() == all.capacity() {
                all.retain(|_, semaphore| semaphore.strong_count() > 0);
            }
            let semaphore = Arc::new(Semaphore::new(self.permits));
            all.insert(node, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

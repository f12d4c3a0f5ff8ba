//! Keeps each other node to a few of one kind of costly request at a time.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

#[derive(Default)]
pub(crate) struct Turns<const EACH: usize>(Mutex<HashMap<NodeId, Weak<Semaphore>>>);

impl<const EACH: usize> Turns<EACH> {
    /// Those of `node`. They are kept for as long as somebody has them.
    pub(crate) fn of(&self, node: NodeId) -> Arc<Semaphore> {
        let mut all = self.0.lock();
        all.get(&node).and_then(Weak::upgrade).unwrap_or_else(|| {
            if all.len() == all.capacity() {
                all.retain(|_, turns| turns.strong_count() > 0);
            }
            let turns = Arc::new(Semaphore::new(EACH));
            all.insert(node, Arc::downgrade(&turns));
            turns
        })
    }
}

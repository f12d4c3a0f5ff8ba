//! The state of the traffic with one peer, which outlives each link that carries it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use mesh_wire::NodeId;

use crate::config::Config;
use crate::memory_budget::MemoryBudget;
use crate::monitor::Monitor;
use crate::outbox::Outbox;

/// The queue, limits and counts that successive links to one peer share.
pub(crate) struct PeerTraffic {
    pub(crate) id: NodeId,
    pub(crate) outbox: Outbox,
    /// The number of channels that are open or waiting for a link.
    pub(crate) channels: Arc<AtomicUsize>,
    /// The memory that frames arriving on those channels may take.
    pub(crate) budget: MemoryBudget,
    pub(crate) links_made: AtomicU64,
    pub(crate) events_received: AtomicU64,
}

impl PeerTraffic {
    pub(crate) fn new(id: NodeId, config: &Config, monitor: Arc<Monitor>) -> Self {
        Self {
            id,
            outbox: Outbox::new(id, config, monitor),
            channels: Arc::default(),
            budget: MemoryBudget::new(config),
            links_made: AtomicU64::new(0),
            events_received: AtomicU64::new(0),
        }
    }

    pub(crate) fn has_channels(&self) -> bool {
        self.channels.load(Relaxed) > 0
    }
}

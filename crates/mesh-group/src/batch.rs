//! What a dispatcher sends to a group's members.

use mesh_event::Event;
use mesh_event::delivery::Item;
use mesh_wire::NodeId;

use crate::progress::Span;

/// The most items in a batch.
pub(crate) const MAX_ITEMS: usize = 1024;
/// No further item is added to a batch that weighs this much.
pub(crate) const MAX_BYTES: usize = 256 << 10;

/// An event or a gap on its way to a member.
#[derive(Clone)]
pub(crate) struct BatchItem {
    pub(crate) item: Item,
    /// What taking a stored event adds to the group's progress: its own sequence, and those just before it
    /// that the group does not want. Live events and gaps have no span.
    pub(crate) span: Option<Span>,
}

impl BatchItem {
    pub(crate) fn weight(&self) -> usize {
        self.item.as_ref().map_or(0, Event::weight)
    }
}

/// Whose events a dispatcher sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EventSource {
    /// The events that are published through this node.
    Own,
    /// The stored events that gateways import from other realms.
    Imported,
    /// The events in a log that this origin no longer serves.
    Orphan(NodeId),
}

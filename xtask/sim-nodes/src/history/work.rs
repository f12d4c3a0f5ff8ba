//! The record of queues and calls.

use std::time::Duration;

use mesh_node::{NodeId, Sent};

use super::{HostId, Time};

/// One message that was sent to a queue.
#[derive(Debug, Clone)]
pub(crate) struct Send {
    pub(crate) host: HostId,
    pub(crate) queue: &'static str,
    /// The node that it was sent through, if that is certain.
    pub(crate) through: Option<NodeId>,
    /// The node that holds the queue.
    pub(crate) queue_host: HostId,
    pub(crate) is_forbidden: bool,
    pub(crate) began: Time,
    pub(crate) outcome: Option<(Time, Result<Sent, String>)>,
}

/// What a consumer did with a message.
#[derive(Debug, Clone)]
pub(crate) struct Settlement {
    /// Whether it acknowledged the message. Otherwise it returned it.
    pub(crate) is_ack: bool,
    pub(crate) began: Time,
    /// When the queue answered that the receipt was valid.
    pub(crate) confirmed: Option<Time>,
}

/// One delivery of a queue's message.
#[derive(Debug, Clone)]
pub(crate) struct Lease {
    pub(crate) host: HostId,
    /// The queue that it came from, which may be one of dead letters.
    pub(crate) queue: &'static str,
    pub(crate) number: Option<usize>,
    pub(crate) deliveries: u32,
    /// For how long the queue said that the message is hidden.
    pub(crate) hidden_for: Duration,
    /// When the receive was called, and when it returned.
    pub(crate) asked: Time,
    pub(crate) received: Time,
    pub(crate) settlement: Option<Settlement>,
}

#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub(crate) host: HostId,
    pub(crate) began: Time,
    /// The providers that ran it.
    pub(crate) ran_at: Vec<HostId>,
    /// The number in the reply, or the code of the error.
    pub(crate) outcome: Option<(Time, Result<Option<usize>, String>)>,
}

impl Send {
    /// Is added to a message's number in its payload, so that it is not taken for an event on a disk.
    pub(crate) const FIRST_MARK: usize = 1_000_000;
}

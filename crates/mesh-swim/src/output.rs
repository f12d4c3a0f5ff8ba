//! What the state machine hands to its driver.

use std::collections::VecDeque;

use bytes::Bytes;
use mesh_wire::NodeId;

const MAX_TRANSMITS: usize = 16_384;
const MAX_TRANSMIT_BYTES: usize = 16 << 20;

/// A message to send. It may be lost.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// Who it is for: not always a neighbour, or even a member.
    pub to: NodeId,
    /// At most 64 KiB, for [`Swim::handle`](crate::Swim::handle) at the other end.
    pub payload: Bytes,
    /// Which route to take. It is 0, except for the indirect probes of one member, which have 1, 2,
    /// 3 and so on and should take distinct first hops.
    pub path: u8,
}

/// A change in the realm. The id in an event is never this node's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A member is newly live: first seen, back from dead or left, or restarted.
    Joined(NodeId),
    /// A live member changed its address, metadata or credential.
    Updated(NodeId),
    /// A probe of this node's own got no answer, by any path. The member may only lack a route.
    Unanswered(NodeId),
    /// An alive member came under suspicion.
    Suspected(NodeId),
    /// A suspect refuted the suspicion.
    Recovered(NodeId),
    /// A suspect did not refute the suspicion in time.
    Died(NodeId),
    /// A member left of its own accord.
    Left(NodeId),
    /// A member that had died or left is forgotten.
    Expired(NodeId),
    /// An exchange begun by [`sync_with`](crate::Swim::sync_with) is complete: this node holds
    /// every live member that the peer knew, save those that it had to reject or refuse.
    Synced(NodeId),
    /// Other nodes declared this run of this node dead, and it has refuted that. If a refutation
    /// overtakes their notice, this event does not occur. The other nodes see
    /// [`Joined`](Self::Joined) either way.
    WasDeclaredDead,
    /// Peers held a record of another run of this node, with a boot count no lower than ours. This
    /// is the new count, which should be stored.
    BootRaised(u64),
    /// The boot count keeps having to be raised, or can go no higher: most likely another live
    /// node has this name.
    NameConflict,
}

/// Counts of what was rejected or dropped since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Records and claims with a bad signature, credential, id or size.
    pub rejected_records: u64,
    /// Times that a newcomer was passed over because the table was full of live members.
    pub refused_members: u64,
    /// Messages dropped because 16,384 of them, or 16 MiB, were waiting to be polled.
    pub dropped_transmits: u64,
    /// Events dropped, oldest first, because too many were waiting to be polled. The limit is 4,096
    /// plus four times [`max_members`](crate::Config::max_members).
    pub dropped_events: u64,
}

/// The queues that the driver polls. [`Stats`] gives their bounds.
pub(crate) struct Output {
    transmits: VecDeque<Transmit>,
    transmit_bytes: usize,
    events: VecDeque<Event>,
    max_events: usize,
    pub stats: Stats,
}

impl Output {
    pub(crate) fn new(max_members: usize) -> Self {
        Self {
            transmits: VecDeque::new(),
            transmit_bytes: 0,
            events: VecDeque::new(),
            max_events: 4096 + 4 * max_members,
            stats: Stats::default(),
        }
    }

    pub(crate) fn transmit(&mut self, to: NodeId, path: u8, payload: Bytes) {
        let bytes = self.transmit_bytes + payload.len();
        if self.transmits.len() >= MAX_TRANSMITS || bytes > MAX_TRANSMIT_BYTES {
            self.stats.dropped_transmits += 1;
            return;
        }
        self.transmit_bytes = bytes;
        self.transmits.push_back(Transmit { to, payload, path });
    }

    pub(crate) fn emit(&mut self, event: Event) {
        if self.events.len() >= self.max_events {
            self.events.pop_front();
            self.stats.dropped_events += 1;
        }
        self.events.push_back(event);
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        let transmit = self.transmits.pop_front()?;
        self.transmit_bytes -= transmit.payload.len();
        Some(transmit)
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }
}

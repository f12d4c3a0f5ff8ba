//! The record of one run: what the clients did and saw, and which faults there were.

mod events;
mod faults;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use mesh_node::NodeId;
use parking_lot::{Mutex, MutexGuard};

pub(crate) use events::{
    Delivery, Expect, Item, KEEP_TOMBSTONES, Publish, Reader, Reading, View, marked,
    marked_with_secret, payload,
};
pub(crate) use faults::{Fault, FaultKind, RECOVERY};
pub(crate) use work::{Call, Lease, Send, Settlement};

use crate::linearizability::Operation;

/// True time since the run began.
pub(crate) type Time = Duration;
/// A host's position in [`History::hosts`].
pub(crate) type HostId = usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Node,
    Gateway,
    /// A program that uses the SDK.
    Client,
}

#[derive(Debug, Clone)]
pub(crate) struct HostInfo {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Its first realm.
    pub(crate) realm: &'static str,
    pub(crate) tenant: Option<&'static str>,
    pub(crate) id: NodeId,
    /// Whether an event may be on its disk.
    pub(crate) may_hold: fn(&Publish) -> bool,
    /// Whether its disk may have the field that gateways anonymise.
    pub(crate) may_hold_secrets: bool,
}

/// The occasion on which a disk was looked at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Moment {
    /// A fault took it out.
    #[default]
    Replaced,
    BeforeReadingBack,
    End,
}

/// What was on a node's disk at one time.
#[derive(Debug, Clone, Default)]
pub(crate) struct DiskImage {
    pub(crate) host: HostId,
    pub(crate) moment: Moment,
    pub(crate) taken: Time,
    /// The events and messages in its logs, by their numbers, with the name of a file that has each.
    pub(crate) marks: BTreeMap<usize, String>,
    /// Those of them that have the field that gateways anonymise.
    pub(crate) with_secret: BTreeSet<usize>,
    pub(crate) audit_lines: Vec<serde_json::Value>,
}

/// How busy the programs are to be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Pace {
    #[default]
    Busy,
    Slow,
    /// Nothing new is sent, and readers go on.
    Stopped,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct History {
    pub(crate) hosts: Vec<HostInfo>,
    /// How long nodes wait for a dead one.
    pub(crate) patience: Duration,
    pub(crate) pace: Pace,
    pub(crate) faults: Vec<Fault>,
    /// The ends of the periods without faults that were long enough to restore all copies.
    pub(crate) repairs: Vec<Time>,
    /// The end of the last such period. From then on, everything must work.
    pub(crate) settled: Option<Time>,
    /// An event's number is its position here.
    pub(crate) publishes: Vec<Publish>,
    pub(crate) readers: Vec<Reader>,
    /// The operations on the end of one topic, at each node.
    pub(crate) registers: BTreeMap<HostId, Vec<Operation>>,
    /// A queue's message has its position here as its number.
    pub(crate) sends: Vec<Send>,
    pub(crate) leases: Vec<Lease>,
    pub(crate) calls: Vec<Call>,
    pub(crate) disks: Vec<DiskImage>,
    /// Broken promises that were noticed during the run, each with its details.
    pub(crate) problems: Vec<(&'static str, String)>,
}

impl History {
    pub(crate) fn name(&self, host: HostId) -> &str {
        &self.hosts[host].name
    }

    pub(crate) fn host_of(&self, node: NodeId) -> Option<HostId> {
        self.hosts.iter().position(|host| host.id == node)
    }

    /// Records that `host` could not start, so that the fault which stopped it has lasted until now.
    pub(crate) fn stays_down(&mut self, host: HostId) {
        let stopped = |fault: &&mut Fault| fault.host == Some(host) && fault.kind.ends_process();
        if let Some(fault) = self.faults.iter_mut().rfind(stopped) {
            fault.until = fault.until.max(mesh_sim_os::now());
        }
    }

    /// Whether `time` lies after everything had to be settled.
    pub(crate) fn is_settled(&self, time: Time) -> bool {
        self.settled.is_some_and(|settled| time >= settled)
    }
}

/// The history of the run that is under way. Clones share it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Recorder(Arc<Mutex<History>>);

impl Recorder {
    /// The guard must not be held while the thread waits.
    pub(crate) fn lock(&self) -> MutexGuard<'_, History> {
        self.0.lock()
    }

    pub(crate) fn problem(&self, promise: &'static str, details: String) {
        tracing::info!("{promise}: {details}");
        self.lock().problems.push((promise, details));
    }
}

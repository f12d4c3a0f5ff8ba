//! The realm that most scenarios use: a few nodes, some clients, and the tenants `red` and `blue`.

use std::path::Path;

use rand::{random_bool, random_range};
use serde_json::json;

use crate::cluster::Topology;
use crate::history::{Expect, HostId, Publish, Role, View};
use crate::host::Program;
use crate::workload::publish::{self, Target};

const REALM: &str = "com.example";

/// What the tenant `red` may read: its own topics, except the one that the rules deny it.
fn red_sees(event: &Publish) -> Option<&'static str> {
    Some(event.topic).filter(|topic| topic.starts_with("red.") && *topic != "red.secret")
}

/// What a host of the tenant `red` gets when it asks for everything.
pub(super) const RED: View = View { pattern: "**", realm: None, sees: red_sees };
pub(super) const EVERYTHING: View =
    View { pattern: "**", realm: None, sees: |event| Some(event.topic) };
pub(super) const OPS: View = View {
    pattern: "ops.**",
    realm: None,
    sees: |event| Some(event.topic).filter(|topic| topic.starts_with("ops.")),
};

pub(super) struct SharedRealm {
    pub(super) topology: Topology,
    /// The nodes and the clients of no tenant.
    pub(super) nodes: Vec<HostId>,
    pub(super) clients: Vec<HostId>,
    /// A node or a client of the tenant `red`.
    pub(super) red: HostId,
}

impl SharedRealm {
    pub(super) fn new(folder: &Path) -> Self {
        let mut topology = Topology::new(folder, &[REALM]);
        let rules = json!({
            "tenants": [{"id": "red"}, {"id": "blue"}],
            "acl": [
                {"pattern": "**", "action": ["publish", "subscribe", "call", "register"], "allow": true},
                {"pattern": "red.secret", "action": "subscribe", "tenant": "red", "allow": false},
                {"pattern": "red.locked", "action": "publish", "tenant": "red", "allow": false},
            ],
        });
        topology.config.rules = serde_json::from_value(rules).expect("the rules are valid");
        let nodes = topology.add_many("node", Role::Node, REALM, random_range(3..=5));
        let clients = topology.add_many("client", Role::Client, REALM, random_range(1..=2));
        let role = if random_bool(0.5) { Role::Node } else { Role::Client };
        let red = topology.add("red", role, REALM, Some("red"));
        // A node holds what it published itself, and what it may read.
        topology.recorder.lock().hosts[red].may_hold = |event| red_sees(event).is_some();
        Self { topology, nodes, clients, red }
    }

    /// Makes the logs small, and returns a program with which the tenant `blue` overfills them.
    pub(super) fn flood(&mut self, replicas: u8) -> Program {
        let log = &mut self.topology.config.storage.log;
        (log.max_bytes, log.segment_bytes) = (768 << 10, 64 << 10);
        publish::bursts(&[Target::new("blue.flood", replicas).expecting(Expect::Evictable)])
    }

    /// The nodes and the clients of no tenant.
    pub(super) fn hosts(&self) -> Vec<HostId> {
        [&self.nodes[..], &self.clients].concat()
    }
}

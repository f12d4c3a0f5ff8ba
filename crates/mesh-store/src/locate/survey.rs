//! The combined answers of many nodes to one inquiry.

use std::collections::{BTreeMap, BTreeSet};

use mesh_log::Source;
use mesh_wire::NodeId;

use crate::wire::notice::{ReplicaState, Reply, Report};
use crate::wire::protocol::{HolderKind, Holding};
use crate::wire::summary::Extent;

/// What the nodes said in the time allowed.
#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) holders: BTreeMap<Source, Vec<(NodeId, Holding)>>,
    pub(crate) answered: BTreeSet<NodeId>,
    pub(crate) silent: BTreeSet<NodeId>,
    pub(crate) replicas: BTreeMap<Source, Vec<(NodeId, ReplicaState)>>,
    /// The latest extent that any node remembers of each log, except the logs that their origins serve.
    pub(crate) extents: BTreeMap<Source, Extent>,
    pub(crate) served: BTreeSet<Source>,
    /// The [time](Report::time) that each node gave.
    pub(crate) times: BTreeMap<NodeId, (u64, u64)>,
}

impl Survey {
    /// How far the longest copy of `source` goes.
    pub(crate) fn through(&self, source: &Source) -> u64 {
        let held = self.holders.get(source).into_iter().flatten().map(|(_, it)| it.through);
        held.fold(self.replicated_through(source), u64::max)
    }

    /// How far the longest copy of `source` goes, not counting partial copies, which may lack any event.
    pub(crate) fn replicated_through(&self, source: &Source) -> u64 {
        let whole = self
            .holders
            .get(source)
            .into_iter()
            .flatten()
            .filter(|(_, it)| it.kind != HolderKind::Partial);
        let copied = self.replicas.get(source).into_iter().flatten().map(|(_, it)| it.through);
        whole.map(|(_, it)| it.through).chain(copied).max().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, node: NodeId, Reply { holdings, report }: Reply) {
        self.answered.insert(node);
        for holding in holdings {
            self.holders.entry(holding.source).or_default().push((node, holding));
        }
        let Some(Report { time, replicas, extents, .. }) = report else { return };
        self.times.insert(node, time);
        for replica in replicas {
            self.replicas.entry(replica.source).or_default().push((node, replica));
        }
        self.served.extend(extents.first().map(|own| own.source).filter(|own| own.origin == node));
        for extent in extents {
            let known = self.extents.entry(extent.source).or_insert(extent);
            let seen = known.seen.max(extent.seen);
            *known =
                Extent { seen, ..if extent.version > known.version { extent } else { *known } };
        }
    }
}

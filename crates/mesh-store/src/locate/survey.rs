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
    /// How far each log went when its origin answered.
    served: BTreeMap<Source, u64>,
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
        let own = extents.first().filter(|own| own.source.origin == node);
        self.served.extend(own.map(|own| (own.source, own.through)));
        for extent in extents {
            let known = self.extents.entry(extent.source).or_insert(extent);
            let seen = known.seen.max(extent.seen);
            *known =
                Extent { seen, ..if extent.version > known.version { extent } else { *known } };
        }
    }

    /// Reconciles the answers once the last has come. The nodes in `silent` gave none.
    pub(crate) fn finish(mut self, silent: BTreeSet<NodeId>) -> Self {
        for (&source, &through) in &self.served {
            self.extents.remove(&source);
            // An origin that answers just before it stores the first event that matches lists nothing,
            // while a copy that answers later does. The origin has not lost that log.
            if let Some(holders) = self.holders.get_mut(&source)
                && holders.iter().all(|(_, it)| it.kind != HolderKind::Origin)
                && holders.iter().any(|(_, it)| it.through > through)
            {
                holders
                    .push((source.origin, Holding { source, kind: HolderKind::Origin, through }));
            }
        }
        Self { silent, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_a_holder_if_a_copy_has_what_it_stored_after_its_answer() {
        let [origin, replica] = [1, 2].map(|byte| NodeId::from_bytes([byte; 32]));
        let source = Source { origin, epoch: 1 };
        let holders = |origin_through| {
            let mut survey = Survey::default();
            survey.served.insert(source, origin_through);
            let holdings = vec![Holding { source, kind: HolderKind::Replica, through: 2 }];
            survey.add(replica, Reply { holdings, report: None });
            let holders = survey.finish(BTreeSet::new()).holders.remove(&source).unwrap();
            holders.into_iter().map(|(node, _)| node).collect::<Vec<_>>()
        };
        assert_eq!(holders(0), [replica, origin]);
        assert_eq!(holders(2), [replica]);
    }
}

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

    /// The origins that listed nothing of their logs, although a copy goes further than the log did when they
    /// answered. They may have stored the first event that matches in between.
    pub(crate) fn early_origins(&self) -> Vec<NodeId> {
        let is_early = |(source, through): &(&Source, &u64)| {
            self.holders.get(source).is_some_and(|holders| {
                holders.iter().all(|(_, it)| it.kind != HolderKind::Origin)
                    && holders.iter().any(|(_, it)| it.through > **through)
            })
        };
        self.served.iter().filter(is_early).map(|(source, _)| source.origin).collect()
    }

    /// Adds the own log of one of the [early origins](Self::early_origins), if its second `reply` lists that.
    pub(crate) fn add_own_log(&mut self, origin: NodeId, reply: Reply) {
        let is_own = |it: &Holding| it.kind == HolderKind::Origin && it.source.origin == origin;
        for holding in reply.holdings.into_iter().filter(is_own) {
            self.holders.entry(holding.source).or_default().push((origin, holding));
        }
    }

    /// Ends the survey. The nodes in `silent` gave no answer.
    pub(crate) fn finish(mut self, silent: BTreeSet<NodeId>) -> Self {
        self.extents.retain(|source, _| !self.served.contains_key(source));
        Self { silent, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_asked_again_if_a_copy_has_what_it_stored_after_its_answer() {
        let [origin, replica] = [1, 2].map(|byte| NodeId::from_bytes([byte; 32]));
        let source = Source { origin, epoch: 1 };
        let reply =
            |kind| Reply { holdings: vec![Holding { source, kind, through: 2 }], report: None };
        let survey = |origin_through| {
            let mut survey = Survey::default();
            survey.served.insert(source, origin_through);
            survey.add(replica, reply(HolderKind::Replica));
            survey
        };
        assert_eq!(survey(2).early_origins(), []);
        let mut early = survey(0);
        assert_eq!(early.early_origins(), [origin]);
        early.add_own_log(origin, reply(HolderKind::Origin));
        assert_eq!((early.early_origins(), early.holders[&source].len()), (Vec::new(), 2));
    }
}

//! Whether what the nodes believe has come to match the truth.

use std::collections::BTreeSet;

use mesh_directory::Advert;

use super::Ledger;
use super::run::Run;

impl Ledger {
    /// Whether the running nodes are ready, and each holds live just the runs that it can reach.
    pub(crate) fn members_agree(&self) -> bool {
        self.each_run().all(|(node, run)| run.ready.is_some() && self.knows_its_side(node, run))
    }

    fn knows_its_side(&self, node: usize, run: &Run) -> bool {
        let near =
            |(peer, _): &(usize, _)| *peer != node && self.realm.network.connects(node, *peer);
        let mut known = run.members.iter();
        let all = self.each_run().filter(near).all(|(peer, far)| {
            known.next().is_some_and(|(member, heard)| *member == peer && *heard >= far.started)
        });
        all && known.next().is_none()
    }

    /// Whether each table has all the present adverts of each node that concerns it, all or none of
    /// any other node that it can reach, and nothing else.
    pub(crate) fn tables_are_right(&self) -> bool {
        let mode = self.realm.mode();
        self.each_run().all(|(node, run)| {
            let near = |peer: usize| peer != node && self.realm.network.connects(node, peer);
            let owed = |(peer, owner): (usize, &Run)| match run.table.get(&peer) {
                Some(held) => held.iter().eq(owner.subscriptions.keys()),
                None => owner.subscriptions.keys().all(|it| run.needs_since(mode, it).is_none()),
            };
            run.table.keys().all(|peer| near(*peer) && self.runs[*peer].is_some())
                && self.each_run().filter(|(peer, _)| near(*peer)).all(owed)
        })
    }

    /// The subscribes and watches of running nodes that have had no answer.
    pub(crate) fn unanswered(&self) -> usize {
        let of = |run: &Run| {
            run.subscriptions.values().filter(|it| it.awaited.is_some()).count()
                + run.watching.len()
        };
        self.each_run().map(|(_, run)| of(run)).sum()
    }

    /// The wrong verdicts of death that their victims know nothing of.
    pub(crate) fn untold(&self) -> usize {
        self.each_run().map(|(_, run)| run.untold.len()).sum()
    }

    /// The adverts in all tables together.
    pub(crate) fn entries(&self) -> usize {
        self.each_run().flat_map(|(_, run)| run.table.values()).map(BTreeSet::len).sum()
    }

    pub(crate) fn holds(&self, node: usize, owner: usize, advert: &Advert) -> bool {
        self.runs[node].as_ref().is_some_and(|run| run.holds(owner, advert))
    }

    /// How many running nodes hold `member` live.
    pub(crate) fn believers(&self, member: usize) -> usize {
        self.each_run().filter(|(_, run)| run.members.contains_key(&member)).count()
    }
}

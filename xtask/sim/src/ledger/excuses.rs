//! The limits on a subscription's promises. Each is a row of the table under "Subscribing" in
//! docs/guarantees.md, with the same bound.
//!
//! An excuse needs a fault that affected the very nodes concerned, and none applies in a calm realm.
//! If a seed fails, mend the product: a new or wider excuse is a new limit for its users.

use std::time::Duration;

use mesh_directory::DirectoryMode;

use super::Ledger;
use super::checks::Miss;
use super::run::Run;
use crate::realm::{RECOVERY, is_within};

/// The longest that a node waits before it repeats an unanswered message about adverts.
const REPEAT: Duration = Duration::from_millis(1600);
/// How long a joining node or a first publish waits for a node that is silent but not suspected.
pub(super) const SILENCE: Duration = Duration::from_secs(12);
/// How long the rest may take to hear of a node that has come to know them all.
const GOSSIP: Duration = Duration::from_secs(2);
/// How long a node may take to list itself at a prefix's holders.
const RELISTING: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Excuse {
    /// A confirmation is incomplete, because the nodes that it names could not be reached.
    Unreachable,
    /// A confirmation is incomplete, or a watch fails, because the node could not reach its seeds or
    /// the holders of a prefix.
    LookUp,
    /// One of two running nodes took the other for dead.
    TakenForDead,
    /// A joining node or a first publish stopped waiting for a silent subscriber.
    PassedOver,
    /// A node joined through seeds that had stopped, and were starting again.
    StartingSeeds,
}

impl Excuse {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Unreachable => "a named node was out of reach",
            Self::LookUp => "seeds or holders were out of reach",
            Self::TakenForDead => "taken for dead",
            Self::PassedOver => "silent, and passed over",
            Self::StartingSeeds => "joined through starting seeds",
        }
    }
}

impl Ledger {
    pub(super) fn is_calm(&self) -> bool {
        self.realm.faults.is_calm(self.realm.elapsed())
    }

    fn is_recent(&self, at: Option<Duration>, span: Duration) -> bool {
        is_within(at, span, self.realm.elapsed())
    }

    /// Why a subscribe that started at `began` may have ended without the `missing` nodes.
    pub(super) fn excuse_for_incomplete(
        &self,
        owner: usize,
        began: Duration,
        missing: &[usize],
    ) -> Option<Excuse> {
        let is_unreachable = |peer: &usize| self.is_unreachable(owner, *peer, began);
        if !self.is_calm() && !missing.is_empty() && missing.iter().all(is_unreachable) {
            return Some(Excuse::Unreachable);
        }
        // A slow look-up or join leaves too little time even for the nodes that are in reach.
        self.excuse_for_look_up(owner, began)
    }

    /// Whether a fault can have kept `peer` from confirming a subscribe that started at `began`.
    pub(super) fn is_unreachable(&self, owner: usize, peer: usize, began: Duration) -> bool {
        let faults = &self.realm.faults;
        let was_joining = |far: &Run| far.ready.is_none_or(|at| at + REPEAT >= began);
        is_within(faults.hit_between(owner, peer), REPEAT, began)
            || match &self.runs[peer] {
                None => self.is_recent(faults.stopped(peer), RECOVERY),
                Some(far) => was_joining(far) && faults.hit(peer) >= Some(far.started),
            }
    }

    /// Why `node` may have failed to find who is concerned, in a wait that started at `began`.
    pub(super) fn excuse_for_look_up(&self, node: usize, began: Duration) -> Option<Excuse> {
        let run = self.runs[node].as_ref()?;
        let looks_up =
            self.realm.mode() == DirectoryMode::Dht || run.ready.is_none_or(|at| at >= began);
        let was_hit = is_within(self.realm.faults.hit(node), REPEAT, began);
        (!self.is_calm() && looks_up && was_hit).then_some(Excuse::LookUp)
    }

    /// Whether a miss that had an excuse may go on. It cannot be mended while a fault keeps hitting the
    /// messages between the two nodes.
    pub(super) fn is_still_excused(&self, miss: &Miss) -> bool {
        let hit = self.realm.faults.hit_between(miss.0, miss.1);
        self.excuse_for_miss(miss).is_some() || !self.is_calm() && self.is_recent(hit, SILENCE)
    }

    /// Why a publisher may lack a confirmed advert at this moment.
    pub(super) fn excuse_for_miss(&self, (node, owner, _): &Miss) -> Option<Excuse> {
        let (node, owner, faults) = (*node, *owner, &self.realm.faults);
        let (run, far) = self.runs[node].as_ref().zip(self.runs[owner].as_ref())?;
        if self.is_calm() {
            return None;
        }
        let parted = faults.hit_between(node, owner).max(faults.cut_between(node, owner));
        let buried = |judge: &Run, peer| {
            let verdict = judge.verdicts.get(&peer);
            verdict
                .is_some_and(|it| it.overturned.is_none() || self.is_recent(it.overturned, SILENCE))
        };
        let passed_over = run.passed_over.get(&owner).copied().max(run.gave_up);
        let joined_apart = |it: &Run| {
            let is_apart = |lag| it.isolated || self.is_recent(it.merged, lag);
            let are_strangers = !(run.knows(owner, far) && far.knows(node, run));
            self.is_recent(Some(it.started), RECOVERY)
                && match self.realm.mode() {
                    DirectoryMode::Dht => is_apart(RELISTING),
                    _ => is_apart(GOSSIP) && are_strangers,
                }
        };
        if self.is_recent(parted, RECOVERY) && (buried(run, owner) || buried(far, node)) {
            Some(Excuse::TakenForDead)
        } else if self.is_recent(parted, SILENCE) && self.is_recent(passed_over, SILENCE) {
            Some(Excuse::PassedOver)
        } else if joined_apart(run) || joined_apart(far) {
            Some(Excuse::StartingSeeds)
        } else {
            None
        }
    }
}

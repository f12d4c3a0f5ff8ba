//! Drives a realm as applications would, and keeps the record against which its nodes are judged.
//!
//! | module | job |
//! | --- | --- |
//! | [`run`], [`outputs`] | what each node believes and was promised, from its outputs alone |
//! | [`checks`] | whether each promise was kept |
//! | [`excuses`] | the documented limits on those promises |
//! | [`agreement`] | whether the nodes have converged |

mod agreement;
mod checks;
mod excuses;
mod outputs;
mod run;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use mesh_directory::{Advert, DirectoryMode, Prefix};
use mesh_wire::Topic;

use self::checks::Miss;
pub(crate) use self::checks::Outcomes;
use self::run::{Run, Subscription};
use crate::realm::Realm;

/// How often the misses that have an excuse are judged again.
const REVIEW: Duration = Duration::from_millis(250);

/// What has happened so far.
#[derive(Default, Clone, Copy)]
pub(crate) struct Counts {
    /// Adverts that their owner never made, and changes that changed nothing.
    pub(crate) invented: usize,
    /// Verdicts of death on a run that was still going.
    pub(crate) false_deaths: usize,
    /// Those of them in which the slow node, if there is one, had no part.
    pub(crate) bystander_deaths: usize,
}

pub(crate) struct Ledger {
    pub(crate) realm: Realm,
    pub(crate) counts: Counts,
    /// Whether subscribes were confirmed.
    pub(crate) subscribes: Outcomes,
    /// Whether watches succeeded.
    pub(crate) watches: Outcomes,
    /// Whether confirmed adverts were in the tables that were due to hold them.
    pub(crate) adverts: Outcomes,
    /// How long each subscribe, watch and join took.
    pub(crate) waits: [Vec<Duration>; 3],
    /// The node that is slow at times.
    pub(crate) slow: Option<usize>,
    runs: Vec<Option<Run>>,
    /// Every advert that each node made, in any run.
    made: Vec<BTreeSet<Advert>>,
    /// The adverts that have just left tables. They are judged with the rest of the same input's outputs.
    dropped: Vec<Miss>,
    /// The misses that had an excuse, and have not been mended yet.
    excused: BTreeSet<Miss>,
    next_review: Duration,
    tokens: u64,
}

impl Ledger {
    pub(crate) fn new(realm: Realm) -> Self {
        Self {
            counts: Counts::default(),
            subscribes: Outcomes::default(),
            watches: Outcomes::default(),
            adverts: Outcomes::default(),
            waits: Default::default(),
            slow: None,
            runs: (0..realm.size()).map(|_| None).collect(),
            made: vec![BTreeSet::new(); realm.size()],
            dropped: Vec::new(),
            excused: BTreeSet::new(),
            next_review: realm.elapsed(),
            tokens: 0,
            realm,
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let limit = self.realm.elapsed() + duration;
        loop {
            while let Some((node, event)) = self.realm.next_event(limit.min(self.next_review)) {
                self.note(node, event);
                if !self.realm.has_events() {
                    self.check_dropped();
                }
            }
            if limit < self.next_review {
                return;
            }
            self.next_review += REVIEW;
            self.check_excused();
        }
    }

    /// How long it took for `done` to hold, to a tenth of a second, unless it took over `limit`.
    pub(crate) fn run_until(
        &mut self,
        limit: Duration,
        done: impl Fn(&Self) -> bool,
    ) -> Option<Duration> {
        let start = self.realm.elapsed();
        self.run_for(Duration::ZERO);
        while !done(self) {
            if self.realm.elapsed() >= start + limit {
                return None;
            }
            self.run_for(Duration::from_millis(100));
        }
        Some(self.realm.elapsed() - start)
    }

    pub(crate) fn subscribe(&mut self, node: usize, advert: Advert) {
        self.tokens += 1;
        let (began, token) = (self.realm.elapsed(), self.tokens);
        if self.run(node).subscriptions.contains_key(&advert) {
            return;
        }
        self.made[node].insert(advert.clone());
        self.realm.with(node, |control, now| {
            control.advertise(now, advert.clone()).expect("a node has few adverts");
            control.confirm(now, &advert, token);
        });
        self.run(node)
            .subscriptions
            .insert(advert, Subscription { began, awaited: Some(token), confirmed: false });
        self.run_for(Duration::ZERO);
    }

    /// Ends the node's `choice`-th subscription, counting round, if it has any.
    pub(crate) fn unsubscribe(&mut self, node: usize, choice: usize) {
        let held = &mut self.run(node).subscriptions;
        let Some(advert) = held.keys().cycle().nth(choice).cloned() else { return };
        held.remove(&advert);
        self.realm.with(node, |control, now| control.withdraw(now, &advert));
        self.run_for(Duration::ZERO);
    }

    /// Does what a publish does, which in gossip mode is nothing.
    pub(crate) fn publish(&mut self, node: usize, topic: &Topic) {
        if self.realm.mode() == DirectoryMode::Dht {
            self.run(node).topics.entry(topic.clone()).or_default();
            for prefix in Prefix::all_of(topic) {
                if !self.run(node).watched.contains(&prefix) {
                    let began = self.realm.elapsed();
                    self.run(node).watching.entry(prefix.clone()).or_insert(began);
                    self.realm.with(node, |control, now| control.watch(now, prefix));
                }
            }
            self.open_topics(node);
            self.run_for(Duration::ZERO);
        }
    }

    fn each_run(&self) -> impl Iterator<Item = (usize, &Run)> {
        self.runs.iter().enumerate().filter_map(|(node, run)| Some((node, run.as_ref()?)))
    }

    fn run(&mut self, node: usize) -> &mut Run {
        self.runs[node].as_mut().expect("the node is running")
    }
}

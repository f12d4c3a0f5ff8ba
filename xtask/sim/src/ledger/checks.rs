//! Holds the nodes to what "Subscribing" in docs/guarantees.md promises.
//!
//! Every subscribe must be confirmed, every watch must succeed, and a confirmed advert must be in the
//! table of each node that could publish to it. Anything else is a violation, unless it has an
//! [`Excuse`] at that moment.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_directory::{Advert, Prefix};

use super::Ledger;
use super::excuses::Excuse;

/// A publisher, a subscriber's node, and a confirmed advert of the second that the first lacks.
pub(super) type Miss = (usize, usize, Advert);

/// How the cases of one promise turned out.
#[derive(Default, Clone)]
pub(crate) struct Outcomes {
    pub(crate) cases: usize,
    /// The cases with no fault under way, which nothing can excuse.
    pub(crate) calm: usize,
    pub(crate) excused: BTreeMap<Excuse, usize>,
    pub(crate) violations: usize,
    /// The first violation, in words.
    pub(crate) first_violation: Option<String>,
}

impl Outcomes {
    fn count(&mut self, is_calm: bool) {
        self.cases += 1;
        self.calm += usize::from(is_calm);
    }

    fn excuse(&mut self, excuse: Excuse) {
        *self.excused.entry(excuse).or_default() += 1;
    }

    fn violate(&mut self, at: Duration, words: &str) {
        self.violations += 1;
        self.first_violation.get_or_insert_with(|| format!("at {at:.3?} {words}"));
    }
}

impl Ledger {
    /// Judges the answer to a subscribe. `missing` is there if it was incomplete.
    pub(super) fn check_confirmation(
        &mut self,
        owner: usize,
        advert: &Advert,
        began: Duration,
        missing: Option<Vec<usize>>,
    ) {
        self.subscribes.count(self.is_calm());
        let Some(missing) = missing else {
            // That includes those that became publishers meanwhile, who would otherwise slip
            // between this check and the one on newcomers.
            for node in 0..self.runs.len() {
                self.demand((node, owner, advert.clone()), "lacked at its confirmation");
            }
            return;
        };
        match self.excuse_for_incomplete(owner, began, &missing) {
            Some(excuse) => self.subscribes.excuse(excuse),
            None => {
                let pattern = advert.pattern();
                let odd = missing.iter().filter(|it| !self.is_unreachable(owner, **it, began));
                let stories =
                    odd.take(1).flat_map(|it| [self.story(owner, *it), self.story(*it, owner)]);
                let stories: String = stories.map(|story| format!("; {story}")).collect();
                let words = format!(
                    "{pattern:?} of node {owner} was not confirmed by {missing:?}{stories}"
                );
                self.subscribes.violate(self.realm.elapsed(), &words);
            }
        }
    }

    pub(super) fn check_watch(
        &mut self,
        node: usize,
        prefix: &Prefix,
        began: Duration,
        found: bool,
    ) {
        self.watches.count(self.is_calm());
        if found {
            return;
        }
        match self.excuse_for_look_up(node, began) {
            Some(excuse) => self.watches.excuse(excuse),
            None => {
                let words = format!("node {node} gave up on {prefix:?}");
                self.watches.violate(self.realm.elapsed(), &words);
            }
        }
    }

    /// Demands the confirmed adverts that have just begun to concern `node`.
    pub(super) fn check_newcomer(&mut self, node: usize) {
        let (now, mode, mut due) = (Some(self.realm.elapsed()), self.realm.mode(), Vec::new());
        let Some(run) = &self.runs[node] else { return };
        for (owner, far) in self.each_run() {
            let new = far.subscriptions.keys().filter(|it| run.needs_since(mode, it) == now);
            due.extend(new.map(|advert| (node, owner, advert.clone())));
        }
        due.into_iter().for_each(|miss| self.demand(miss, "lacked as a new publisher"));
    }

    /// Demands the adverts that have left tables, since a promise lasts as long as its subscription.
    pub(super) fn check_dropped(&mut self) {
        for miss in std::mem::take(&mut self.dropped) {
            self.demand(miss, "dropped");
        }
    }

    /// Judges the excused misses again. One that outlasts its excuse is a violation.
    pub(super) fn check_excused(&mut self) {
        for miss in std::mem::take(&mut self.excused) {
            if !self.is_promised(&miss) || self.holds(miss.0, miss.1, &miss.2) {
                continue;
            }
            if self.is_still_excused(&miss) {
                self.excused.insert(miss);
            } else {
                self.violate(&miss, "still lacked, when its excuse had run out,");
            }
        }
    }

    fn is_promised(&self, (node, owner, advert): &Miss) -> bool {
        let runs = self.runs[*node].as_ref().zip(self.runs[*owner].as_ref());
        runs.is_some_and(|(run, far)| {
            node != owner
                && far.has_confirmed(advert)
                && run.needs_since(self.realm.mode(), advert).is_some()
        })
    }

    fn demand(&mut self, miss: Miss, what: &str) {
        if !self.is_promised(&miss) {
            return;
        }
        self.adverts.count(self.is_calm());
        if self.holds(miss.0, miss.1, &miss.2) {
            return;
        }
        match self.excuse_for_miss(&miss) {
            Some(excuse) => {
                self.adverts.excuse(excuse);
                self.excused.insert(miss);
            }
            None => self.violate(&miss, what),
        }
    }

    fn violate(&mut self, (node, owner, advert): &Miss, what: &str) {
        let (pattern, stories) =
            (advert.pattern(), [self.story(*node, *owner), self.story(*owner, *node)]);
        let words =
            format!("node {node} {what} {pattern:?} of node {owner}; {}", stories.join("; "));
        self.adverts.violate(self.realm.elapsed(), &words);
    }

    /// What `node` has been through with `peer`, for the reader of a failed run.
    fn story(&self, node: usize, peer: usize) -> String {
        let Some(run) = &self.runs[node] else { return format!("{node} is down") };
        let knows = self.runs[peer].as_ref().is_some_and(|far| run.knows(peer, far));
        let time = |at: Option<Duration>| at.map_or("never".into(), |at| format!("at {at:.1?}"));
        format!(
            "{node} started at {:.1?}, was ready {}, {} {peer}, and last had a message to or from it hit {}",
            run.started,
            time(run.ready),
            if knows { "knew" } else { "did not know" },
            time(self.realm.faults.hit_between(node, peer)),
        )
    }
}

//! Brings each run's record up to date with what its node does.

use std::time::Duration;

use mesh_directory::{Advert, Output, Prefix};

use super::Ledger;
use super::excuses::SILENCE;
use super::run::{Run, Verdict};
use crate::realm::Event;

impl Ledger {
    pub(super) fn note(&mut self, node: usize, event: Event) {
        match event {
            Event::Started => {
                self.runs[node] = Some(Run { started: self.realm.elapsed(), ..Run::default() });
            }
            Event::Crashed => {
                self.runs[node] = None;
                for run in self.runs.iter_mut().flatten() {
                    run.untold.remove(&node);
                    run.verdicts.remove(&node);
                    run.passed_over.remove(&node);
                }
            }
            Event::Output(output) => self.note_output(node, output),
        }
    }

    fn note_output(&mut self, node: usize, output: Output) {
        match output {
            Output::MemberUp { id, boot, .. } => self.member_up(node, self.realm.index(&id), boot),
            Output::MemberDown { id, .. } => self.member_down(node, self.realm.index(&id)),
            Output::OutOfTouch(with) => {
                let with = with.map(|id| self.realm.index(&id));
                for (peer, run) in self.runs.iter_mut().enumerate() {
                    if let Some(run) = run.as_mut().filter(|_| with.is_none_or(|it| it == peer)) {
                        run.untold.remove(&node);
                    }
                }
            }
            Output::Advert { node: owner, advert, present } => {
                self.set_advert(node, self.realm.index(&owner), advert, present);
            }
            Output::Confirmed { token, confirmation } => {
                let missing = confirmation.missing().iter().map(|id| self.realm.index(id));
                let missing = (!confirmation.is_complete()).then(|| missing.collect());
                self.confirmed(node, token, missing);
            }
            Output::Watched { prefix, found } => self.watched(node, prefix, found),
            Output::Ready => {
                let (now, started) = (self.realm.elapsed(), self.run(node).started);
                self.run(node).ready = Some(now);
                self.waits[2].push(now - started);
                self.note_passed_over(node, started);
                self.check_newcomer(node);
            }
            _ => {}
        }
    }

    fn member_up(&mut self, node: usize, member: usize, boot: u64) {
        let now = self.realm.elapsed();
        let is_restarting = |guide: &Run| {
            guide.isolated || guide.ready.is_none() && self.realm.faults.stopped(member).is_some()
        };
        let is_starting = self.runs[member].as_ref().is_none_or(is_restarting);
        let run = self.run(node);
        if run.members.is_empty() && run.ready.is_none() {
            run.isolated = is_starting;
        }
        run.boots.insert(member, boot);
        run.members.insert(member, now);
        if let Some(verdict) = run.verdicts.get_mut(&member) {
            verdict.overturned.get_or_insert(now);
        }
        let knows_all =
            |run: &Run| self.each_run().all(|(it, far)| it == node || run.knows(it, far));
        if self.runs[node].as_ref().is_some_and(|run| run.isolated && knows_all(run)) {
            (self.run(node).isolated, self.run(node).merged) = (false, Some(now));
        }
    }

    fn member_down(&mut self, node: usize, member: usize) {
        let heard = self.run(node).members.remove(&member);
        if self.runs[member].as_ref().is_none_or(|run| heard < Some(run.started)) {
            return;
        }
        self.counts.false_deaths += 1;
        let bystanders = self.slow.is_none_or(|slow| ![node, member].contains(&slow));
        self.counts.bystander_deaths += usize::from(bystanders);
        self.run(node).verdicts.insert(member, Verdict { overturned: None });
        // A joiner can be handed the record of an earlier run, and rightly bury that.
        let own = self.realm.control(member).and_then(|far| far.member(&self.realm.id(member)));
        if own.map(|own| own.boot()) == self.run(node).boots.get(&member).copied() {
            self.run(node).untold.insert(member);
        }
    }

    fn set_advert(&mut self, node: usize, owner: usize, advert: Advert, present: bool) {
        let made = self.made[owner].contains(&advert);
        let table = &mut self.run(node).table;
        let held = table.entry(owner).or_default();
        let changed = if present { held.insert(advert.clone()) } else { held.remove(&advert) };
        if held.is_empty() {
            table.remove(&owner);
        }
        self.counts.invented += usize::from(!made || !changed);
        if !present {
            self.dropped.push((node, owner, advert));
        }
    }

    /// `missing` is there if the confirmation was incomplete, and lists the nodes that it named.
    fn confirmed(&mut self, owner: usize, token: u64, missing: Option<Vec<usize>>) {
        let mut subscriptions = self.run(owner).subscriptions.iter_mut();
        let Some((advert, held)) = subscriptions.find(|(_, it)| it.awaited == Some(token)) else {
            return;
        };
        (held.awaited, held.confirmed) = (None, missing.is_none());
        let (advert, began) = (advert.clone(), held.began);
        self.waits[0].push(self.realm.elapsed() - began);
        self.check_confirmation(owner, &advert, began, missing);
    }

    fn watched(&mut self, node: usize, prefix: Prefix, found: bool) {
        let Some(began) = self.run(node).watching.remove(&prefix) else { return };
        self.waits[1].push(self.realm.elapsed() - began);
        self.check_watch(node, &prefix, began, found);
        if found {
            self.note_passed_over(node, began);
            self.run(node).watched.insert(prefix);
            self.open_topics(node);
        } else {
            self.realm.with(node, |control, now| control.unwatch(now, &prefix));
        }
    }

    /// Notes whom `node` may have stopped waiting for, in a wait that ran from `began` until now.
    fn note_passed_over(&mut self, node: usize, began: Duration) {
        let now = self.realm.elapsed();
        let suspects = (0..self.runs.len()).filter(|it| self.realm.suspects(node, *it));
        let suspects: Vec<_> = suspects.map(|suspect| (suspect, now)).collect();
        let run = self.run(node);
        run.passed_over.extend(suspects);
        if now >= began + SILENCE {
            run.gave_up = Some(now);
        }
    }

    /// Lets `node` publish on each topic whose prefixes are all watched.
    pub(super) fn open_topics(&mut self, node: usize) {
        let now = self.realm.elapsed();
        let Run { topics, watched, .. } = self.run(node);
        for (topic, since) in topics.iter_mut().filter(|(_, since)| since.is_none()) {
            *since = Prefix::all_of(topic).iter().all(|each| watched.contains(each)).then_some(now);
        }
        self.check_newcomer(node);
    }
}

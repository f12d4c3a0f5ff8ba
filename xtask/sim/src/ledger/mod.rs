//! Keeps, from outputs alone, what each node believes and what it was promised, and compares them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mesh_directory::DirectoryMode;
use mesh_directory::{Advert, Output, Prefix};
use mesh_wire::Topic;

use crate::realm::{Event, Realm};

/// A join that starts this soon after another has ended may miss it: gossip takes time.
const GOSSIP_LAG: Duration = Duration::from_secs(2);

/// How long a node that joined blind may take to list itself in the right part of the DHT, once it
/// knows every member. Each holder that has died costs it a time-out.
const RELISTING: Duration = Duration::from_secs(10);

/// What has happened so far.
#[derive(Default, Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) confirmations: usize,
    pub(crate) complete: usize,
    /// How often a table was due to hold a confirmed advert.
    pub(crate) promises: usize,
    pub(crate) broken: usize,
    /// Broken between two nodes that had not yet heard of each other, because they joined together
    /// or one joined through a seed that was itself starting.
    pub(crate) strangers: usize,
    /// Broken after one of the two took the other for dead, or while it was suspect or cut off.
    pub(crate) out_of_touch: usize,
    /// Adverts that their owner never made, and changes that changed nothing.
    pub(crate) invented: usize,
    pub(crate) watches: usize,
    pub(crate) failed_watches: usize,
    /// Verdicts of death on a run that was still going.
    pub(crate) false_deaths: usize,
    /// Those of them in which the slow node, if there is one, had no part.
    pub(crate) bystander_deaths: usize,
}

struct Subscription {
    began: Duration,
    token: u64,
    /// When it was confirmed as complete.
    confirmed: Option<Duration>,
}

/// One run of a node.
#[derive(Default)]
struct Run {
    started: Duration,
    ready: Option<Duration>,
    /// Whether the first member that it met had not finished joining, or was blind itself. It
    /// lasts until the node knows every other.
    blind: bool,
    /// When that ended.
    sighted: Option<Duration>,
    /// The members that it holds live, and when it heard of their latest start.
    members: BTreeMap<usize, Duration>,
    /// The boot count in each one's record.
    boots: BTreeMap<usize, u64>,
    /// The members that it ever took for dead while they ran.
    wronged: BTreeSet<usize>,
    /// Those of them whose subscribers have not been told that they may have missed events.
    untold: BTreeSet<usize>,
    /// The suspects that it has stopped waiting for, during the watches that are under way.
    passed_over: BTreeSet<usize>,
    table: BTreeMap<usize, BTreeSet<Advert>>,
    subscriptions: BTreeMap<Advert, Subscription>,
    /// The topics that it publishes, and since when it may.
    topics: BTreeMap<Topic, Option<Duration>>,
    watched: BTreeSet<Prefix>,
}

/// The fault of a node that lacks an advert which has just begun to concern it.
const NEWCOMER: &str = "as a new publisher lacked";

pub(crate) struct Ledger {
    pub(crate) realm: Realm,
    pub(crate) counts: Counts,
    /// The first broken promise, in words.
    pub(crate) first_broken: Option<String>,
    /// How long each subscribe, watch and join took.
    pub(crate) waits: [Vec<Duration>; 3],
    /// The node that is slow at times.
    pub(crate) slow: Option<usize>,
    runs: Vec<Option<Run>>,
    /// Every advert that each node made, in any run.
    made: Vec<BTreeSet<Advert>>,
    watching: BTreeMap<(usize, Prefix), Duration>,
    tokens: u64,
}

fn matches(advert: &Advert, topic: &Topic) -> bool {
    advert.kind() == Advert::SUBSCRIPTION && advert.pattern().matches(topic)
}

impl Ledger {
    pub(crate) fn new(realm: Realm) -> Self {
        Self {
            counts: Counts::default(),
            first_broken: None,
            slow: None,
            waits: Default::default(),
            runs: (0..realm.size()).map(|_| None).collect(),
            made: vec![BTreeSet::new(); realm.size()],
            watching: BTreeMap::new(),
            tokens: 0,
            realm,
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let limit = self.realm.elapsed() + duration;
        while let Some((node, event)) = self.realm.next_event(limit) {
            match event {
                Event::Started => {
                    self.runs[node] = Some(Run { started: self.realm.elapsed(), ..Run::default() });
                }
                Event::Crashed => {
                    self.runs[node] = None;
                    self.runs.iter_mut().flatten().for_each(|run| _ = run.untold.remove(&node));
                    self.watching.retain(|(watcher, _), _| *watcher != node);
                }
                Event::Output(output) => self.note(node, output),
            }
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
        self.run(node).subscriptions.insert(advert, Subscription { began, token, confirmed: None });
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
                    self.watching.entry((node, prefix.clone())).or_insert(self.realm.elapsed());
                    self.realm.with(node, |control, now| control.watch(now, prefix));
                }
            }
            self.open_topics(node);
            self.run_for(Duration::ZERO);
        }
    }

    /// Whether the running nodes are ready, and each holds live just the runs that it can reach.
    pub(crate) fn members_agree(&self) -> bool {
        self.each_run().all(|(node, run)| run.ready.is_some() && self.knows_its_side(node, run))
    }

    fn knows_all(&self, node: usize, run: &Run) -> bool {
        let knows = |(peer, far): (usize, &Run)| run.members.get(&peer) >= Some(&far.started);
        self.each_run().filter(|(peer, _)| *peer != node).all(knows)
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
        self.each_run().all(|(node, run)| {
            let near = |peer: usize| peer != node && self.realm.network.connects(node, peer);
            let owed = |(peer, owner): (usize, &Run)| match run.table.get(&peer) {
                Some(held) => held.iter().eq(owner.subscriptions.keys()),
                None => {
                    owner.subscriptions.keys().all(|each| self.needs_since(run, each).is_none())
                }
            };
            run.table.keys().all(|peer| near(*peer) && self.runs[*peer].is_some())
                && self.each_run().filter(|(peer, _)| near(*peer)).all(owed)
        })
    }

    /// The subscribes and watches of running nodes that have had no answer.
    pub(crate) fn unanswered(&self) -> usize {
        let subscriptions = self.each_run().flat_map(|(_, run)| run.subscriptions.values());
        subscriptions.filter(|each| each.token != 0).count() + self.watching.len()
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
        let held = self.runs[node].as_ref().and_then(|run| run.table.get(&owner));
        held.is_some_and(|held| held.contains(advert))
    }

    /// Lets no earlier verdict of death excuse a broken promise.
    pub(crate) fn forget_verdicts(&mut self) {
        self.runs.iter_mut().flatten().for_each(|run| run.wronged.clear());
    }

    /// How many running nodes hold `member` live.
    pub(crate) fn believers(&self, member: usize) -> usize {
        self.each_run().filter(|(_, run)| run.members.contains_key(&member)).count()
    }

    fn each_run(&self) -> impl Iterator<Item = (usize, &Run)> {
        self.runs.iter().enumerate().filter_map(|(node, run)| Some((node, run.as_ref()?)))
    }

    fn run(&mut self, node: usize) -> &mut Run {
        self.runs[node].as_mut().expect("the node is running")
    }

    /// Since when `run` could have published something that `advert` wants.
    fn needs_since(&self, run: &Run, advert: &Advert) -> Option<Duration> {
        let ready = run.ready?;
        if self.realm.mode() == DirectoryMode::Gossip {
            return Some(ready);
        }
        let topics = run.topics.iter().filter(|(topic, _)| matches(advert, topic));
        Some(topics.filter_map(|(_, since)| *since).min()?.max(ready))
    }

    fn note(&mut self, node: usize, output: Output) {
        let now = self.realm.elapsed();
        match output {
            Output::MemberUp { id, boot, .. } => {
                let member = self.realm.index(&id);
                self.run(node).boots.insert(member, boot);
                if self.run(node).members.is_empty() && self.run(node).ready.is_none() {
                    let guide = self.runs[member].as_ref();
                    let blind = guide.is_none_or(|guide| guide.ready.is_none() || guide.blind);
                    self.run(node).blind = blind;
                }
                self.run(node).members.insert(member, now);
                let run = self.runs[node].as_ref().filter(|run| run.blind);
                if run.is_some_and(|run| self.knows_all(node, run)) {
                    (self.run(node).blind, self.run(node).sighted) = (false, Some(now));
                }
            }
            Output::MemberDown { id, .. } => {
                let member = self.realm.index(&id);
                let heard = self.run(node).members.remove(&member);
                if self.runs[member].as_ref().is_some_and(|run| heard >= Some(run.started)) {
                    self.counts.false_deaths += 1;
                    let bystanders = self.slow.is_none_or(|slow| ![node, member].contains(&slow));
                    self.counts.bystander_deaths += usize::from(bystanders);
                    self.run(node).wronged.insert(member);
                    // A joiner can be handed the record of an earlier run, and rightly bury that.
                    let own = self.realm.control(member).and_then(|far| far.member(&id));
                    if own.map(|own| own.boot()) == self.run(node).boots.get(&member).copied() {
                        self.run(node).untold.insert(member);
                    }
                }
            }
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
                self.confirmed(node, token, confirmation.is_complete());
            }
            Output::Watched { prefix, found } => {
                let began = self.watching.remove(&(node, prefix.clone()));
                self.waits[1].extend(began.map(|began| now - began));
                self.counts.watches += 1;
                if found {
                    // A topic opens with its last prefix, and by then a suspicion may be over.
                    let suspects = (0..self.runs.len()).filter(|it| self.realm.suspects(node, *it));
                    let suspects: Vec<_> = suspects.collect();
                    self.run(node).passed_over.extend(suspects);
                    self.run(node).watched.insert(prefix);
                    self.open_topics(node);
                } else {
                    self.counts.failed_watches += 1;
                    self.realm.with(node, |control, now| control.unwatch(now, &prefix));
                }
                if self.watching.keys().all(|(watcher, _)| *watcher != node) {
                    self.run(node).passed_over.clear();
                }
            }
            Output::Ready => {
                self.run(node).ready = Some(now);
                let took = now - self.run(node).started;
                self.waits[2].push(took);
                self.check_newcomer(node);
            }
            _ => {}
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
        // A promise lasts for as long as its subscription does.
        let Some((run, far)) = self.runs[node].as_ref().zip(self.runs[owner].as_ref()) else {
            return;
        };
        let confirmed = far.subscriptions.get(&advert).is_some_and(|each| each.confirmed.is_some());
        if !present && confirmed && self.needs_since(run, &advert).is_some() {
            self.demand(node, owner, &advert, "dropped");
        }
    }

    fn confirmed(&mut self, owner: usize, token: u64, complete: bool) {
        let now = self.realm.elapsed();
        let mut subscriptions = self.run(owner).subscriptions.iter_mut();
        let Some((advert, held)) = subscriptions.find(|(_, each)| each.token == token) else {
            return;
        };
        (held.token, held.confirmed) = (0, complete.then_some(now));
        let (advert, took) = (advert.clone(), now - held.began);
        self.waits[0].push(took);
        self.counts.confirmations += 1;
        if complete {
            self.counts.complete += 1;
            // That includes those that became publishers meanwhile, who would otherwise slip
            // between this check and the one on newcomers.
            let due = self.each_run().filter(|(_, run)| self.needs_since(run, &advert).is_some());
            for node in due.map(|(node, _)| node).collect::<Vec<_>>() {
                self.demand(node, owner, &advert, "at confirmation lacked");
            }
        }
    }

    fn open_topics(&mut self, node: usize) {
        let now = self.realm.elapsed();
        let Run { topics, watched, .. } = self.run(node);
        for (topic, since) in topics.iter_mut().filter(|(_, since)| since.is_none()) {
            *since = Prefix::all_of(topic).iter().all(|each| watched.contains(each)).then_some(now);
        }
        self.check_newcomer(node);
    }

    /// Demands the confirmed adverts that have just begun to concern `node`.
    fn check_newcomer(&mut self, node: usize) {
        let (now, mut due) = (Some(self.realm.elapsed()), Vec::new());
        let Some(run) = &self.runs[node] else { return };
        for (owner, far) in self.each_run() {
            let confirmed = far.subscriptions.iter().filter(|(_, each)| each.confirmed.is_some());
            let new = confirmed.filter(|(advert, _)| self.needs_since(run, advert) == now);
            due.extend(new.map(|(advert, _)| (owner, advert.clone())));
        }
        for (owner, advert) in due {
            self.demand(node, owner, &advert, NEWCOMER);
        }
    }

    fn demand(&mut self, node: usize, owner: usize, advert: &Advert, fault: &str) {
        let runs = self.runs[node].as_ref().zip(self.runs[owner].as_ref());
        let Some((run, far)) = runs.filter(|_| node != owner) else { return };
        self.counts.promises += 1;
        if self.holds(node, owner, advert) {
            return;
        }
        let knows = |a: &Run, b: &Run, index| a.members.get(&index) >= Some(&b.started);
        let overlaps = |a: &Run, b: &Run| b.ready.is_none_or(|at| a.started < at + GOSSIP_LAG);
        let was_blind = |a: &Run, within| {
            a.blind || a.sighted.is_some_and(|at| self.realm.elapsed() < at + within)
        };
        let either_blind = |within| was_blind(run, within) || was_blind(far, within);
        if run.wronged.contains(&owner)
            || far.wronged.contains(&node)
            || !self.realm.network.connects(node, owner)
            || self.realm.suspects(node, owner)
            || fault == NEWCOMER && run.passed_over.contains(&owner)
        {
            self.counts.out_of_touch += 1;
        } else if (either_blind(GOSSIP_LAG) || overlaps(run, far) && overlaps(far, run))
            && !(knows(run, far, owner) && knows(far, run, node))
            || self.realm.mode() == DirectoryMode::Dht && either_blind(RELISTING)
        {
            self.counts.strangers += 1;
        } else {
            self.counts.broken += 1;
            let (at, pattern) = (self.realm.elapsed(), advert.pattern());
            let words = format!("at {at:.3?} node {node} {fault} {pattern:?} of node {owner}");
            let story = |a: &Run, b: &Run, index| {
                let knew = if knows(a, b, index) { "knew" } else { "did not know" };
                format!(
                    "started at {:.1?}, was ready at {:.1?} and {knew} the other",
                    a.started, a.ready
                )
            };
            let (first, second) = (story(run, far, owner), story(far, run, node));
            self.first_broken
                .get_or_insert(format!("{words}; the first {first}; the second {second}"));
        }
    }
}

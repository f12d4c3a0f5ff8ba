//! The callers who wait for the directory: subscribers, first publishers, and a joining node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesh_event::Confirmation;
use mesh_wire::NodeId;

use super::others::RemoteAdverts;
use super::outputs::Outputs;
use super::own::OwnAdverts;
use crate::advert::Prefix;
use crate::output::Output;

/// How long a first publish waits for the DHT.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// How many time-outs a subscriber waits for the DHT. A round takes several round trips, each over several
/// links, which among 1,000 nodes can add up to more than one time-out with no fault at all.
const LOOK_UP_TIMEOUTS: u32 = 2;
/// How long after the time-out a silent owner of adverts is still waited for, while nobody suspects it.
/// Going on without it would miss subscriptions that it has confirmed, and a dead relay can silence it for
/// 8 s.
const GRACE: Duration = Duration::from_secs(10);
/// How often such a wait looks for a suspicion.
const GRACE_STEP: Duration = Duration::from_millis(250);

struct Subscriber {
    deadline: Instant,
    prefix: Prefix,
    /// Whether the DHT has named the watchers of that prefix, or need not.
    resolved: bool,
}

struct Publisher {
    deadline: Instant,
    /// The nodes whose adverts it needs, once the DHT has named them.
    owners: Option<Vec<NodeId>>,
    /// Whether those that were silent at the deadline have been dialled.
    dialled: bool,
}

#[derive(Default)]
enum Join {
    #[default]
    NotYet,
    Bootstrapping,
    Syncing(Instant),
    Done,
}

pub(super) struct Waiting {
    timeout: Duration,
    /// By the count that they need confirmed, and their token.
    subscribers: BTreeMap<(u64, u64), Subscriber>,
    publishers: BTreeMap<Prefix, Publisher>,
    join: Join,
    /// Whether the node has no seed but itself, and so is the realm until another comes.
    founder: bool,
    /// The prefixes watched before the join, whose owners must be found again before it ends.
    rewatched: BTreeSet<Prefix>,
    /// When each node's present run was first heard of. One that arrives while a subscriber waits is
    /// joining, and gets the advert before it is ready, just as if it had arrived after the wait.
    arrivals: BTreeMap<NodeId, Instant>,
    /// No deadline is earlier.
    earliest: Option<Instant>,
}

impl Waiting {
    pub(super) fn new(timeout: Duration, founder: bool) -> Self {
        let (subscribers, publishers, join, rewatched, arrivals, earliest) = Default::default();
        Self { timeout, subscribers, publishers, join, founder, rewatched, arrivals, earliest }
    }

    fn deadline(&mut self, at: Instant) -> Instant {
        self.earliest = Some(self.earliest.map_or(at, |earliest| earliest.min(at)));
        at
    }

    pub(super) fn subscriber(
        &mut self,
        now: Instant,
        count: u64,
        token: u64,
        prefix: Prefix,
        resolved: bool,
    ) {
        let deadline = self.deadline(now + subscribers_wait(self.timeout, resolved));
        self.subscribers.insert((count, token), Subscriber { deadline, prefix, resolved });
    }

    pub(super) fn arrived(&mut self, now: Instant, id: NodeId) {
        self.arrivals.insert(id, now);
    }

    /// Makes every subscriber need the confirmation of `id`, for as long as that is a follower.
    pub(super) fn forget_arrival(&mut self, id: &NodeId) {
        self.arrivals.remove(id);
    }

    /// Gives the watchers of `prefix` one time-out from now to confirm.
    pub(super) fn watchers_found(&mut self, now: Instant, prefix: &Prefix) {
        let (deadline, mut found) = (now + self.timeout, false);
        let waiting =
            self.subscribers.values_mut().filter(|it| !it.resolved && it.prefix == *prefix);
        for subscriber in waiting {
            (subscriber.resolved, subscriber.deadline) = (true, deadline);
            found = true;
        }
        if found {
            self.deadline(deadline);
        }
    }

    pub(super) fn publisher(&mut self, now: Instant, prefix: Prefix) {
        let deadline = self.deadline(now + LOOK_UP_TIMEOUT);
        self.publishers.entry(prefix).or_insert(Publisher {
            deadline,
            owners: None,
            dialled: false,
        });
    }

    pub(super) fn owners_found(&mut self, now: Instant, prefix: &Prefix, owners: Vec<NodeId>) {
        self.rewatched.remove(prefix);
        if self.publishers.get(prefix).is_some_and(|publisher| publisher.owners.is_none()) {
            let deadline = self.deadline(now + self.timeout);
            self.publishers.insert(
                prefix.clone(),
                Publisher { deadline, owners: Some(owners), dialled: false },
            );
        }
    }

    pub(super) fn has_joined(&self) -> bool {
        !matches!(self.join, Join::NotYet)
    }

    pub(super) fn bootstrapping(&mut self) {
        self.join = Join::Bootstrapping;
    }

    /// Restarts every wait, because the DHT's answers from before this node joined it are incomplete.
    pub(super) fn bootstrapped(&mut self, now: Instant, watched: BTreeSet<Prefix>) {
        self.subscribers.values_mut().for_each(|subscriber| subscriber.resolved = false);
        let deadline = self.deadline(now + LOOK_UP_TIMEOUT);
        self.publishers
            .values_mut()
            .for_each(|each| *each = Publisher { deadline, owners: None, dialled: false });
        self.rewatched = watched;
        self.syncing(now);
    }

    /// Starts the wait for the members' adverts, now that the members are known. Subscribers get their
    /// whole time from here, since nobody could confirm to them before.
    pub(super) fn syncing(&mut self, now: Instant) {
        if !matches!(self.join, Join::Done) {
            let deadline = self.deadline(now + self.timeout);
            for subscriber in self.subscribers.values_mut() {
                subscriber.deadline = now + subscribers_wait(self.timeout, subscriber.resolved);
            }
            self.join = Join::Syncing(deadline);
        }
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.earliest
    }

    /// Answers all whose wait is over. `trusted` says whether a node is a member and no suspect.
    pub(super) fn release(
        &mut self,
        now: Instant,
        own: &OwnAdverts,
        others: &RemoteAdverts,
        trusted: impl Fn(&NodeId) -> bool,
        out: &mut Outputs,
    ) {
        let timed = self.earliest.is_some_and(|earliest| earliest <= now);
        self.release_subscribers(now, timed, own, out);

        self.publishers.retain(|prefix, Publisher { deadline, owners, dialled }| {
            let over = owners.as_ref().map_or(*deadline <= now, |owners| {
                let silent = owners.iter().filter(|id| others.asked.contains(id));
                if *deadline <= now && !std::mem::replace(dialled, true) {
                    out.extend(silent.clone().map(|id| Output::Seek(*id)));
                }
                is_over(now, *deadline, silent, &trusted)
            });
            if over {
                out.push_back(Output::Watched { prefix: prefix.clone(), found: owners.is_some() });
            }
            !over
        });

        let mut join_deadline = None;
        if let Join::Syncing(deadline) = self.join {
            let found = self.rewatched.is_empty() || deadline + GRACE <= now;
            if found && is_over(now, deadline, others.asked.ids(), &trusted) {
                self.join = Join::Done;
                out.push_back(Output::Ready);
            } else {
                join_deadline = Some(deadline);
            }
        }
        if timed {
            let subscribers = self.subscribers.values().map(|subscriber| subscriber.deadline);
            let publishers = self.publishers.values().map(|publisher| publisher.deadline);
            let deadlines = subscribers.chain(publishers).chain(join_deadline);
            self.earliest = deadlines.map(|at| if at <= now { now + GRACE_STEP } else { at }).min();
        }
    }

    fn release_subscribers(
        &mut self,
        now: Instant,
        timed: bool,
        own: &OwnAdverts,
        out: &mut Outputs,
    ) {
        // A node that does not know the members cannot tell who has yet to confirm.
        let informed = match self.join {
            Join::NotYet => self.founder,
            Join::Bootstrapping => false,
            Join::Syncing(_) | Join::Done => true,
        };
        let mut released = Vec::new();
        for (&(count, token), subscriber) in &self.subscribers {
            let confirmed = informed && own.lacking(count).next().is_none();
            if confirmed && subscriber.resolved || subscriber.deadline <= now {
                // While nodes join one after another, there is always one that has yet to confirm.
                let came_later = |id: &NodeId| {
                    self.arrivals.get(id).is_some_and(|at| *at + self.timeout > subscriber.deadline)
                };
                let missing: Vec<_> = own.lacking(count).filter(|id| !came_later(id)).collect();
                let complete = informed && subscriber.resolved && missing.is_empty();
                let confirmation = Confirmation::new(complete, missing);
                out.push_back(Output::Confirmed { token, confirmation });
                released.push((count, token));
            } else if !confirmed && !timed {
                // Whoever lacks this count lacks the later ones too.
                break;
            }
        }
        released.iter().for_each(|key| drop(self.subscribers.remove(key)));
    }
}

/// How long a subscriber waits for confirmations if it is `resolved`, and else for the DHT.
fn subscribers_wait(timeout: Duration, resolved: bool) -> Duration {
    if resolved { timeout } else { timeout * LOOK_UP_TIMEOUTS }
}

/// Whether to stop waiting for the adverts of the `silent`.
fn is_over<'a>(
    now: Instant,
    deadline: Instant,
    mut silent: impl Iterator<Item = &'a NodeId>,
    trusted: impl Fn(&NodeId) -> bool,
) -> bool {
    deadline + GRACE <= now || !silent.any(|id| now < deadline || trusted(id))
}

//! The callers who wait for the directory: subscribers, first publishers, and a joining node.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

use super::Outputs;
use super::advert::Prefix;
use super::others::Others;
use super::own::Own;
use crate::Confirmation;
use crate::control::Output;

/// How long a first publish waits for the DHT.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(10);

struct Subscriber {
    deadline: Instant,
    /// In DHT mode, the prefix whose watchers are still to be found.
    prefix: Option<Prefix>,
}

struct Publisher {
    deadline: Instant,
    /// The nodes whose adverts it needs, once the DHT has named them.
    owners: Option<Vec<NodeId>>,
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
    /// No deadline is earlier.
    earliest: Option<Instant>,
}

impl Waiting {
    pub(super) fn new(timeout: Duration) -> Self {
        let (subscribers, publishers, join, earliest) = Default::default();
        Self { timeout, subscribers, publishers, join, earliest }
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
        prefix: Option<Prefix>,
    ) {
        let deadline = self.deadline(now + self.timeout);
        self.subscribers.insert((count, token), Subscriber { deadline, prefix });
    }

    pub(super) fn watchers_found(&mut self, prefix: &Prefix) {
        for subscriber in self.subscribers.values_mut() {
            subscriber.prefix.take_if(|waited_for| waited_for == prefix);
        }
    }

    pub(super) fn publisher(&mut self, now: Instant, prefix: Prefix) {
        let deadline = self.deadline(now + LOOK_UP_TIMEOUT);
        self.publishers.entry(prefix).or_insert(Publisher { deadline, owners: None });
    }

    pub(super) fn owners_found(&mut self, now: Instant, prefix: &Prefix, owners: Vec<NodeId>) {
        if self.publishers.get(prefix).is_some_and(|publisher| publisher.owners.is_none()) {
            let deadline = self.deadline(now + self.timeout);
            self.publishers.insert(prefix.clone(), Publisher { deadline, owners: Some(owners) });
        }
    }

    pub(super) fn has_joined(&self) -> bool {
        !matches!(self.join, Join::NotYet)
    }

    pub(super) fn bootstrapping(&mut self) {
        self.join = Join::Bootstrapping;
    }

    /// The members are known. Those that do not answer in time do not hold the node up.
    pub(super) fn syncing(&mut self, now: Instant) {
        if !matches!(self.join, Join::Done) {
            self.join = Join::Syncing(self.deadline(now + self.timeout));
        }
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.earliest
    }

    /// Answers all whose wait is over.
    pub(super) fn release(&mut self, now: Instant, own: &Own, others: &Others, out: &mut Outputs) {
        let timed = self.earliest.is_some_and(|earliest| earliest <= now);
        let mut released = Vec::new();
        for (&(count, token), subscriber) in &self.subscribers {
            let confirmed = own.lacking(count).next().is_none();
            let complete = confirmed && subscriber.prefix.is_none();
            if complete || subscriber.deadline <= now {
                let confirmation = Confirmation { complete, missing: own.lacking(count).collect() };
                out.push_back(Output::Confirmed { token, confirmation });
                released.push((count, token));
            } else if !confirmed && !timed {
                // Whoever lacks this count lacks the later ones too.
                break;
            }
        }
        released.iter().for_each(|key| drop(self.subscribers.remove(key)));

        self.publishers.retain(|prefix, Publisher { deadline, owners }| {
            let arrived =
                owners.as_ref().is_some_and(|ids| !ids.iter().any(|id| others.asked.contains(id)));
            let over = arrived || *deadline <= now;
            if over {
                out.push_back(Output::Watched { prefix: prefix.clone(), found: owners.is_some() });
            }
            !over
        });

        let mut join_deadline = None;
        if let Join::Syncing(deadline) = self.join {
            if others.asked.is_empty() || deadline <= now {
                self.join = Join::Done;
                out.push_back(Output::Ready);
            } else {
                join_deadline = Some(deadline);
            }
        }
        if timed {
            let subscribers = self.subscribers.values().map(|subscriber| subscriber.deadline);
            let publishers = self.publishers.values().map(|publisher| publisher.deadline);
            self.earliest = subscribers.chain(publishers).chain(join_deadline).min();
        }
    }
}

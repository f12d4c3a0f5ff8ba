//! A record of which faults there were, and of the nodes that they really affected.

use std::time::Duration;

use foldhash::HashMap;

use crate::Network;

/// How long the links and the member lists may take to recover once a fault is over. A link is given
/// up after 14 s of silence, the next dial waits up to 10 s, and a handshake takes up to 5 s. See
/// "Subscribing" in docs/guarantees.md.
pub(crate) const RECOVERY: Duration = Duration::from_secs(30);

/// All times are those of the latest such event.
pub(crate) struct Faults {
    /// When messages were last being lost at random.
    lossy: Option<Duration>,
    /// The sides of the latest partition, and when it last held.
    partition: Option<(Vec<u32>, Duration)>,
    /// When each node crashed or left.
    stopped: Vec<Option<Duration>>,
    /// When a node stopped or was slow, or a partition held. Each of those breaks links.
    broken: Option<Duration>,
    /// When a fault lost or delayed a message between two nodes, by their indexes in rising order.
    pairs: HashMap<(usize, usize), Duration>,
    /// The same for any message that a node sent or was sent.
    nodes: Vec<Option<Duration>>,
}

/// Whether `at` lies at most `span` before `now`.
pub(crate) fn is_within(at: Option<Duration>, span: Duration, now: Duration) -> bool {
    at.is_some_and(|at| now <= at + span)
}

impl Faults {
    pub(super) fn new(nodes: usize) -> Self {
        let (lossy, partition, broken, pairs) = Default::default();
        let never = vec![None; nodes];
        Self { lossy, partition, stopped: never.clone(), broken, pairs, nodes: never }
    }

    /// Notes the faults that a scenario has turned on at `now`.
    pub(super) fn observe(&mut self, now: Duration, loss: f64, network: &Network) {
        if loss > 0.0 || network.loss > 0.0 {
            self.lossy = Some(now);
        }
        if network.slow.is_some() {
            self.broken = Some(now);
        }
        if !network.sides().is_empty() {
            match &mut self.partition {
                Some((sides, at)) if sides == network.sides() => *at = now,
                other => *other = Some((network.sides().to_vec(), now)),
            }
            self.broken = Some(now);
        }
    }

    pub(super) fn note_stop(&mut self, now: Duration, node: usize) {
        (self.stopped[node], self.broken) = (Some(now), Some(now));
    }

    /// Notes that a fault lost a message between `a` and `b` at `until`, or delays one until then.
    pub(super) fn note_hit(&mut self, until: Duration, a: usize, b: usize) {
        let pair = self.pairs.entry((a.min(b), a.max(b))).or_default();
        *pair = until.max(*pair);
        for node in [a, b] {
            self.nodes[node] = self.nodes[node].max(Some(until));
        }
    }

    /// Notes a message that found no way from `a` to `b`. That is put down to a fault only while the
    /// links may still be recovering from one.
    pub(super) fn note_dead_end(&mut self, now: Duration, a: usize, b: usize) {
        if is_within(self.broken, RECOVERY, now) {
            self.note_hit(now, a, b);
        }
    }

    /// Whether there is no fault, and the realm has had time to recover from the last.
    pub(crate) fn is_calm(&self, now: Duration) -> bool {
        !is_within(self.lossy.max(self.broken), RECOVERY, now)
    }

    /// When a fault last lost or delayed a message between the two.
    pub(crate) fn hit_between(&self, a: usize, b: usize) -> Option<Duration> {
        self.pairs.get(&(a.min(b), a.max(b))).copied()
    }

    /// When a fault last lost or delayed a message to or from the node.
    pub(crate) fn hit(&self, node: usize) -> Option<Duration> {
        self.nodes[node]
    }

    /// When the two were last on different sides of a partition.
    pub(crate) fn cut_between(&self, a: usize, b: usize) -> Option<Duration> {
        let (sides, at) = self.partition.as_ref()?;
        let side = |node: usize| sides.get(node).copied().unwrap_or(0);
        (side(a) != side(b)).then_some(*at)
    }

    /// When the node last crashed or left.
    pub(crate) fn stopped(&self, node: usize) -> Option<Duration> {
        self.stopped[node]
    }
}

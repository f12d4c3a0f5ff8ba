//! How other nodes' clocks differ from this node's. It does no I/O and reads no clock.

use std::time::Duration;

use mesh_log::Source;
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

/// Clocks that differ by no more microseconds than this agree.
pub const TOLERANCE: i64 = 2_000_000;
/// The most nodes, and apart from them the most logs of other realms, whose offsets are kept.
const MAX_KEPT: usize = 65_536;

/// How far another clock is ahead of this node's, in microseconds. It is measured over a round trip,
/// so only bounds are known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockOffset {
    least: i64,
    most: i64,
}

impl ClockOffset {
    /// The other clock read `theirs` at some moment between `sent` and `received`.
    pub fn measured(sent: u64, theirs: u64, received: u64) -> Self {
        let from = |ours: u64| theirs.wrapping_sub(ours).cast_signed();
        Self { least: from(sent.max(received)), most: from(sent.min(received)) }
    }

    /// Chains two offsets: the result is that of a third clock, which is `other` ahead of the one that
    /// `self` describes.
    pub fn plus(self, other: Self) -> Self {
        Self {
            least: self.least.saturating_add(other.least),
            most: self.most.saturating_add(other.most),
        }
    }

    /// The value within the bounds that is nearest to zero.
    pub fn certain(self) -> i64 {
        self.least.max(self.most.min(0))
    }

    /// Whether `offset` is within the bounds, give or take [`TOLERANCE`].
    pub fn is_near(self, offset: i64) -> bool {
        self.least.saturating_sub(TOLERANCE) <= offset
            && offset <= self.most.saturating_add(TOLERANCE)
    }

    /// The latest that the other clock can read when this node's reads `time`.
    pub fn latest(self, time: u64) -> u64 {
        time.saturating_add_signed(self.most)
    }

    fn earliest(self, time: u64) -> u64 {
        time.saturating_add_signed(self.least)
    }

    /// Narrows `self` with an `earlier` measurement, unless a clock has changed since.
    fn refine(self, earlier: Self) -> Self {
        let both = Self { least: self.least.max(earlier.least), most: self.most.min(earlier.most) };
        if both.least <= both.most { both } else { self }
    }
}

#[derive(Debug, Clone, Copy)]
struct Measurement {
    /// `None` for a node of a release that does not tell its time.
    offset: Option<ClockOffset>,
    /// Whether it was measured in the node's present run. An older one is still needed for the logs that
    /// the node left.
    current: bool,
    /// Whether the node's clock counts towards the consensus.
    votes: bool,
}

#[derive(Debug, Default)]
struct State {
    nodes: HashMap<NodeId, Measurement>,
    /// The offsets of the clocks that stamp the logs which gateways bring in.
    derived: HashMap<Source, ClockOffset>,
    consensus: Option<ClockOffset>,
}

impl State {
    fn find_consensus(&mut self) {
        let voters = self.nodes.values().filter(|node| node.current && node.votes);
        let mut offsets: Vec<_> = voters.filter_map(|node| node.offset).collect();
        offsets.sort_unstable_by_key(|offset| offset.certain());
        // If there are two medians, this node's own clock breaks the tie in favour of the nearer.
        let middle = [offsets.len().saturating_sub(1) / 2, offsets.len() / 2];
        let middle = middle.into_iter().filter_map(|at| offsets.get(at).copied());
        self.consensus = middle.min_by_key(|offset| offset.certain().unsigned_abs());
    }

    /// How far this node is ahead of most others at most, or 0 if it is not clearly ahead.
    fn lead(&self) -> i64 {
        self.consensus.filter(|it| it.most < -TOLERANCE).map_or(0, |it| it.least.saturating_neg())
    }

    /// Returns `moment`, unless that is still to come by this node's clock, which reads `now`. It was then read
    /// from a clock that is ahead, and is moved back by the consensus, or else by the least offset of a voter that
    /// puts it in the past.
    fn own_time(&self, moment: u64, now: u64) -> u64 {
        let is_past = |time: &u64| *time <= now.saturating_add_signed(TOLERANCE);
        if is_past(&moment) {
            return moment;
        }
        let moved =
            |offset: ClockOffset| moment.saturating_add_signed(offset.most.saturating_neg());
        let voters = self.nodes.values().filter(|node| node.votes).filter_map(|node| node.offset);
        let by_voters = || voters.map(moved).filter(is_past).max();
        self.consensus.map(moved).filter(is_past).or_else(by_voters).unwrap_or(moment)
    }

    fn of(&self, source: &Source) -> Option<ClockOffset> {
        match source.origin.is_derived() {
            true => self.derived.get(source).copied(),
            false => self.nodes.get(&source.origin)?.offset,
        }
    }
}

/// How far the other nodes' clocks are from this node's, and the time that most of them agree on.
#[derive(Debug, Default)]
pub struct Skews(RwLock<State>);

impl Skews {
    /// Stores a measurement of the clock of `node`, or `None` if the node does not tell its time. The node
    /// counts towards the [consensus](Self::consensus) if it `votes`.
    pub fn record(&self, node: NodeId, offset: Option<ClockOffset>, votes: bool) {
        let state = &mut *self.0.write();
        if state.nodes.len() >= MAX_KEPT {
            state.nodes.retain(|_, node| node.current);
        }
        let earlier = state.nodes.get(&node).filter(|it| it.current).and_then(|it| it.offset);
        let offset = offset.map(|offset| earlier.map_or(offset, |earlier| offset.refine(earlier)));
        state.nodes.insert(node, Measurement { offset, current: true, votes });
        if earlier.is_none() || earlier != offset {
            state.find_consensus();
        }
    }

    /// Stores the offsets that `gateway` has measured, against its own clock, for the logs that it brings
    /// in.
    pub fn record_derived(&self, gateway: &NodeId, offsets: &[(Source, ClockOffset)]) {
        let state = &mut *self.0.write();
        let Some(base) = state.nodes.get(gateway).and_then(|node| node.offset) else { return };
        if state.derived.len() >= MAX_KEPT {
            state.derived.clear();
        }
        state.derived.extend(offsets.iter().map(|(source, offset)| (*source, base.plus(*offset))));
    }

    /// Marks the measurement of `node` as outdated, because it has gone or restarted.
    pub fn expire(&self, node: &NodeId) {
        let state = &mut *self.0.write();
        if state.nodes.get_mut(node).is_some_and(|node| std::mem::take(&mut node.current)) {
            state.find_consensus();
        }
    }

    /// Corrects all offsets after this node's own clock has stepped ahead by `step`.
    pub(super) fn shift(&self, step: i64) {
        if step == 0 {
            return;
        }
        let (state, back) = (&mut *self.0.write(), step.saturating_neg());
        let nodes = state.nodes.values_mut().filter_map(|node| node.offset.as_mut());
        for offset in nodes.chain(state.derived.values_mut()) {
            *offset = offset.plus(ClockOffset { least: back, most: back });
        }
        state.find_consensus();
    }

    /// Whether `node` has answered since it last started.
    pub fn is_measured(&self, node: &NodeId) -> bool {
        self.0.read().nodes.get(node).is_some_and(|node| node.current)
    }

    /// Whether the clock of `node` may differ from the [common time](Self::common_time).
    pub fn may_differ(&self, node: &NodeId) -> bool {
        let state = self.0.read();
        let known = state.nodes.get(node).filter(|node| node.current);
        state.lead() > 0
            || known.is_none_or(|node| {
                node.offset.is_some_and(|offset| offset.certain().abs() > TOLERANCE / 2)
            })
    }

    /// The offset of the clock that stamps `source`, if it is known.
    pub fn of(&self, source: &Source) -> Option<ClockOffset> {
        self.0.read().of(source)
    }

    /// The median of the other nodes' offsets.
    pub fn consensus(&self) -> Option<ClockOffset> {
        self.0.read().consensus
    }

    /// This node's time `now`, or that of most others if this node is ahead of them. A cursor names
    /// its start in this time, so that it means the same at other nodes.
    pub fn common_time(&self, now: u64) -> u64 {
        now.saturating_add_signed(-self.0.read().lead())
    }

    /// What the clock that stamps `source` read at `since`, a moment in the common time that is at
    /// least `age` before `now`. If in doubt it gives an earlier time, so that no event is passed over.
    pub fn translate(&self, source: &Source, since: u64, age: Duration, now: u64) -> u64 {
        let state = self.0.read();
        let (offset, lead) = (state.of(source).unwrap_or_default(), state.lead());
        // Subscribing sets the realm's own clocks past `since`, which makes up for small differences.
        let slack = if source.origin.is_derived() { 0 } else { TOLERANCE.unsigned_abs() };
        let bounds = [
            state.own_time(since.saturating_add_signed(lead), now),
            now.saturating_sub(age.as_micros() as u64),
        ];
        let clearly_earlier = |time: &u64| offset.latest(*time).saturating_add(slack) < since;
        bounds
            .into_iter()
            .filter(clearly_earlier)
            .map(|time| offset.earliest(time))
            .fold(since, u64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1 << 50;
    const HOUR: i64 = 3_600_000_000;

    fn source(n: u8) -> Source {
        Source {
            origin: NodeId::new(&"r".parse().unwrap(), &format!("n{n}").parse().unwrap()),
            epoch: 1,
        }
    }

    /// Each node is so many hours ahead, measured over a round trip of 10 microseconds.
    fn skews(hours: &[i64]) -> Skews {
        let skews = Skews::default();
        for (n, hours) in (0..).zip(hours) {
            let theirs = (NOW + 5).wrapping_add_signed(hours * HOUR);
            skews.record(
                source(n).origin,
                Some(ClockOffset::measured(NOW, theirs, NOW + 10)),
                true,
            );
        }
        skews
    }

    #[test]
    fn one_wrong_clock_among_three_is_outvoted() {
        let consensus = |hours: &[i64]| skews(hours).consensus().unwrap().certain() / (HOUR - 5);
        assert_eq!([&[0, 1][..], &[-1, 0], &[-1, -1], &[2]].map(consensus), [0, 0, -1, 2]);
    }

    #[test]
    fn a_start_is_moved_back_only_for_a_clock_that_is_behind() {
        let skews = skews(&[0, -1, 1]);
        let starts =
            [0, 1, 2, 9].map(|n| skews.translate(&source(n), NOW, Duration::ZERO, NOW + 50));
        assert_eq!(starts, [NOW, NOW.wrapping_add_signed(-HOUR - 5), NOW, NOW]);
    }

    #[test]
    fn a_start_from_another_node_is_moved_back_at_a_node_that_is_behind() {
        let (since, later) = (NOW + HOUR.unsigned_abs(), NOW + 60_000_000);
        let start = |n| skews(&[1, 2]).translate(&source(n), since, Duration::ZERO, later);
        assert_eq!([0, 9].map(start), [since, NOW - 5]);
    }

    #[test]
    fn a_start_that_was_taken_alone_with_a_wrong_clock_is_corrected_once_others_are_met() {
        let (skews, age) = (skews(&[-1, -1]), Duration::from_micros(700));
        let right = NOW.wrapping_add_signed(-HOUR - 5);
        assert_eq!(skews.translate(&source(0), NOW, age, NOW + 700), right);
        assert_eq!(skews.common_time(NOW), right);
        assert_eq!(skews.translate(&source(0), right, age, NOW + 700), right);
    }
}

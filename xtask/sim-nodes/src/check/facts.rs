//! What follows from a history: which faults mattered when, and what they can have destroyed.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::Duration;

use super::excuse::Excuse;
use crate::history::{
    Delivery, Expect, Fault, FaultKind, History, HostId, HostInfo, Moment, Publish, RECOVERY,
    Reader, Reading, Role, Time,
};

/// How long a healthy origin may take to tell others how far its log goes.
const SUMMARY_DELAY: Duration = Duration::from_secs(3);

/// How long a node may take from a restart until it knows the realm, and a gateway until it carries events.
pub(super) const START: Duration = Duration::from_secs(10);
/// The same at the beginning of a run, when no earlier run of theirs is in the way.
const FIRST_NODE_START: Duration = Duration::from_secs(2);
const FIRST_GATEWAY_START: Duration = Duration::from_secs(5);

pub(super) struct Facts<'a> {
    history: &'a History,
    /// The events that a replay in their own realm returned at the end.
    pub(super) readable: BTreeSet<usize>,
}

impl Deref for Facts<'_> {
    type Target = History;

    fn deref(&self) -> &History {
        self.history
    }
}

impl<'a> Facts<'a> {
    pub(super) fn new(history: &'a History) -> Self {
        let mut readable = BTreeSet::new();
        for reader in history.readers.iter().filter(|reader| reader.reading == Reading::Replay) {
            let realm = history.hosts[reader.host].realm;
            let is_at_home =
                |number: &usize| history.publishes.get(*number).is_some_and(|it| it.realm == realm);
            readable
                .extend(reader.events().filter_map(|(.., event)| event.number).filter(is_at_home));
        }
        Self { history, readable }
    }

    pub(super) fn events(&self) -> impl Iterator<Item = (usize, &'a Publish)> + use<'a> {
        self.history.publishes.iter().enumerate()
    }

    /// The event that was delivered, with its number, unless it is none that was published.
    pub(super) fn published(&self, delivery: &Delivery) -> Option<(usize, &'a Publish)> {
        delivery.number.and_then(|number| Some((number, self.history.publishes.get(number)?)))
    }

    pub(super) fn describe_event(&self, number: usize) -> String {
        let event = &self.publishes[number];
        let id = event
            .acknowledged()
            .map_or("no id".into(), |(_, receipt)| receipt.id.sequence.to_string());
        let origin = self.origin(event).map_or("an unknown node", |origin| self.name(origin));
        format!("event {number} ({} through {origin} at {:.3?}, {id})", event.topic, event.began)
    }

    pub(super) fn describe_reader(&self, reader: &Reader) -> String {
        let number =
            self.readers.iter().position(|other| std::ptr::eq(other, reader)).unwrap_or_default();
        format!(
            "reader {number} ({:?} of {} at {})",
            reader.reading,
            reader.view.pattern,
            self.name(reader.host)
        )
    }

    /// The node that an event was published through, if that is known.
    pub(super) fn origin(&self, event: &Publish) -> Option<HostId> {
        match self.hosts[event.host].role {
            Role::Client => self.host_of(event.acknowledged()?.1.id.origin),
            _ => Some(event.host),
        }
    }

    pub(super) fn is_gone(&self, host: HostId) -> bool {
        self.had(|fault| fault.kind == FaultKind::LostForGood && fault.host == Some(host))
    }

    pub(super) fn had_flipped_bit(&self, host: HostId) -> bool {
        self.had(|fault| fault.kind == FaultKind::FlippedBit && fault.host == Some(host))
    }

    /// Why an event at QoS 0 may be lost or doubled on its way into another realm, with no gap: a gateway
    /// stopped or was starting, or a fault made the two gateways of one route disagree on their shares.
    pub(super) fn live_through_gateway(&self, event: &Publish) -> Option<Excuse> {
        let is_gateway = |host: HostId| self.hosts[host].role == Role::Gateway;
        let in_realm = (0..self.hosts.len())
            .filter(|host| is_gateway(*host) && self.hosts[*host].realm == event.realm);
        let is_shared = in_realm.count() > 1;
        // An event can wait for a long time at its origin or at a gateway while a fault lasts.
        let end = if self.disturbed(event.began, event.began, |_| true) {
            self.next_repair(event.began)
        } else {
            event.began + START
        };
        let stopped = self.had(|fault| {
            fault.kind.ends_process()
                && fault.host.is_some_and(is_gateway)
                && fault.overlaps(event.began, end)
        });
        let is_unsteady = stopped
            || self.starting(Role::Gateway, event.began) > 0
            || is_shared && self.disturbed(event.began, end, |_| true);
        is_unsteady.then_some(Excuse::LiveThroughGateway)
    }

    /// Whether faults of the network, or frozen hosts, can have kept nodes apart from `from` to `until`.
    pub(super) fn stayed_apart(&self, from: Time, until: Time) -> bool {
        self.next_repair(from) > until
            && self.disturbed(from, from + START, |fault| fault.kind.separates())
    }

    fn next_repair(&self, time: Time) -> Time {
        self.repairs.iter().copied().find(|repair| *repair >= time).unwrap_or(Time::MAX)
    }

    /// How many hosts of `role` have started shortly before `time`.
    pub(super) fn starting(&self, role: Role, time: Time) -> usize {
        let is_starting = |(host, info): &(HostId, &HostInfo)| {
            let restarted = |fault: &Fault| {
                fault.host == Some(*host)
                    && fault.kind.ends_process()
                    && fault.until <= time
                    && time < fault.until + START
            };
            let first = if role == Role::Gateway { FIRST_GATEWAY_START } else { FIRST_NODE_START };
            let is_held_up = time < START && self.had(|fault| fault.from < first);
            info.role == role && (time < first || is_held_up || self.had(restarted))
        };
        self.hosts.iter().enumerate().filter(is_starting).count()
    }

    pub(super) fn had(&self, matches: impl Fn(&Fault) -> bool) -> bool {
        self.faults.iter().any(matches)
    }

    /// Whether a fault that `matches` was under way in `from..=until`, or had ended too recently for the
    /// realm to have recovered.
    pub(super) fn disturbed(
        &self,
        from: Time,
        until: Time,
        matches: impl Fn(&Fault) -> bool,
    ) -> bool {
        self.had(|fault| matches(fault) && fault.overlaps(from.saturating_sub(RECOVERY), until))
    }

    /// Whether `fault` can keep a node from serving or reaching others.
    pub(super) fn hinders_nodes(&self, fault: &Fault) -> bool {
        fault.kind != FaultKind::ClockJump
            && fault.host.is_none_or(|host| self.hosts[host].role != Role::Client)
    }

    /// Whether `fault` can have destroyed the events that its host wrote between `from` and `until`. A flipped bit
    /// can also take later writes to its file with it.
    pub(super) fn destroys(fault: &Fault, from: Time, until: Time) -> bool {
        match fault.kind {
            FaultKind::FlippedBit => !fault.is_in_queues,
            kind => {
                kind.destroys_data()
                    && fault.from >= from
                    && fault.backup_from.is_none_or(|backup| backup <= until)
            }
        }
    }

    /// Whether `host` can have lost what it wrote between `from` and `until`.
    pub(super) fn lost_writes(&self, host: HostId, from: Time, until: Time) -> bool {
        self.had(|fault| fault.host == Some(host) && Self::destroys(fault, from, until))
    }

    /// Whether the queues of `host` can have lost, by the time `by`, what they wrote between `from` and `until`.
    pub(super) fn lost_queue_writes(
        &self,
        host: HostId,
        from: Time,
        until: Time,
        by: Time,
    ) -> bool {
        self.had(|fault| {
            let destroys = match fault.kind {
                FaultKind::FlippedBit => fault.is_in_queues,
                _ => Self::destroys(fault, from, until),
            };
            fault.host == Some(host) && fault.from <= by && destroys
        })
    }

    /// Whether `fault` can have destroyed a copy of the event `number`.
    fn struck_copy(&self, fault: &Fault, number: usize) -> bool {
        let event = &self.publishes[number];
        let mut replaced = self
            .disks
            .iter()
            .filter(|disk| (Some(disk.host), disk.taken) == (fault.host, fault.from));
        // Retention and compaction can have removed a copy before.
        let is_removable = event.expect == Expect::Evictable || event.key.is_some();
        Self::destroys(fault, event.began, Time::MAX)
            && (fault.kind == FaultKind::FlippedBit
                || is_removable
                || replaced.any(|disk| disk.marks.contains_key(&number)))
    }

    /// Whether faults struck as many disks as an acknowledged event had copies, with no time between
    /// them to restore the copies.
    pub(super) fn may_be_lost(&self, number: usize) -> bool {
        let event = &self.publishes[number];
        let (Some((acknowledged, _)), Some(origin)) = (event.acknowledged(), self.origin(event))
        else {
            return true;
        };
        if event.replicas == 1 {
            return self.lost_writes(origin, event.began, acknowledged);
        }
        let starts = [Time::ZERO].into_iter().chain(self.repairs.iter().copied());
        starts.zip(&self.repairs).any(|(start, end)| {
            // Nobody reads a copy just to check it, so a flipped bit can outlast a period of repair.
            let counts = |fault: &&Fault| {
                fault.from <= *end
                    && (fault.from >= start || fault.kind == FaultKind::FlippedBit)
                    && self.struck_copy(fault, number)
            };
            let struck: BTreeSet<_> =
                self.faults.iter().filter(counts).map(|fault| fault.host).collect();
            *end >= event.began && struck.len() >= event.replicas.into()
        })
    }

    /// A disk of the event's realm that still has it, and has had no bit flipped.
    pub(super) fn intact_copy(&self, number: usize) -> Option<String> {
        self.disks.iter().find_map(|disk| {
            let info = &self.hosts[disk.host];
            // A tenant's node is not believed about the logs of others.
            let is_sound = disk.moment == Moment::End
                && (info.tenant.is_none()
                    || self.origin(&self.publishes[number]) == Some(disk.host))
                && (info.role, info.realm) == (Role::Node, self.publishes[number].realm)
                && !self.had_flipped_bit(disk.host);
            Some(format!("{} on {}", disk.marks.get(&number).filter(|_| is_sound)?, info.name))
        })
    }

    /// Whether other nodes must have known of an event before anything could destroy it: it was followed
    /// by a few undisturbed seconds, and some node of its realm kept its disk.
    pub(super) fn was_known(&self, event: &Publish) -> bool {
        let Some((acknowledged, _)) = event.acknowledged() else { return false };
        let destroying = self
            .faults
            .iter()
            .filter(|fault| fault.kind.destroys_data() && fault.from >= event.began)
            .filter(|fault| event.replicas > 1 || fault.host == self.origin(event));
        let deadline = destroying.map(|fault| fault.from).min().unwrap_or(Time::MAX);
        let recoveries = self
            .faults
            .iter()
            .map(|fault| fault.until.saturating_add(RECOVERY + Duration::from_millis(1)));
        let mut starts = recoveries.filter(|start| *start > acknowledged).chain([acknowledged]);
        let kept_its_disk = |(host, info): (HostId, &HostInfo)| {
            (info.role, info.realm, info.tenant) == (Role::Node, event.realm, None)
                && !self.lost_writes(host, Time::ZERO, Time::MAX)
        };
        self.hosts.iter().enumerate().any(kept_its_disk)
            && starts.any(|start| {
                let end = start.saturating_add(SUMMARY_DELAY);
                let is_at_node = |fault: &Fault| {
                    fault.host.is_none_or(|host| self.hosts[host].role != Role::Client)
                };
                end < deadline && !self.disturbed(start, end, is_at_node)
            })
    }
}

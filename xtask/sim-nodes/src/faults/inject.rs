//! Causes each kind of fault, and undoes it when its time is up.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_sim_disk::{Contents, Disk};
use mesh_sim_os::{Conditions, DiskSpeed, Machine, now};
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use crate::cluster::{Cluster, pick, span};
use crate::history::{Fault, FaultKind, HostId, Moment, Pace, RECOVERY, Recorder, Role, Time};

/// How long a clean shutdown may take, even while other faults are under way.
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(90);

/// A fault that has yet to be undone.
struct Active {
    /// Its position in the history.
    index: usize,
    due: Time,
    /// The pairs of a sender and a receiver that it keeps apart.
    cuts: Vec<(Machine, Machine)>,
}

pub(super) struct Injector<'a> {
    cluster: &'a mut Cluster,
    /// The network's conditions when nothing is wrong, and now.
    normal: Conditions,
    conditions: Conditions,
    /// By how many seconds each host's clock is wrong when it has not jumped.
    skews: Vec<f64>,
    active: Vec<Active>,
    backups: BTreeMap<HostId, Vec<(Time, Contents)>>,
}

impl<'a> Injector<'a> {
    pub(super) fn new(cluster: &'a mut Cluster, normal: Conditions, skews: Vec<f64>) -> Self {
        Self {
            cluster,
            normal,
            conditions: normal,
            skews,
            active: Vec::new(),
            backups: BTreeMap::new(),
        }
    }

    fn recorder(&self) -> &Recorder {
        &self.cluster.recorder
    }

    pub(super) fn set_pace(&self, pace: Pace) {
        self.recorder().lock().pace = pace;
    }

    /// Lets `span` pass, and undoes the faults that fall due.
    pub(super) fn wait(&mut self, span: Duration) {
        let end = now() + span;
        while let Some(next) = (0..self.active.len()).min_by_key(|at| self.active[*at].due)
            && self.active[next].due <= end
        {
            self.cluster.wait(self.active[next].due.saturating_sub(now()));
            let active = self.active.remove(next);
            self.undo(active);
        }
        self.cluster.wait(end.saturating_sub(now()));
    }

    /// Waits until every fault has been undone, and then until all copies must have been restored.
    pub(super) fn repair(&mut self) {
        while let Some(last) = self.active.iter().map(|active| active.due).max() {
            self.wait(last.saturating_sub(now()));
        }
        let patience = self.recorder().lock().patience;
        self.wait(patience + RECOVERY);
        tracing::info!("all copies must be restored by now");
        self.recorder().lock().repairs.push(now());
    }

    /// Takes a snapshot of some nodes' disks while they run.
    pub(super) fn make_backups(&mut self) {
        for host in self.cluster.hosts.iter().filter(|_| random_bool(0.4)) {
            let backup = host.machine.disk().state().contents.backup();
            self.backups.entry(host.id).or_default().push((now(), backup));
        }
    }

    fn is_under_way(&self, kind: FaultKind) -> bool {
        let history = self.recorder().lock();
        self.active.iter().any(|active| history.faults[active.index].kind == kind)
    }

    /// Whether a fault of `kind` can strike `host` now.
    fn can_strike(&self, kind: FaultKind, host: HostId) -> bool {
        let history = self.recorder().lock();
        let active = || self.active.iter().map(|active| &history.faults[active.index]);
        let controls_process = |kind: FaultKind| kind.ends_process() || kind == FaultKind::Pause;
        let clashes = |other: &Fault| {
            other.host == Some(host)
                && (other.kind == kind || controls_process(other.kind) && controls_process(kind))
        };
        let is_gone = |fault: &&Fault| fault.kind == FaultKind::LostForGood;
        let gone = history.faults.iter().find(is_gone);
        let info = &history.hosts[host];
        let peers = history.hosts.iter().filter(|other| {
            (other.role, other.realm, other.tenant) == (info.role, info.realm, None)
        });
        !active().any(clashes)
            && gone.is_none_or(|fault| fault.host != Some(host))
            && match kind {
                FaultKind::Pause | FaultKind::Kill | FaultKind::PowerCut | FaultKind::ClockJump => {
                    true
                }
                _ if info.role == Role::Client => false,
                FaultKind::RestoredBackup => self.backups.contains_key(&host),
                // Enough must remain for three copies of an event, or for one gateway.
                FaultKind::LostForGood => {
                    gone.is_none() && peers.count() > if info.role == Role::Gateway { 1 } else { 3 }
                }
                _ => true,
            }
    }

    /// Causes a fault of `kind`, if it can strike anything now.
    pub(super) fn inject(&mut self, kind: FaultKind) {
        use FaultKind::*;
        let host = match kind {
            // The end of one would also undo the other.
            Loss | Delay if self.is_under_way(kind) => return,
            Loss | Delay | Partition | OneWayPartition => None,
            _ => {
                let hosts: Vec<_> = (0..self.cluster.hosts.len())
                    .filter(|host| self.can_strike(kind, *host))
                    .collect();
                let Some(host) = hosts.choose(&mut rand::rng()) else { return };
                Some(*host)
            }
        };
        let length = match kind {
            FlippedBit | LostForGood => Duration::ZERO,
            Loss | Delay | SlowDisk => span(0.5, 15.0),
            ClockJump => span(0.1, 120.0),
            _ => span(0.1, 60.0),
        };
        self.inject_at(kind, host, length);
    }

    /// Causes a fault of `kind` at `host`, or in the network, and has it last for `length`.
    pub(super) fn inject_at(&mut self, kind: FaultKind, host: Option<HostId>, length: Duration) {
        let name =
            host.map_or("the network".into(), |host| self.recorder().lock().name(host).to_owned());
        tracing::info!("{kind:?} strikes {name}, for {length:.1?}");
        let mut fault = Fault {
            kind,
            host,
            from: now(),
            until: Time::MAX,
            backup_from: None,
            is_in_queues: false,
        };
        let cuts = match host {
            None => self.disturb_network(kind),
            Some(host) => {
                self.strike(&mut fault, host);
                Vec::new()
            }
        };
        let mut history = self.cluster.recorder.lock();
        self.active.push(Active { index: history.faults.len(), due: now() + length, cuts });
        history.faults.push(fault);
        drop(history);
        self.apply_network();
    }

    fn disturb_network(&mut self, kind: FaultKind) -> Vec<(Machine, Machine)> {
        let machines: Vec<_> = self.cluster.hosts.iter().map(|host| host.machine).collect();
        match kind {
            FaultKind::Loss => {
                (self.conditions.loss, self.conditions.duplication) =
                    (pick(&[0.02, 0.1, 0.3]), 0.05);
                return Vec::new();
            }
            FaultKind::Delay => {
                (self.conditions.latency, self.conditions.jitter) =
                    (span(0.02, 0.8), span(0.005, 0.3));
                return Vec::new();
            }
            _ => {}
        }
        // One machine is cut off, or the machines are split in two, or a few pairs cannot talk.
        let (one, shape) = (pick(&machines), random_range(0..3));
        let side: Vec<_> =
            machines.iter().filter(|it| **it == one || shape == 1 && random_bool(0.4)).collect();
        let rest: Vec<_> = machines
            .iter()
            .filter(|it| !side.contains(it) && (shape < 2 || random_bool(0.4)))
            .collect();
        let pairs = side.iter().flat_map(|from| rest.iter().map(|to| (**from, **to)));
        let (outwards, is_mutual) = (random_bool(0.5), kind == FaultKind::Partition);
        let directed = pairs.flat_map(|(a, b)| [((a, b), outwards), ((b, a), !outwards)]);
        let cuts: Vec<_> =
            directed.filter_map(|(pair, is_cut)| (is_cut || is_mutual).then_some(pair)).collect();
        let shown: Vec<_> =
            cuts.iter().map(|(from, to)| format!("{}>{}", from.name(), to.name())).collect();
        tracing::info!("cut: {}", shown.join(" "));
        cuts
    }

    fn apply_network(&self) {
        mesh_sim_os::set_conditions(self.conditions);
        mesh_sim_os::heal();
        let cuts = self.active.iter().flat_map(|active| &active.cuts);
        cuts.for_each(|(from, to)| mesh_sim_os::block(*from, *to));
    }

    fn strike(&mut self, fault: &mut Fault, host: HostId) {
        use FaultKind::*;
        let machine = self.cluster.hosts[host].machine;
        self.cluster.hosts[host].is_enabled &= !fault.kind.ends_process();
        match fault.kind {
            Pause => machine.pause(),
            Restart => self.cluster.hosts[host].stop(),
            Kill => machine.kill(),
            PowerCut => {
                // Most moments are between writes, so the cut first waits for the disk to be busy.
                machine.cut_power_at_change(Some(random_range(0..12)));
                let deadline = now() + Duration::from_secs(1);
                while machine.is_running() && now() < deadline {
                    mesh_sim_os::sleep(Duration::from_millis(20));
                }
                machine.cut_power();
            }
            FullDisk => {
                let disk = machine.disk();
                let mut disk = disk.state();
                disk.capacity = Some(disk.contents.used() + random_range(0..2_000));
            }
            SlowDisk => machine
                .set_disk_speed(DiskSpeed { sync: span(0.05, 3.0), access: span(0.005, 0.3) }),
            FailingSyncs => machine.disk().state().failing_syncs = true,
            FlippedBit => {
                fault.is_in_queues =
                    flip_bit(&machine.disk()).is_some_and(|path| path.contains("/queues/"));
            }
            LostDisk | RestoredBackup | LostForGood => {
                machine.cut_power();
                self.cluster.record_disk(host, Moment::Replaced);
                let backups = self.backups.get(&host).filter(|_| fault.kind == RestoredBackup);
                let backup = backups.and_then(|backups| backups.choose(&mut rand::rng()));
                fault.backup_from = backup.map(|(time, _)| *time);
                backup.inspect(|(time, _)| tracing::info!("the backup is from {time:.3?}"));
                machine.replace_disk(Disk::with(
                    backup.map(|(_, contents)| contents.clone()).unwrap_or_default(),
                ));
            }
            ClockJump => {
                let seconds = pick(&[2.0, 30.0, 660.0, 7_200.0, 86_400.0]) * pick(&[1.0, -1.0]);
                tracing::info!("the clock jumps by {seconds} s");
                machine.set_clock_error(self.skews[host] + seconds);
            }
            Loss | Delay | Partition | OneWayPartition => unreachable!("these strike no host"),
        }
    }

    fn undo(&mut self, active: Active) {
        use FaultKind::*;
        let fault = self.recorder().lock().faults[active.index].clone();
        let machine = fault.host.map(|host| self.cluster.hosts[host].machine);
        match (fault.kind, machine) {
            (Restart, Some(machine)) if machine.is_running() => {
                if now() < fault.from + SHUTDOWN_LIMIT {
                    return self
                        .active
                        .push(Active { due: now() + Duration::from_millis(100), ..active });
                }
                self.recorder()
                    .problem("a node shuts down", format!("{} does not", machine.name()));
                machine.kill();
            }
            (Loss, _) => (self.conditions.loss, self.conditions.duplication) = (0.0, 0.0),
            (Delay, _) => {
                (self.conditions.latency, self.conditions.jitter) =
                    (self.normal.latency, self.normal.jitter);
            }
            (Pause, Some(machine)) => machine.resume(),
            (FullDisk, Some(machine)) => machine.disk().state().capacity = None,
            (SlowDisk, Some(machine)) => machine.set_disk_speed(DiskSpeed::default()),
            (FailingSyncs, Some(machine)) => machine.disk().state().failing_syncs = false,
            (ClockJump, Some(machine)) => {
                machine.set_clock_error(fault.host.map_or(0.0, |host| self.skews[host]));
            }
            _ => {}
        }
        if let Some(host) =
            fault.host.filter(|_| fault.kind.ends_process() && fault.kind != LostForGood)
        {
            self.cluster.hosts[host].is_enabled = true;
        }
        tracing::info!(
            "{:?} of {} is over",
            fault.kind,
            machine.map_or("the network".into(), Machine::name)
        );
        self.recorder().lock().faults[active.index].until = now();
        self.apply_network();
    }
}

/// Flips a bit in one of a node's binary files. Text files are left alone, since a node that finds one
/// damaged asks its operator to mend it. Returns the file's path.
fn flip_bit(disk: &Disk) -> Option<String> {
    let mut disk = disk.state();
    // A segment ends in zeros that nothing has been written to yet.
    let used = |bytes: &[u8]| bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let files = disk.contents.files().filter(|(path, _)| !path.contains(".json"));
    let files: Vec<_> = files.map(|(path, bytes)| (path.to_owned(), used(bytes))).collect();
    let (path, len) = files.choose_weighted(&mut rand::rng(), |(_, len)| *len).ok()?;
    let bit = random_range(0..len * 8);
    tracing::info!("the bit is in byte {} of {len} of {path}", bit / 8);
    disk.contents.flip_bit(path, bit);
    Some(path.clone())
}

//! The record of faults.

use std::time::Duration;

use super::{HostId, Time};

/// How long a realm may take to work again after a fault. Restoring copies may take its patience with
/// dead nodes on top of that.
pub(crate) const RECOVERY: Duration = Duration::from_secs(45);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FaultKind {
    /// Packets are lost and duplicated.
    Loss,
    /// Packets are late, and overtake each other.
    Delay,
    Partition,
    OneWayPartition,
    Pause,
    /// A clean shutdown, and later a start.
    Restart,
    Kill,
    PowerCut,
    FullDisk,
    SlowDisk,
    FailingSyncs,
    FlippedBit,
    LostDisk,
    RestoredBackup,
    /// The machine and its disk never come back.
    LostForGood,
    ClockJump,
}

impl FaultKind {
    pub(crate) const ALL: [Self; 16] = [
        Self::Loss,
        Self::Delay,
        Self::Partition,
        Self::OneWayPartition,
        Self::Pause,
        Self::Restart,
        Self::Kill,
        Self::PowerCut,
        Self::FullDisk,
        Self::SlowDisk,
        Self::FailingSyncs,
        Self::FlippedBit,
        Self::LostDisk,
        Self::RestoredBackup,
        Self::LostForGood,
        Self::ClockJump,
    ];

    /// Whether it can destroy what a disk had synced.
    pub(crate) fn destroys_data(self) -> bool {
        matches!(self, Self::FlippedBit | Self::LostDisk | Self::RestoredBackup | Self::LostForGood)
    }

    /// Whether it can make hosts that are running lose touch.
    pub(crate) fn separates(self) -> bool {
        matches!(
            self,
            Self::Loss | Self::Delay | Self::Partition | Self::OneWayPartition | Self::Pause
        )
    }

    /// Whether it ends the host's process.
    pub(crate) fn ends_process(self) -> bool {
        matches!(self, Self::Restart | Self::Kill | Self::PowerCut)
            || self.destroys_data() && self != Self::FlippedBit
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub(crate) kind: FaultKind,
    /// The host that it struck, or `None` for a fault of the network.
    pub(crate) host: Option<HostId>,
    pub(crate) from: Time,
    /// When it was undone. A flipped bit is over at once, although its damage stays.
    pub(crate) until: Time,
    /// When the backup that it restored was made.
    pub(crate) backup_from: Option<Time>,
    /// Whether the bit that it flipped is in a file of the queues.
    pub(crate) is_in_queues: bool,
}

impl Fault {
    /// Whether it was under way at some time in `from..=until`.
    pub(crate) fn overlaps(&self, from: Time, until: Time) -> bool {
        self.from <= until && self.until >= from
    }
}

//! The cases in which a check lets a loss or a repeat pass. Each is a limit that the manual states, and
//! each needs a fault of its own kind at the right place and time.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Excuse {
    AllCopiesDestroyed,
    LossUnknownToOthers,
    EndOfLogUnknown,
    OriginAway,
    CopyLacksTopics,
    SdkSentAgain,
    IdempotencyKeyLost,
    KeyFromBackup,
    LivePublisherRestarted,
    LiveThroughGateway,
    StartedApart,
    LiveWhileSdkResumes,
    GroupTakeUnreported,
    GroupPlaceLost,
    GroupGaveUpLog,
    GroupDispatchedTwice,
    QueueDiskDestroyed,
    ReceiveCancelled,
}

impl Excuse {
    /// The name of its row in the table of limits in docs/guarantees.md.
    pub(super) fn limit(self) -> &'static str {
        match self {
            Self::AllCopiesDestroyed => "every copy is destroyed",
            Self::LossUnknownToOthers => "nobody knew of the lost events",
            Self::EndOfLogUnknown => "the end of a lost log is unknown",
            Self::OriginAway => "a reader does not wait for ever",
            Self::SdkSentAgain => "the SDK sends an event again",
            Self::IdempotencyKeyLost => "an idempotency key is forgotten",
            Self::KeyFromBackup => "a backup brings a key back",
            Self::LivePublisherRestarted => "a publisher at QoS 0 restarts",
            Self::LiveThroughGateway => "QoS 0 crosses a gateway",
            Self::LiveWhileSdkResumes => "the SDK resumes a subscription without a gap",
            Self::StartedApart => "a node starts without a part of its realm",
            Self::CopyLacksTopics => "a copy does not know what was removed before it",
            Self::GroupGaveUpLog => "a backup brings back a log that a group has given up",
            Self::GroupTakeUnreported => "a group's take is not recorded",
            Self::GroupPlaceLost => "a group's place is destroyed",
            Self::GroupDispatchedTwice => "two nodes dispatch one log",
            Self::QueueDiskDestroyed => "a queue's disk is destroyed",
            Self::ReceiveCancelled => "a receive is cancelled",
        }
    }
}

#[cfg(test)]
mod tests {
    /// The names are taken from this file's text, so that a new excuse cannot be left out.
    #[test]
    fn each_excuse_is_a_row_in_the_manual() {
        let manual = include_str!("../../../../docs/guarantees.md");
        let arms = include_str!("excuse.rs").lines().filter(|it| it.trim().starts_with("Self::"));
        let rows: Vec<_> =
            arms.map(|arm| format!("\n| {} |", arm.split('"').nth(1).unwrap())).collect();
        let missing: Vec<_> = rows.iter().filter(|row| !manual.contains(*row)).collect();
        assert!(!rows.is_empty() && missing.is_empty(), "{missing:?}");
    }
}

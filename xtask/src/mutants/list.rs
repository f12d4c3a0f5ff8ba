//! The faults that the simulator must find.

use super::Mutant;

pub(super) const MUTANTS: &[Mutant] = &[
    // A log that went back in time gives its ids out again.
    Mutant {
        name: "reused-ids",
        scenario: "store",
        edits: &[(
            "mesh-store/src/disk/run.rs",
            "else { first_of_run(tail, began, rand::random()) }",
            "else { tail + 1 }",
        )],
    },
    // Nobody copies the log of a lost origin again.
    Mutant {
        name: "no-recopy",
        scenario: "store",
        edits: &[("mesh-store/src/replicate/recopy.rs", "if is_due {", "if false {")],
    },
    // A full log removes its oldest events, whoever filled it.
    Mutant {
        name: "neighbour-evicts",
        scenario: "store",
        edits: &[(
            "mesh-store/src/disk/config.rs",
            "mesh_log::Tenants::union([self.log.tenants.clone(), tenants.clone()])",
            "mesh_log::Tenants::default()",
        )],
    },
    // A reader is shown the holes of one copy, although another has the events.
    Mutant {
        name: "one-holder",
        scenario: "store",
        edits: &[(
            "mesh-store/src/fetch/fetcher.rs",
            "self.fill(&pull, (holder, kind), &mut batch, holders).await;",
            "",
        )],
    },
    // A subscription from now goes by its own node's clock.
    Mutant {
        name: "now-by-clock",
        scenario: "store",
        edits: &[
            (
                "mesh-store/src/locate/now.rs",
                "cursor.pin(key_of(*source), survey.through(source));",
                "",
            ),
            ("mesh-store/src/base/start.rs", "0 if cursor.is_moment() =>", "0 if false =>"),
            (
                "mesh-store/src/base/start.rs",
                "clock.skews().common_time(clock.physical())",
                "clock.now()",
            ),
        ],
    },
    // Retention believes a short jump of the clock.
    Mutant {
        name: "jump-expires",
        scenario: "store",
        edits: &[("mesh-log/src/retention/mod.rs", "shared.clock.now()", "mesh_rt::now_micros()")],
    },
    // What a member was sent counts as taken, whether or not its program had it.
    Mutant {
        name: "prefetch-is-taken",
        scenario: "groups",
        edits: &[(
            "mesh-group/src/dispatcher.rs",
            "|it| (it.count.min(sent), it.in_doubt)",
            "|it| (if it.count > 0 { sent } else { 0 }, it.in_doubt)",
        )],
    },
    // A group gets nothing of a lost origin.
    Mutant {
        name: "no-takeover",
        scenario: "groups",
        edits: &[("mesh-group/src/takeover.rs", "if leading && informed {", "if false {")],
    },
    // Behind a gateway, a group starts again from its beginning.
    Mutant {
        name: "group-starts-over",
        scenario: "gateways",
        edits: &[(
            "mesh-group/src/supervisor.rs",
            "            let known = dispatcher.progress.read().clone();\n            let feed",
            "            let known = Progress::default();\n            let feed",
        )],
    },
    // The SDK ends a group's subscription when its connection breaks.
    Mutant {
        name: "group-ends-at-failover",
        scenario: "groups",
        edits: &[(
            "mesh-client/src/subscription.rs",
            "Err(error) if error.is_connection_error() => *self",
            "Err(_) if false => *self",
        )],
    },
    // A subscription's history comes origin by origin.
    Mutant {
        name: "history-not-merged",
        scenario: "store",
        edits: &[("mesh-store/src/read/merge.rs", "if inputs.len() < 2 {", "if true {")],
    },
    // A tombstone expires before the values that other nodes have.
    Mutant {
        name: "key-comes-back",
        scenario: "store",
        edits: &[(
            "mesh-store/src/disk/config.rs",
            "hold_tombstones = true",
            "hold_tombstones = false",
        )],
    },
    // The events of a node that is gone are missing without a gap.
    Mutant {
        name: "missing-gap",
        scenario: "store",
        edits: &[(
            "mesh-store/src/read/absent.rs",
            "(is_known || may_go_on && is_uncopied)",
            "false",
        )],
    },
    // Every node that is gone adds a gap to a replay.
    Mutant {
        name: "false-gap",
        scenario: "store",
        edits: &[(
            "mesh-store/src/read/absent.rs",
            "(is_known || may_go_on && is_uncopied)",
            "(is_known || may_go_on || away.contains(&origin))",
        )],
    },
    // Another event under a used idempotency key is acknowledged and dropped.
    Mutant {
        name: "conflict-dropped",
        scenario: "store",
        edits: &[(
            "mesh-log/src/stage.rs",
            "records.iter().all(|record| record.fingerprint.is_none())",
            "true",
        )],
    },
    // A tenant's node goes unread once it has had 256 logs.
    Mutant {
        name: "feeds-stay-open",
        scenario: "store",
        edits: &[("mesh-store/src/read/feeds.rs", "self.close_idle(fetcher, scope);", "")],
    },
    // A frozen provider is chosen for 70 s.
    Mutant {
        name: "frozen-provider",
        scenario: "queues",
        edits: &[(
            "mesh-api/src/liveness.rs",
            "SILENCE: Duration = Duration::from_secs(3)",
            "SILENCE: Duration = Duration::from_secs(70)",
        )],
    },
    // A message is hidden for less time than its consumer counts on.
    Mutant {
        name: "short-lease",
        scenario: "queues",
        edits: &[(
            "mesh-queue/src/state/queues.rs",
            "now + settings.visibility.as_micros() as u64",
            "now + settings.visibility.as_micros() as u64 / 3",
        )],
    },
    // Events at QoS 0 are lost on the way from another realm, without a gap.
    Mutant {
        name: "no-gap-through-gateway",
        scenario: "gateways",
        edits: &[(
            "mesh-bridge/src/worker/live_losses.rs",
            "self.noted.notify_one();",
            "*fewest = None;",
        )],
    },
    // The log does not sync its commits.
    Mutant {
        name: "skipped-sync",
        scenario: "store",
        edits: &[(
            "mesh-log/src/tail.rs",
            "self.file.sync().inspect_err(|_| self.broken = true)?;\n            (self.frames.start",
            "(self.frames.start",
        )],
    },
    // A publish is acknowledged before its replicas have it.
    Mutant {
        name: "ack-before-copy",
        scenario: "store",
        edits: &[(
            "mesh-store/src/publish.rs",
            "self.replica_set.replicated(stored.sequence, replicas).await?;",
            "self.replica_set.reach(stored.sequence);",
        )],
    },
    // A node is sent stored events that the rules deny it.
    Mutant {
        name: "pull-ignores-rules",
        scenario: "store",
        edits: &[(
            "mesh-store/src/serve/pulls.rs",
            "self.base.access.peer_may(reader, mesh_auth::Action::Subscribe, topic)",
            "true",
        )],
    },
    // A gateway lets a denied topic cross.
    Mutant {
        name: "policy-ignores-denial",
        scenario: "gateways",
        edits: &[(
            "mesh-gateway/src/route/mod.rs",
            "Effect::Deny(line) => denied = Some(line),",
            "Effect::Deny(_) => {}",
        )],
    },
    // An event crosses before its line in the audit trail is synced.
    Mutant {
        name: "audit-not-synced",
        scenario: "gateways",
        edits: &[(
            "mesh-bridge/src/audit/chain.rs",
            "file.write_all_at(&out, self.len)?;\n        file.sync()?;",
            "file.write_all_at(&out, self.len)?;",
        )],
    },
    // A queue does not recognise a batch that an outbox sends again.
    Mutant {
        name: "outbox-enqueues-twice",
        scenario: "queues",
        edits: &[(
            "mesh-queue/src/state/queues.rs",
            "|entry| Some(entry.sequence) <= mark",
            "|_| mark == Some(u64::MAX)",
        )],
    },
];

//! Probes a partner: both sides announce themselves, and each accepts or rejects the other. The
//! exchange is repeated, so it also measures the link.
//!
//! Each gateway calls each of its partner's gateways with its own announcement. The answer holds
//! the other's announcement and its verdict. Only announcements in answers are used for routing,
//! since only those come from a node that the caller chose.

use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::federation::{Announcement, Partner};
use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::link::{Link, Plan};

const PROCEDURE: &str = "announce";
/// The shortest timeout of a probe.
const MIN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct Answer {
    announcement: Announcement,
    /// Why the caller's announcement is rejected, if it is.
    rejection: Option<String>,
}

enum Failure {
    Silent(String),
    Rejected(String),
}

fn json(value: &impl Serialize) -> Vec<u8> {
    // Only a map whose keys are not strings could fail, and these types have none.
    serde_json::to_vec(value).unwrap_or_default()
}

/// Answers the partner's probes.
pub(super) async fn answer(link: &Link) -> Option<()> {
    let mut calls = link.realm.handle.realm().serve(PROCEDURE).await.ok()?;
    loop {
        let (call, (plan, partner)) = (calls.recv().await?, link.settings()?);
        let rejection = match serde_json::from_slice::<Announcement>(call.payload()) {
            Ok(theirs) => theirs.rejection_reason(&partner),
            Err(_) => Some("the announcement cannot be read".into()),
        };
        let mut announcement = link.announcement(&plan);
        // A caller that is rejected learns of no topic.
        announcement.public.retain(|_| rejection.is_none());
        call.reply(json(&Answer { announcement, rejection }));
    }
}

/// Probes one of the partner's gateways. Returns its announcement and the round trip.
async fn probe(
    link: &Link,
    plan: &Plan,
    partner: &Partner,
    node: NodeId,
) -> Result<(Announcement, Duration), Failure> {
    let mut own = link.announcement(plan);
    own.public.retain(|_| link.accepted.lock().get(&node) == Some(&true));
    let call = link.realm.handle.realm().call(PROCEDURE, json(&own)).at(node).idempotent();
    let start = Instant::now();
    let answer = call.timeout(MIN_TIMEOUT.max(2 * plan.settings.probe_interval())).await;
    let answer = answer.map_err(|_| Failure::Silent("its gateway does not answer".into()))?;
    let Answer { announcement, rejection } = serde_json::from_slice(&answer)
        .map_err(|_| Failure::Rejected("its announcement cannot be read".into()))?;
    match (announcement.rejection_reason(partner), rejection) {
        (Some(reason), _) => Err(Failure::Rejected(format!("it is rejected: {reason}"))),
        (None, Some(reason)) => {
            Err(Failure::Rejected(format!("it rejects this gateway: {reason:.200?}")))
        }
        (None, None) => Ok((announcement, start.elapsed())),
    }
}

/// Probes all of the partner's gateways at each interval, and records the outcome.
pub(super) async fn keep_probing(link: &Link) -> Option<()> {
    loop {
        let (plan, partner) = link.settings()?;
        let next = Instant::now() + plan.settings.probe_interval();
        let nodes: Vec<_> =
            link.partner_gateways().into_iter().map(|(id, _)| id).take(64).collect();
        let outcomes = join_all(nodes.iter().map(|node| probe(link, &plan, &partner, *node))).await;
        let (mut best, mut problem, mut verdicts) =
            (None::<(Announcement, Duration)>, None, Vec::new());
        for (node, outcome) in nodes.iter().zip(outcomes) {
            // A gateway that is only silent keeps its last verdict, so that its traffic in
            // flight is not refused.
            verdicts.extend(
                (!matches!(outcome, Err(Failure::Silent(_)))).then_some((*node, outcome.is_ok())),
            );
            match outcome {
                // This keeps the first gateway's announcement, so that it does not depend on
                // who answers fastest, and the shortest round trip.
                Ok((theirs, time)) => {
                    best.get_or_insert((theirs, time)).1 =
                        best.as_ref().map_or(time, |best| best.1.min(time));
                }
                Err(Failure::Silent(reason) | Failure::Rejected(reason)) => {
                    problem = Some(reason);
                }
            }
        }
        let answered = best.is_some();
        link.routing.table.lock().record_probe(&partner, best);
        {
            let mut accepted = link.accepted.lock();
            accepted.retain(|node, _| nodes.contains(node));
            accepted.extend(verdicts);
        }
        if !nodes.is_empty() {
            link.set_problem(problem.filter(|_| !answered)).await;
        }
        link.routing.changed.notify_one();
        sleep_until(next).await;
    }
}

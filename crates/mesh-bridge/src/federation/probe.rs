//! Announce, then accept or reject. The exchange is repeated, and so measures the link too.
//!
//! Each gateway calls each of its partner's with its own announcement, and gets the other's and a
//! verdict. Only answers are believed, since only they come from a node that the caller chose.

use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::federation::{Announcement, Partner};
use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::{Federation, Link, Plan};

const PROCEDURE: &str = "announce";
/// The least time that an answer may take.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct Answer {
    announcement: Announcement,
    /// Why the caller's is not accepted.
    rejection: Option<String>,
}

enum Failure {
    Silent(String),
    Rejected(String),
}

fn json(value: &impl Serialize) -> Vec<u8> {
    // Only a map with other keys than text can fail.
    serde_json::to_vec(value).unwrap_or_default()
}

impl Federation {
    pub(super) async fn answer(&self, link: &Link) -> Option<()> {
        let mut calls = link.side.port.realm().serve(PROCEDURE).await.ok()?;
        loop {
            let (call, (plan, partner)) = (calls.recv().await?, self.settings_of(link)?);
            let rejection = match serde_json::from_slice::<Announcement>(call.payload()) {
                Ok(theirs) => theirs.objection(&partner),
                Err(_) => Some("the announcement cannot be read".into()),
            };
            let mut announcement = self.announcement(link, &plan);
            // One who is rejected learns of no topic.
            announcement.public.retain(|_| rejection.is_none());
            call.reply(json(&Answer { announcement, rejection }));
        }
    }

    async fn probe(
        &self,
        link: &Link,
        plan: &Plan,
        partner: &Partner,
        node: NodeId,
    ) -> Result<(Announcement, Duration), Failure> {
        let mut own = self.announcement(link, plan);
        own.public.retain(|_| link.accepted.lock().get(&node) == Some(&true));
        let call = link.side.port.realm().call(PROCEDURE, json(&own)).at(node).idempotent();
        let start = Instant::now();
        let answer = call.timeout(PATIENCE.max(2 * plan.settings.probe_interval())).await;
        let answer = answer.map_err(|_| Failure::Silent("its gateway does not answer".into()))?;
        let Answer { announcement, rejection } = serde_json::from_slice(&answer)
            .map_err(|_| Failure::Rejected("its announcement cannot be read".into()))?;
        match (announcement.objection(partner), rejection) {
            (Some(reason), _) => Err(Failure::Rejected(format!("it is rejected: {reason}"))),
            (None, Some(reason)) => {
                Err(Failure::Rejected(format!("it rejects this gateway: {reason:.200?}")))
            }
            (None, None) => Ok((announcement, start.elapsed())),
        }
    }

    pub(super) async fn keep_probing(&self, link: &Link) -> Option<()> {
        loop {
            let (plan, partner) = self.settings_of(link)?;
            let next = Instant::now() + plan.settings.probe_interval();
            let nodes: Vec<_> = Self::gateways(link, &link.partner)
                .into_iter()
                .map(|(id, _)| id)
                .take(64)
                .collect();
            let outcomes =
                join_all(nodes.iter().map(|node| self.probe(link, &plan, &partner, *node))).await;
            let (mut best, mut problem, mut verdicts) =
                (None::<(Announcement, Duration)>, None, Vec::new());
            for (node, outcome) in nodes.iter().zip(outcomes) {
                // One that is only silent stays as it was, so that what is on its way is not refused.
                verdicts.extend(
                    (!matches!(outcome, Err(Failure::Silent(_))))
                        .then_some((*node, outcome.is_ok())),
                );
                match outcome {
                    // The first gateway's word, so that it does not change with every race, and the best time.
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
            self.router.lock().probed(&partner, best);
            {
                let mut accepted = link.accepted.lock();
                accepted.retain(|node, _| nodes.contains(node));
                accepted.extend(verdicts);
            }
            if !nodes.is_empty() {
                self.report(link, problem.filter(|_| !answered)).await;
            }
            self.probed.notify_one();
            sleep_until(next).await;
        }
    }
}

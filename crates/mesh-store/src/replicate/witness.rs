//! Has other nodes remember what this node's log holds.
//!
//! A node that is away cannot say whether a reader is missing its events. So each node keeps a [`Summary`]
//! of its log at a few other nodes, its *witnesses*, which store it and pass it on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_log::{Log, Source};
use mesh_wire::NodeId;
use tokio::time::{Instant, interval, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::base::eligibility::possible_holders;
use crate::base::node::Base;
use crate::disk::storage::Storage;
use crate::disk::summaries::{Summaries, WITNESSES};
use crate::locate::locator::Locator;
use crate::replica_set::state::ReplicaSet;
use crate::wire::notice::Report;
use crate::wire::summary::Summary;

/// How often witnesses hear that the log has grown, and how often that is written to the file.
const REFRESH: Duration = Duration::from_secs(2);
const SAVE: Duration = Duration::from_secs(10);
/// How long a node that is leaving waits for its witnesses.
const FINAL_SUMMARY: Duration = Duration::from_secs(1);

/// A summary that is on its way to a witness, or has arrived.
struct Sent {
    version: (u64, u64),
    incarnation: Option<u64>,
    _task: AbortOnDropHandle<()>,
}

/// Sends summaries to the nodes that should remember them.
pub(crate) struct Witnesses {
    base: Arc<Base>,
    locator: Arc<Locator>,
    replica_set: Arc<ReplicaSet>,
}

impl Witnesses {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        replica_set: &Arc<ReplicaSet>,
    ) -> Self {
        Self { base: base.clone(), locator: locator.clone(), replica_set: replica_set.clone() }
    }

    /// Keeps the witnesses and the file up to date.
    pub(crate) async fn keep_updated(self: Arc<Self>, storage: Storage) {
        let Storage { own: log, summaries, run, .. } = storage;
        let mut heard = run.heard.subscribe();
        let (mut storage_nodes, mut ticks) =
            (self.base.storage_nodes.subscribe(), interval(REFRESH));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut sent = BTreeMap::<(NodeId, Source), Sent>::new();
        let steady =
            mesh_log::SteadyClock::new(self.base.config.log.clock.clone().unwrap_or_default());
        let (mut saved, mut reviewed, mut saving) = (Instant::now(), None::<Instant>, None);
        loop {
            let (mut is_urgent, mut members_changed) = (false, false);
            tokio::select! {
                () = summaries.urgent.notified() => is_urgent = true,
                _ = storage_nodes.changed() => members_changed = true,
                _ = heard.changed() => {}
                _ = ticks.tick() => {}
            }
            if let Err(error) = summaries.catch_up(&log).await {
                tracing::warn!("cannot summarise the log: {error}");
                continue;
            }
            let boot = *self.base.context.boot().borrow();
            let own = summaries.latest(
                &log,
                boot,
                self.base.context.gateways().imported_by(&self.base.id),
            );
            let mut own_witnesses = self.witnesses_of(&self.base.id);
            if own_witnesses.is_empty() {
                summaries.told.send_replace(own.version.1);
            }
            // What a witness remembers can prove a rollback, so it is not replaced before it has been heard.
            own_witnesses.retain(|node| heard.borrow().contains(node));
            let mut due: Vec<_> =
                own_witnesses.into_iter().map(|node| (node, own.clone())).collect();
            if members_changed {
                // A witness may have come back with an empty disk, or be new.
                sent.retain(|(node, _), sent| {
                    self.base.storage_nodes.incarnation(node) == sent.incarnation
                });
                due.extend(self.of_absent_origins(&summaries));
            }
            for (node, summary) in due {
                let (key, version) = ((node, summary.source), summary.version);
                if sent.get(&key).is_none_or(|sent| sent.version != version) {
                    let (sender, summaries, is_own) =
                        (self.clone(), summaries.clone(), key.1 == own.source);
                    let sending = tokio::spawn(async move {
                        if sender.send_summary(node, summary).await && is_own {
                            summaries.told.send_modify(|told| *told = version.1.max(*told));
                        }
                    });
                    let incarnation = self.base.storage_nodes.incarnation(&node);
                    sent.insert(
                        key,
                        Sent { version, incarnation, _task: AbortOnDropHandle::new(sending) },
                    );
                }
            }
            if members_changed
                || reviewed.is_none_or(|at| at.elapsed() >= Duration::from_secs(3600))
            {
                reviewed = Some(Instant::now());
                let live = storage_nodes.borrow().clone();
                let (now, trusted) = (self.base.clock.physical(), steady.is_settled());
                summaries.others.lock().review(now, trusted, |node| live.contains(node));
            }
            if is_urgent || saved.elapsed() >= SAVE {
                saved = Instant::now();
                // The file is written by another task, so that a slow disk does not hold up the first event on a
                // topic.
                let is_busy =
                    saving.as_ref().is_some_and(|task: &AbortOnDropHandle<()>| !task.is_finished());
                let summaries = summaries.clone();
                match is_busy {
                    true => saved = saved.checked_sub(SAVE).unwrap_or(saved),
                    false => {
                        let save = async move { summaries.save().await };
                        saving = Some(AbortOnDropHandle::new(tokio::spawn(save)));
                    }
                }
            }
        }
    }

    /// The other nodes that should remember the logs of `origin`.
    fn witnesses_of(&self, origin: &NodeId) -> Vec<NodeId> {
        let mut nodes = possible_holders(&self.base, origin, WITNESSES);
        if *origin == self.base.id {
            let replicas = self.replica_set.chosen().into_iter();
            let further: Vec<_> = replicas
                .filter(|node| self.base.storage_nodes.is_live(node) && !nodes.contains(node))
                .collect();
            nodes.extend(further);
        }
        nodes
    }

    async fn send_summary(&self, node: NodeId, summary: Summary) -> bool {
        self.locator.report_to(node, Report { summaries: vec![summary], ..Report::default() }).await
    }

    /// The summaries that their origins can no longer send, each for the nodes that should have it.
    fn of_absent_origins(&self, summaries: &Summaries) -> Vec<(NodeId, Summary)> {
        let absent: Vec<_> = {
            let others = summaries.others.lock();
            let is_absent = |it: &&Summary| {
                !self.base.storage_nodes.is_live(&it.source.origin) || !others.is_latest(it)
            };
            others.iter().filter(is_absent).cloned().collect()
        };
        let spread = |summary: Summary| {
            self.witnesses_of(&summary.source.origin)
                .into_iter()
                .map(move |node| (node, summary.clone()))
        };
        absent.into_iter().flat_map(spread).collect()
    }

    /// Tells the witnesses that the log ends here, and writes the file. Call it once publishing has stopped.
    pub(crate) async fn send_final_summary(&self, log: &Log, summaries: &Summaries) {
        let farewell = async {
            summaries.close(log).await.ok()?;
            let boot = *self.base.context.boot().borrow();
            let last = summaries.latest(
                log,
                boot,
                self.base.context.gateways().imported_by(&self.base.id),
            );
            let nodes = self.witnesses_of(&self.base.id).into_iter();
            Some(join_all(nodes.map(|node| self.send_summary(node, last.clone()))).await)
        };
        let _ = timeout(FINAL_SUMMARY, farewell).await;
        summaries.save().await;
    }
}

//! Restores the number of copies of logs whose origin is gone, or has lost them.
//!
//! The replicas of such a log ask who holds it. The one that has the most of it, or among equals the one
//! with the lowest id, copies it to more nodes. If two replicas disagree on who that is, the only harm is
//! one copy too many.
//!
//! They also compare their copies. One that ends among the sequences which another has skipped holds events
//! that the origin lost to a restored backup, and the other is refilled from it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mesh_log::{Damage, Limits, Log, Query, Source, SourceInfo};
use mesh_rt::blocking;
use mesh_wire::NodeId;
use tokio::time::{Instant, sleep};

use crate::base::eligibility::possible_holders;
use crate::base::node::Base;
use crate::disk::reader::{has_record, jump_over, replica_state};
use crate::fetch::fetcher::Fetcher;
use crate::locate::survey::Survey;
use crate::replica_set::state::ReplicaSet;
use crate::replicate::notices::LateNotices;
use crate::replicate::push::copy_replica;
use crate::wire::notice::{Inquiry, MAX_REPORTED, PassedOver, ReplicaState, Report};
use crate::wire::protocol::{HolderKind, Loss, MAX_REPLICAS, Pull, Want, everything};

const REVIEW: Duration = Duration::from_secs(1);
/// How long to wait after a change of members, since those come in bursts.
const SETTLE: Duration = Duration::from_millis(100);
/// How often the holders are counted again while no member comes or goes.
const RECOUNT: Duration = Duration::from_secs(30);
/// How long a node that refused a copy, or failed to take it, is passed over.
const REST: Duration = Duration::from_secs(10);
/// How often comparisons list a loss in one log, so that one which an operator has accepted does not always return.
const MAX_REPORTS: u8 = 4;

/// What is known of one log that this node is a replica of.
#[derive(Default)]
struct CopiedLog {
    /// The incarnation of the origin that was asked, and whether it still writes this log.
    is_written: Option<(u64, bool)>,
    /// Since when the origin has been away.
    away_since: Option<Instant>,
    /// The last sequence of the copy when it was last checked, and the most copies that any of its events
    /// asks for.
    wanted: Option<(u64, u8)>,
    /// The eviction that the origin has been told of.
    reported_evicted: u64,
    /// Whether this node is the one to make more copies, and they are lacking.
    is_short: bool,
    failed: BTreeMap<NodeId, Instant>,
    /// How often a comparison with another replica has listed a loss.
    reports: u8,
}

struct Recopier {
    base: Arc<Base>,
    fetcher: Arc<Fetcher>,
    replica_set: Arc<ReplicaSet>,
    notices: Arc<LateNotices>,
    log: Log,
    replicas: BTreeMap<Source, CopiedLog>,
}

pub(crate) async fn keep_copied(
    fetcher: Arc<Fetcher>,
    replica_set: Arc<ReplicaSet>,
    notices: Arc<LateNotices>,
    log: Log,
) {
    let base = fetcher.base.clone();
    let mut storage_nodes = base.storage_nodes.subscribe();
    let mut recopier = Recopier {
        base: base.clone(),
        fetcher,
        replica_set,
        notices,
        log,
        replicas: BTreeMap::new(),
    };
    let mut counted = None::<(Instant, Vec<Source>)>;
    let _ = base.context.ready().await;
    loop {
        let members_changed = tokio::time::timeout(REVIEW, storage_nodes.changed()).await.is_ok();
        if members_changed {
            sleep(SETTLE).await;
        }
        storage_nodes.mark_unchanged();
        let mut held = recopier.log.sources();
        held.retain(|info| info.records.max(info.evicted) > 0 && !base.is_own(&info.source));
        recopier
            .replicas
            .retain(|source, _| held.binary_search_by_key(source, |it| it.source).is_ok());
        recopier.ask_origins(&held).await;
        held.retain(|info| info.records > 0 && recopier.is_orphaned(&info.source));
        let orphans: Vec<_> = held.iter().map(|info| info.source).collect();
        let is_due = members_changed
            || recopier.replicas.values().any(|replica| replica.is_short)
            || counted
                .as_ref()
                .is_none_or(|(at, before)| at.elapsed() >= RECOUNT || *before != orphans);
        if is_due {
            counted = Some((Instant::now(), orphans));
            recopier.replicas.values_mut().for_each(|replica| replica.is_short = false);
            recopier.restore(&held).await;
        }
    }
}

impl Recopier {
    fn is_orphaned(&self, source: &Source) -> bool {
        self.replicas.get(source).is_some_and(|replica| {
            replica.away_since.is_some() || replica.is_written.is_some_and(|(_, written)| !written)
        })
    }

    /// Finds out which logs their origins still write, and tells those of evictions.
    async fn ask_origins(&mut self, held: &[SourceInfo]) {
        let mut questions = Vec::new();
        for info in held {
            let (source, replica) = (info.source, self.replicas.entry(info.source).or_default());
            let Some(incarnation) = self.base.storage_nodes.incarnation(&source.origin) else {
                replica.away_since.get_or_insert_with(Instant::now);
                continue;
            };
            replica.away_since = None;
            if replica.is_written.is_none_or(|(asked, _)| asked != incarnation) {
                let reply =
                    self.fetcher.locator.inquire(source.origin, Inquiry::copies_of(vec![source]));
                let reply = tokio::time::timeout(self.base.context.confirm_timeout(), reply);
                questions.push(async move { (source, incarnation, reply.await) });
            } else if info.evicted > replica.reported_evicted
                && replica.is_written.is_some_and(|it| it.1)
            {
                let report =
                    Report { replicas: vec![replica_state(&self.log, info)], ..Report::default() };
                let told = tokio::time::timeout(
                    REVIEW,
                    self.fetcher.locator.report_to(source.origin, report),
                );
                replica.reported_evicted =
                    if told.await == Ok(true) { info.evicted } else { replica.reported_evicted };
            }
        }
        for (source, incarnation, reply) in futures_util::future::join_all(questions).await {
            if let (Ok(Some(reply)), Some(replica)) = (reply, self.replicas.get_mut(&source)) {
                let is_written = reply
                    .holdings
                    .iter()
                    .any(|it| it.source == source && it.kind == HolderKind::Origin);
                replica.is_written = Some((incarnation, is_written));
            }
        }
    }

    async fn restore(&mut self, orphans: &[SourceInfo]) {
        let mut plans = Vec::new();
        for some in orphans.chunks(MAX_REPORTED) {
            let survey = self
                .fetcher
                .locator
                .survey(Inquiry::copies_of(some.iter().map(|it| it.source).collect()))
                .await;
            for info in some {
                self.compare(info.source, &survey).await;
                plans.extend(self.plan(info, &survey).await.map(|nodes| (info, nodes)));
            }
        }
        let short = plans.iter().map(|(info, _)| info.records).sum();
        self.replica_set.orphans_short.store(short, Relaxed);
        for (SourceInfo { source, .. }, nodes) in plans {
            for node in nodes {
                let copied = tokio::select! {
                    copied = copy_replica(&self.base, &self.log, *source, node) => copied.map_err(|error| error.to_string()),
                    () = self.base.storage_nodes.gone(node) => Err("it is gone".into()),
                };
                match copied {
                    Ok(()) => tracing::info!(
                        "node {node:?} now has a copy of log {source}, whose origin is gone"
                    ),
                    Err(error) => {
                        tracing::debug!("cannot copy log {source} to node {node:?}: {error}");
                        self.replicas
                            .entry(*source)
                            .or_default()
                            .failed
                            .insert(node, Instant::now());
                    }
                }
            }
        }
    }

    /// Lists as damage what other replicas have of `source` among the sequences that this copy has skipped, and
    /// tells the readers that have gone past it.
    async fn compare(&mut self, source: Source, survey: &Survey) {
        for &(node, ReplicaState { through, .. }) in
            survey.replicas.get(&source).into_iter().flatten()
        {
            let is_listed =
                |damage: &Damage| damage.losses.iter().any(|loss| loss.source == source);
            if node == self.base.id || self.log.damage().iter().any(is_listed) {
                continue;
            }
            let log = self.log.clone();
            let Some(notice) = blocking(move || skipped_through(&log, source, through)).await
            else {
                continue;
            };
            // A refill can wrongly seem whole while that node is silent, so the loss may be listed again.
            let reports = self.replicas.get(&source).map_or(MAX_REPORTS, |it| it.reports);
            if reports >= MAX_REPORTS || !self.has_event(node, source, through).await {
                continue;
            }
            let log = self.log.clone();
            if blocking(move || log.report_loss(source, notice.first, through)).await.is_ok() {
                self.replicas.entry(source).or_default().reports += 1;
                drop(self.notices.announce(notice, Vec::new(), Box::new(drop)));
            }
        }
    }

    /// Whether the replica at `node` has the event `sequence`, or its stub. A copy that is being made can end
    /// at a sequence that was never used.
    async fn has_event(&self, node: NodeId, source: Source, sequence: u64) -> bool {
        let wants = Want::everything(sequence - 1);
        let pull = Pull { until: sequence, ..Pull::new(source, HolderKind::Replica, wants) };
        self.fetcher.fetch_in_time(node, pull).await.is_some_and(|batch| {
            !batch.records.is_empty() || batch.holes.iter().any(|hole| hole.loss == Loss::Elsewhere)
        })
    }

    /// The nodes to copy to now, if this node is the one to do it and copies are lacking.
    async fn plan(&mut self, info: &SourceInfo, survey: &Survey) -> Option<Vec<NodeId>> {
        let source = info.source;
        let reported = survey.replicas.get(&source)?;
        let rank = |(node, it): &&(NodeId, ReplicaState)| (Reverse(it.through), it.evicted, *node);
        let (_, own) =
            reported.iter().min_by_key(rank).filter(|(node, _)| *node == self.base.id)?;
        let replica = self.replicas.get_mut(&source)?;
        let wanted = match replica.wanted {
            Some((through, wanted)) if through == own.through => wanted,
            _ => {
                let log = self.log.clone();
                replica.wanted.insert((own.through, blocking(move || wanted(&log, source)).await)).1
            }
        };
        let holders =
            survey.holders.get(&source)?.iter().filter(|(_, it)| it.kind == HolderKind::Replica);
        let has_evicted =
            |node: &NodeId| reported.iter().any(|(of, it)| of == node && it.evicted > own.evicted);
        let (whole, behind): (Vec<_>, Vec<_>) = holders
            .clone()
            .filter(|(node, _)| !has_evicted(node))
            .partition(|(_, it)| it.through >= own.through);
        let lacking =
            usize::from(wanted).checked_sub(whole.len()).filter(|lacking| *lacking > 0)?;
        replica.is_short = true;
        // An origin that is away may only be restarting. And if full nodes keep evicting the log, more
        // copies would only push out others' events.
        if replica.away_since.is_some_and(|since| since.elapsed() < self.base.config.patience)
            || holders.clone().count() >= 2 * usize::from(wanted)
        {
            return Some(Vec::new());
        }
        replica.failed.retain(|_, at| at.elapsed() < REST);
        let mut spare = possible_holders(&self.base, &source.origin, usize::MAX);
        spare.retain(|node| {
            survey.answered.contains(node) && holders.clone().all(|(of, _)| of != node)
        });
        let nodes = behind.into_iter().map(|(node, _)| node).chain(spare);
        Some(nodes.filter(|node| !replica.failed.contains_key(node)).take(lacking).collect())
    }
}

/// If the copy of `source` in `log` has jumped over the sequence `last` and still lacks it, returns the notice for
/// the readers that have done so too. Blocks.
fn skipped_through(log: &Log, source: Source, last: u64) -> Option<PassedOver> {
    jump_over(log, source, last)
        .ok()?
        .filter(|_| has_record(log, source, last).is_ok_and(|has| !has))
}

/// The most copies that any event of `source` in `log` asks for. Blocks.
fn wanted(log: &Log, source: Source) -> u8 {
    let has = |copies: &u8| {
        let query =
            Query::new(source, everything()).min_replicas(*copies).limits(Limits::new(1, 1));
        log.read(&query).is_ok_and(|page| !page.records.is_empty())
    };
    (2..=MAX_REPLICAS).take_while(has).last().unwrap_or(1)
}

//! Copes with an own log that has gone back in time, by a restored backup or a lost end.
//!
//! No node can tell that from its disk alone. So every run begins at a sequence that is taken from the
//! clock, beyond any that an earlier run can have reached, and no id is used twice. What was lost then
//! lies inside the jump. When another node turns out to have a sequence there, the range is reported as
//! damage, which [`super::repair`] refills and readers get from other copies meanwhile.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use mesh_log::{DamageKind, Log, Source};
use mesh_wire::NodeId;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep_until};

use crate::locate::Inquiry;
use crate::notice::{PassedOver, Report};
use crate::protocol::{Hole, Kind, Loss, Pull};
use crate::store::Store;
use crate::{Storage, blocking};
use mesh_event::{Gap, GapCause};

/// Sequences stay below this, so that they fit a JSON number.
const MAX_SEQUENCE: u64 = 1 << 53;
/// Where the clock is of no use, a run begins so far ahead, and up to 4,096 times further by chance.
const LEAST_JUMP: u64 = 1 << 20;
/// The longest that a reader on this node waits for the replicas to be heard.
const LOCAL_WAIT: Duration = Duration::from_secs(2);
/// The longest that a run's first event waits for the live nodes to be heard.
const FIRST_WRITE: Duration = Duration::from_millis(500);
/// The most losses of one run that replicas are told of.
const MAX_LOSSES: usize = 64;

/// The sequence at which a run begins, after a log that is known to have reached `reached`.
///
/// A log takes fewer than a million records a second, so it never catches up with a right clock. A clock
/// that is behind may read the same at every start, and chance must then keep two histories apart.
fn first_of_run(reached: u64, now: u64, random: u32) -> u64 {
    match now > reached && now < MAX_SEQUENCE {
        true => now,
        false => reached.saturating_add(LEAST_JUMP + u64::from(random)),
    }
}

/// What this run knows of how far the log went before it.
pub(crate) struct Run {
    /// The log's last sequence and the time when the run began.
    tail: u64,
    began: u64,
    /// The first sequence that the run gives out.
    first: AtomicU64,
    /// Held until readers have been told of a loss. Another node that tells of the same one then counts as
    /// heard only afterwards, so that a reader that was held back is not taken for one that went past.
    reporting: Mutex<()>,
    /// The nodes that have said what they hold of the log.
    pub(crate) heard: watch::Sender<BTreeSet<NodeId>>,
    /// The replicas that the log had when the run began. Only they can know of a lost history.
    pub(crate) first_replicas: OnceLock<Vec<NodeId>>,
    /// Whether readers, and whether writers, no longer wait for that.
    is_checked: AtomicBool,
    has_asked: AtomicBool,
    /// When the first reader here, and the first elsewhere, began to wait.
    waiting_since: [OnceLock<Instant>; 2],
    /// What was found to be lost, which replicas that have gone past it must be told.
    pub(crate) losses: watch::Sender<Vec<Hole>>,
}

impl Run {
    /// `is_new` says that the log has just been made, so that it has no earlier history.
    pub(crate) fn begin(own: &Log, is_new: bool) -> Result<Self, mesh_log::Error> {
        let (tail, began) = (own.tail(own.source()), mesh_realm::clock::wall());
        let first = if is_new { 1 } else { first_of_run(tail, began, rand::random()) };
        own.start_run(first)?;
        Ok(Self {
            tail,
            began,
            first: AtomicU64::new(first),
            reporting: Mutex::default(),
            heard: watch::Sender::default(),
            first_replicas: OnceLock::new(),
            is_checked: AtomicBool::new(is_new),
            has_asked: AtomicBool::new(is_new),
            waiting_since: Default::default(),
            losses: watch::Sender::new(open_losses(own)),
        })
    }

    /// Lists as damage what `own` lacks up to `last`, if anything. Blocks.
    fn report_loss(&self, own: &Log, last: u64) -> Result<Option<Lost>, mesh_log::Error> {
        let Some(mut first) = own.missing_from(last) else { return Ok(None) };
        let (began_at, tail) = (self.first.load(Relaxed), own.tail(own.source()));
        let (has_gone_on, is_overtaken) = (tail > last, tail >= began_at && last >= began_at);
        let mut holes = vec![Hole { loss: Loss::Damage, first, last }];
        if last >= began_at {
            let next = first_of_run(last, mesh_realm::clock::wall(), rand::random());
            own.start_run(next)?;
            self.first.store(next, Relaxed);
        }
        if is_overtaken {
            first = first.min(self.tail + 1);
            // The replica that has the lost history lacks what this run has written.
            holes = vec![
                Hole { first, ..holes[0] },
                Hole { loss: Loss::Damage, first: began_at, last: tail },
            ];
        }
        own.report_loss(own.source(), first, last)?;
        self.losses
            .send_modify(|losses| losses.extend(holes.into_iter().take(MAX_LOSSES - losses.len())));
        Ok(Some(Lost { first, has_gone_on, is_overtaken }))
    }
}

/// What earlier runs found to be lost, and have not refilled.
fn open_losses(own: &Log) -> Vec<Hole> {
    let reported = own.damage().into_iter().filter(|damage| damage.kind == DamageKind::Reported);
    let hole =
        |lost: mesh_log::Loss| Hole { loss: Loss::Damage, first: lost.first, last: lost.last };
    reported.flat_map(|damage| damage.losses).map(hole).take(MAX_LOSSES).collect()
}

struct Lost {
    /// The first sequence that may be lost.
    first: u64,
    /// The log had events beyond the loss before that was found.
    has_gone_on: bool,
    /// This run had stored events with sequences below the end of the lost ones. Only a wrong clock brings that about.
    is_overtaken: bool,
}

/// Asks `node` what it has of this node's log.
pub(crate) async fn compare_with(store: &Store, node: NodeId) {
    let storage = store.storage.as_ref();
    let own = storage.map(|storage| storage.own.source());
    let mut inquiry = Inquiry::copies_of(own.into_iter().collect());
    inquiry.patterns.retain(|_| own.is_some());
    let (Some(reply), Some(storage)) = (store.inquire(node, inquiry).await, storage) else {
        return;
    };
    let Report { replicas, extents, .. } = reply.report.unwrap_or_default();
    let held = reply.holdings.iter().map(|holding| (holding.source, holding.through));
    let remembered = extents.iter().map(|extent| (extent.source, extent.through));
    for (_, through) in held.chain(remembered).filter(|(source, _)| Some(*source) == own) {
        check(store, storage, through).await;
    }
    replicas.into_iter().for_each(|replica| store.replica_reported(node, replica));
    storage.run.heard.send_modify(|heard| _ = heard.insert(node));
}

/// Another node has this node's log up to `sequence`. Reports a loss if the log itself lacks that.
pub(crate) async fn check(store: &Store, storage: &Storage, sequence: u64) {
    let (own, run) = (storage.own.clone(), storage.run.clone());
    let _reporting = storage.run.reporting.lock().await;
    if sequence >= MAX_SEQUENCE || own.missing_from(sequence).is_none() {
        return;
    }
    let loss = match blocking(move || run.report_loss(&own, sequence)).await {
        Ok(Some(loss)) => loss,
        Ok(None) => return,
        Err(error) => return tracing::error!("cannot note a loss in this node's log: {error}"),
    };
    let Lost { first, has_gone_on, is_overtaken } = loss;
    tracing::warn!(
        "this node's log has gone back in time, as after a restored backup: other nodes have its sequences {first} to {sequence}, which are refilled from them"
    );
    if !has_gone_on {
        return;
    }
    let source = storage.own.source();
    let notice = match is_overtaken {
        true => PassedOver { source, last: 0, before: u64::MAX },
        false => PassedOver { source, last: sequence, before: storage.run.began },
    };
    report_passed_over(store, notice);
    let tell =
        |node| store.report_to(node, Report { passed_over: Some(notice), ..Report::default() });
    let told = join_all(store.context.live_members().into_iter().map(tell));
    let _ = tokio::time::timeout(store.context.confirm_timeout(), told).await;
}

/// Gives a gap to the subscribers here that went past a loss before it was known.
pub(crate) fn report_passed_over(store: &Store, PassedOver { source, last, before }: PassedOver) {
    let (Some(claims), Some(feed)) =
        (store.access.claims_of(&source.origin), store.feeds.get(&source))
    else {
        return;
    };
    let gap = Gap::from_parts(GapCause::Unavailable, Some(source.origin), None);
    let (state, table) = (feed.state.lock(), store.router.table());
    for listener in
        table.all_listeners().filter(|it| it.reads(source.origin) && it.start.since < before)
    {
        let at = state.tracks.of(listener.id).at;
        let is_past = at > last && at < u64::MAX
            || state.tracks.has_queued(listener.id, last.saturating_add(1));
        if is_past && listener.could_hear(&store.access, &claims) {
            listener.mailbox.push_gap(gap.clone());
        }
    }
}

/// Holds back the run's first event until the live nodes have said how far the log went, so that the run
/// begins beyond that even if the clock is wrong.
pub(crate) async fn before_writing(store: &Store, run: &Run) {
    if run.has_asked.load(Relaxed) {
        return;
    }
    let (mut heard, keepers) = (run.heard.subscribe(), store.keepers.borrow().clone());
    let _ = Box::pin(tokio::time::timeout(
        FIRST_WRITE,
        heard.wait_for(|heard| keepers.is_subset(heard)),
    ))
    .await;
    run.has_asked.store(true, Relaxed);
}

/// Holds back a pull of this node's log that would go from before this run into it, until the other
/// nodes have said whether something belongs in between.
pub(crate) async fn guard(store: &Store, reader: NodeId, pull: &mut Pull) {
    let is_own =
        |storage: &&Storage| storage.own.source() == pull.source && pull.kind == Kind::Origin;
    let Some(Storage { own, run, .. }) = store.storage.as_ref().filter(is_own) else {
        return;
    };
    pull.vouched = run.first.load(Relaxed) - 1;
    if pull.after() > pull.vouched {
        return;
    }
    if !pull.follow && own.tail(own.source()) == run.tail {
        pull.until = pull.until.min(run.tail);
    } else if !run.is_checked.load(Relaxed) {
        wait_until_heard(store, run, reader != store.id).await;
    }
}

/// Waits for the live nodes for as long as subscribing does, and for one replica as long as a reader
/// waits for any dead node. A reader on this node hardly waits, so that a node that is cut off works.
async fn wait_until_heard(store: &Store, run: &Run, is_remote: bool) {
    let since = *run.waiting_since[usize::from(is_remote)].get_or_init(Instant::now);
    let (mut heard, mut keepers) = (run.heard.subscribe(), store.keepers.subscribe());
    loop {
        let chosen = store.replication.chosen();
        let (all_live, a_replica, anyone) = {
            let (heard, keepers) = (heard.borrow_and_update(), keepers.borrow_and_update());
            let a_replica = chosen.is_empty() || chosen.iter().any(|node| heard.contains(node));
            (keepers.is_subset(&heard), a_replica, !heard.is_empty())
        };
        let limit = match (all_live, a_replica) {
            (true, true) => {
                return run.is_checked.store(anyone && store.context.is_ready(), Relaxed);
            }
            (false, true) => store.context.confirm_timeout(),
            (_, false) => store.config.patience,
        };
        tokio::select! {
            _ = heard.changed() => {}
            _ = keepers.changed() => {}
            () = sleep_until(since + if is_remote { limit } else { limit.min(LOCAL_WAIT) }) => return,
        }
    }
}

/// Whether `source` is the log that this node writes.
pub(crate) fn is_own(store: &Store, source: &Source) -> bool {
    store.storage.as_ref().is_some_and(|storage| storage.own.source() == *source)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_begins_at_the_time_unless_the_clock_is_of_no_use() {
        let firsts = [900, 500, 0, MAX_SEQUENCE].map(|now| first_of_run(500, now, 7));
        assert_eq!(firsts, [900, 507 + LEAST_JUMP, 507 + LEAST_JUMP, 507 + LEAST_JUMP]);
    }
}

//! Deals the stored events of origins that are gone, from the copies that other nodes have.
//!
//! Of the nodes with members, the one with the lowest id does this. It stops when the origin returns.
//! Events that no copy has are left untaken, so the origin still deals them then.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join;
use futures_util::{StreamExt, stream};
use mesh_event::delivery::LogKey;
use mesh_wire::NodeId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::Groups;
use crate::dealer::{Dealer, Seats, Supply};
use crate::progress::{Progress, Span};
use crate::protocol::{Dealt, MAX_ITEMS};
use crate::store::SharedProgress;
use crate::{GroupKey, sample_topic};
use mesh_event::{Gap, GapCause};
use mesh_store::{Batch, Loss, LostEnd, Orphan, Want};

/// The logs that are dealt to one group at once.
const MAX_LOGS: usize = 4;
/// The pauses before a search or a read that failed is tried again.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// In DHT mode a node hears of other members only while it keeps looking their prefix up.
const REFRESH: Duration = Duration::from_secs(5 * 60);

/// Runs on each node that has members of the group.
pub(crate) struct Takeover {
    groups: Arc<Groups>,
    key: GroupKey,
    progress: Arc<SharedProgress>,
    seats: watch::Receiver<Seats>,
    /// The nodes with storage that were live at the last look.
    live: BTreeSet<NodeId>,
    /// Those that have gone since, each with the time until which it is waited for.
    awaited: HashMap<NodeId, Instant>,
    /// How far each orphan has been dealt, so that its gaps are reported once.
    dealt: HashMap<LogKey, u64>,
    /// The last sequence of each lost end that the members have had a gap for.
    reported: HashMap<LogKey, u64>,
}

impl Takeover {
    pub(crate) fn new(groups: &Arc<Groups>, key: &GroupKey, seats: watch::Receiver<Seats>) -> Self {
        let (live, awaited, dealt, reported) = Default::default();
        let progress = groups.progress.of(key);
        Self {
            groups: groups.clone(),
            key: key.clone(),
            progress,
            seats,
            live,
            awaited,
            dealt,
            reported,
        }
    }

    /// Runs until the group has no members on this node.
    pub(crate) async fn run(mut self, deserted: CancellationToken) {
        let groups = self.groups.clone();
        let (mut keepers, mut seats) = (groups.store.watch_keepers(), self.seats.clone());
        let mut retry = FIRST_RETRY;
        while let Some(informed) = deserted.run_until_cancelled(self.learn_of_members()).await {
            self.note_departures(keepers.borrow_and_update().clone());
            let leads = |seats: &Seats| {
                seats.iter().find(|(_, members)| members.keeps_progress).map(|(node, _)| *node)
                    == Some(groups.id)
            };
            let (leading, stop) = (leads(&seats.borrow_and_update()), deserted.child_token());
            let watch = async {
                tokio::select! {
                    _ = keepers.changed() => {}
                    _ = async { seats.wait_for(|seats| leads(seats) != leading).await.is_ok() } => {}
                    () = sleep(REFRESH) => {}
                    () = stop.cancelled() => {}
                }
                stop.cancel();
            };
            let work = async {
                let mut complete = informed;
                if leading && informed {
                    complete = self.deal_orphans(&stop).await
                        && stop
                            .run_until_cancelled(Box::pin(self.report_lost_ends(&stop)))
                            .await
                            .is_some();
                }
                if complete || stop.is_cancelled() {
                    retry = FIRST_RETRY;
                } else {
                    stop.run_until_cancelled(sleep(retry)).await;
                    retry = LAST_RETRY.min(2 * retry);
                    stop.cancel();
                }
            };
            join(watch, work).await;
            if seats.has_changed().is_err() {
                return;
            }
        }
    }

    /// Returns whether this node now hears of the group's members on other nodes.
    async fn learn_of_members(&self) -> bool {
        let _ = self.groups.context.ready().await;
        match sample_topic(&self.key.pattern) {
            Some(topic) => self.groups.router.ensure_route(&topic).await.is_ok(),
            None => false,
        }
    }

    fn note_departures(&mut self, live: BTreeSet<NodeId>) {
        let (now, patience) = (Instant::now(), self.groups.store.config().patience);
        self.awaited.retain(|node, until| *until > now && !live.contains(node));
        self.awaited.extend(self.live.difference(&live).map(|node| (*node, now + patience)));
        self.live = live;
    }

    /// Returns whether it found every orphan, and the members have taken all that the copies have.
    async fn deal_orphans(&mut self, stop: &CancellationToken) -> bool {
        let search = async {
            let _turn = self.groups.searches.acquire().await;
            self.groups.store.find_orphans(&self.key.pattern).await
        };
        let Some((mut orphans, mut complete)) = stop.run_until_cancelled(search).await else {
            return false;
        };
        self.dealt.retain(|log, _| orphans.iter().any(|orphan| orphan.log() == *log));
        orphans.retain(|orphan| {
            let dealt = self.dealt.get(&orphan.log()).copied().unwrap_or(0);
            orphan.tail() > dealt.max(self.progress.read().floor(orphan.log()))
        });
        let Some(first) = orphans.first() else { return complete };
        if stop
            .run_until_cancelled(self.dealer(first.source.origin).learn_progress())
            .await
            .is_none()
        {
            return false;
        }
        let deals: Vec<_> = orphans.into_iter().map(|orphan| self.deal(orphan, stop)).collect();
        let outcomes: Vec<_> = stream::iter(deals).buffer_unordered(MAX_LOGS).collect().await;
        complete &= outcomes.iter().all(Option::is_some);
        self.dealt.extend(outcomes.into_iter().flatten());
        complete
    }

    /// Deals a gap for each gone origin whose last events no copy has, once it has been waited for.
    async fn report_lost_ends(&mut self, stop: &CancellationToken) {
        let (groups, began) = (self.groups.clone(), Instant::now());
        let mut ends = {
            let _turn = groups.searches.acquire().await;
            groups.store.find_lost_ends(&self.key.pattern, self.key.tenant.as_ref()).await
        };
        self.reported.retain(|log, _| ends.iter().any(|end| end.log() == *log));
        ends.retain(|end| self.reported.get(&end.log()) != Some(&end.last) && self.lacks(end));
        ends.sort_by_key(|end| !end.disowned);
        for end in ends {
            let origin = end.source.origin;
            if !end.disowned {
                let patience = began + groups.store.config().patience;
                sleep_until(self.awaited.get(&origin).copied().unwrap_or(patience)).await;
            }
            let dealer = self.dealer(origin);
            dealer.learn_progress().await;
            let gap = Gap::from_parts(GapCause::Unavailable, Some(origin), None);
            let supply = stream::iter([Dealt { item: Err(gap), span: None }]).boxed();
            if self.lacks(&end) && dealer.run(supply, stop).await {
                self.reported.insert(end.log(), end.last);
                if end.disowned {
                    self.progress.update(|progress| progress.raise([(end.log(), end.last)]));
                }
            }
        }
    }

    /// Whether the group wants the last event of `end`, and has not taken all up to it.
    fn lacks(&self, end: &LostEnd) -> bool {
        let known = self.progress.read().clone();
        known.start().is_some() && end.is_after(&self.groups.store, &known.cursor(0))
    }

    fn dealer(&self, origin: NodeId) -> Dealer {
        Dealer::new(&self.groups, &self.key, Supply::Orphan(origin), self.seats.clone())
    }

    /// Returns the log and its tail once the members have taken all that its copy has.
    async fn deal(&self, orphan: Orphan, stop: &CancellationToken) -> Option<(LogKey, u64)> {
        let (log, known) = (orphan.log(), self.progress.read().clone());
        let start = known.cursor(0);
        let mut reader = OrphanReader {
            groups: &self.groups,
            want: Want {
                pattern: self.key.pattern.clone(),
                after: start.position(log),
                since: if known.has_place_in(log) {
                    0
                } else {
                    orphan.since(&self.groups.store, &start)
                },
            },
            awaited_until: self.awaited.get(&orphan.source.origin).copied(),
            previous: 0,
            at_end: false,
            known,
            orphan: &orphan,
        };
        let pages = stream::unfold(&mut reader, |reader| async move {
            Some((stream::iter(reader.next_page().await?), reader))
        });
        let all_taken = self.dealer(orphan.source.origin).run(pages.flatten().boxed(), stop).await;
        if !all_taken || !reader.at_end {
            return None;
        }
        if orphan.disowned {
            self.progress.update(|progress| progress.raise([(log, reader.want.after)]));
        }
        Some((log, orphan.tail()))
    }
}

/// Reads what a group has not taken of one orphan.
struct OrphanReader<'a> {
    groups: &'a Groups,
    orphan: &'a Orphan,
    want: Want,
    /// The group's progress when reading began.
    known: Progress,
    /// Until then, reading waits before events that only the origin has, since it may be restarting.
    awaited_until: Option<Instant>,
    /// Where the span of the next event begins.
    previous: u64,
    at_end: bool,
}

impl OrphanReader<'_> {
    /// `None` at the end of the copy, or if no holder answers.
    async fn next_page(&mut self) -> Option<Vec<Dealt>> {
        if self.at_end {
            return None;
        }
        let (log, position) = (self.orphan.log(), self.want.after);
        let mut batch =
            self.orphan.read(&self.groups.store, self.want.clone(), MAX_ITEMS as u32).await?;
        batch.holes.retain(|hole| !self.known.covers(log, hole.first, hole.last));
        if let Some(until) = self.awaited_until
            && let Some(hole) = batch.holes.iter().find(|hole| hole.loss == Loss::Elsewhere)
        {
            let first = hole.first;
            if batch.records.first().is_none_or(|record| record.sequence >= first) {
                sleep_until(until).await;
                self.awaited_until = None;
            } else {
                batch.records.retain(|record| record.sequence < first);
                batch.holes.retain(|hole| hole.first < first);
                (batch.through, batch.end) = (first - 1, false);
            }
        }
        self.at_end = batch.end || batch.through <= position;
        self.want.after = position.max(batch.through);
        Some(self.untaken(batch, position))
    }

    /// The items of `batch`, which follows `position`, that the group still lacks.
    fn untaken(&mut self, mut batch: Batch, position: u64) -> Vec<Dealt> {
        let Self { orphan, want, known, previous, .. } = self;
        let log = orphan.log();
        batch.records.retain(|record| {
            record.sequence > position
                && record.timestamp > want.since
                && want.pattern.matches(&record.topic)
                && !known.covers(log, record.sequence, record.sequence)
        });
        // No span reaches across a hole that the origin may yet fill.
        let open_holes = if orphan.disowned { Vec::new() } else { batch.holes.clone() };
        let mut open_holes = open_holes.into_iter().peekable();
        if position == 0 && want.since == 0 {
            // A group that starts at the oldest event misses nothing that retention took before it.
            let oldest = batch.records.first().map_or(u64::MAX, |record| record.sequence);
            batch.holes.retain(|hole| hole.loss != Loss::Retention || hole.first > oldest);
        }
        let mut page = Vec::new();
        for item in orphan.items(&self.groups.store, batch) {
            let span = item.as_ref().ok().map(|event| {
                let through = event.sequence;
                while let Some(hole) = open_holes.next_if(|hole| hole.first <= through) {
                    *previous = hole.last.max(*previous);
                }
                let after = (*previous).min(through - 1);
                *previous = through.max(*previous);
                Span { log, after, through }
            });
            page.push(Dealt { item, span });
        }
        *previous = open_holes.map(|hole| hole.last).fold(*previous, u64::max);
        page
    }
}

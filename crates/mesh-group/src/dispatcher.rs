//! Spreads one stream of events over the members of one group.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::{join, join_all};
use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use mesh_event::delivery::LogKey;
use mesh_event::{Gap, GapCause};
use mesh_realm::Context;
use mesh_realm::access::Access;
use mesh_rt::HashMap;
use mesh_store::{Store, Unverified};
use mesh_wire::NodeId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::backup::Backups;
use crate::batch::{BatchItem, EventSource, MAX_BYTES, MAX_ITEMS};
use crate::key::GroupKey;
use crate::progress::Span;
use crate::progress_store::{ProgressStore, SharedProgress};
use crate::protocol::{BatchHeader, Taken};
use crate::sender::BatchSender;
use crate::table::{MemberMap, NodeMembers};

/// The most items that are read from the input and not sent yet, and the most that they may weigh.
const MAX_PENDING_ITEMS: usize = 4 * MAX_ITEMS;
const MAX_PENDING_BYTES: usize = 4 * MAX_BYTES;
/// How long a node whose members took nothing is passed over, while other nodes do take events.
const COOLDOWN: Duration = Duration::from_millis(500);
/// After this long with nothing to do, the members' nodes are told the floors.
const QUIET: Duration = Duration::from_millis(100);
/// The most logs whose floors they are told at once.
const MAX_FLOORS: usize = 4096;

/// Makes dispatchers, and holds what they all use.
#[derive(Clone)]
pub(crate) struct DispatcherFactory {
    store: Arc<Store>,
    progress: Arc<ProgressStore>,
    backups: Arc<Backups>,
    sender: Arc<BatchSender>,
    /// The bytes that each buffer of each dispatcher may hold. It shrinks as the number of groups grows.
    pub(crate) buffer_limit: Arc<AtomicUsize>,
}

impl DispatcherFactory {
    pub(crate) fn new(
        store: &Arc<Store>,
        progress: Arc<ProgressStore>,
        backups: Arc<Backups>,
        sender: BatchSender,
    ) -> Self {
        Self {
            store: store.clone(),
            progress,
            backups,
            sender: Arc::new(sender),
            buffer_limit: Arc::default(),
        }
    }

    pub(crate) fn create(
        &self,
        key: &GroupKey,
        source: EventSource,
        members: watch::Receiver<MemberMap>,
    ) -> GroupDispatcher {
        let (pending, moved, loads) = Default::default();
        let own = (source == EventSource::Own).then_some(&*self.store);
        GroupDispatcher {
            context: self.store.router().context().clone(),
            backups: self.backups.clone(),
            sender: self.sender.clone(),
            buffer_limit: self.buffer_limit.clone(),
            patience: self.store.config().patience,
            key: key.clone(),
            source,
            members,
            progress: self.progress.of(key),
            pending,
            pending_bytes: 0,
            moved,
            loads,
            virtual_time: 0,
            unverified: own.and_then(Unverified::of),
            doubted: Vec::new(),
        }
    }
}

/// How one node has been taking a dispatcher's batches.
struct NodeLoad {
    /// The number of its batches that are not answered yet.
    in_flight: usize,
    /// The most items in its next batch. It doubles when the node takes a whole batch, and otherwise drops to
    /// one more than the node took.
    batch_size: usize,
    /// When it answered, if it took nothing of its last batch.
    refused: Option<Instant>,
    /// The virtual time of its next batch. The free node with the lowest goes first.
    due: u64,
}

pub(crate) struct GroupDispatcher {
    context: Context,
    backups: Arc<Backups>,
    sender: Arc<BatchSender>,
    buffer_limit: Arc<AtomicUsize>,
    /// How long other nodes are waited for, when they are asked for the progress.
    patience: Duration,
    key: GroupKey,
    source: EventSource,
    members: watch::Receiver<MemberMap>,
    pub(crate) progress: Arc<SharedProgress>,
    /// The items that wait to be sent, in order.
    pending: VecDeque<BatchItem>,
    pending_bytes: usize,
    /// The logs whose floors may have risen since the members' nodes were last told.
    moved: BTreeSet<LogKey>,
    loads: HashMap<NodeId, NodeLoad>,
    /// The highest [`NodeLoad::due`] at which a batch was sent.
    virtual_time: u64,
    /// Is set if this node's log may have lost events, as by a restore from a backup, and no replica has said yet
    /// whether it has.
    unverified: Option<Unverified>,
    /// The sequences in which such events could lie. They stay untaken until a replica says that none do, so
    /// that the next dispatcher sends the events if they are refilled.
    doubted: Vec<Span>,
}

impl GroupDispatcher {
    /// Adds to the progress what the members' nodes and the backups know of it.
    pub(crate) async fn learn_progress(&self) {
        let Self { context, backups, key, progress, .. } = self;
        let give_up = Instant::now() + self.patience;
        loop {
            // Once the node is ready, it has the adverts of all members.
            if let Ok(Err(_closed)) = timeout_at(give_up, context.ready()).await {
                // Nothing was learnt, so the caller must not go on. Closing drops this task.
                std::future::pending::<()>().await;
            }
            let members = self.members.borrow().clone();
            let nodes: Vec<_> = members.keys().copied().collect();
            let asked = join_all(members.into_iter().map(|(node, it)| self.ask(node, it)));
            let (answered, ()) = join(asked, backups.ask_all(key, progress, &nodes)).await;
            // A silent node is asked again. Assuming that it took nothing would repeat events, or skip some.
            if answered.iter().all(|answered| *answered)
                || answered.iter().any(|answered| *answered) && !progress.read().floors().is_empty()
                || self.members.has_changed().is_err()
                || Instant::now() >= give_up
            {
                return;
            }
            sleep(QUIET).await;
        }
    }

    /// Asks `node` for the progress, and returns whether it answered. A node of protocol 1.0 is asked with an
    /// empty batch.
    async fn ask(&self, node: NodeId, on_node: NodeMembers) -> bool {
        if on_node.keeps_progress {
            return self.backups.ask(node, &self.key, &self.progress).await;
        } else if matches!(self.source, EventSource::Orphan(_)) {
            return true;
        }
        let (.., taken) = self.send(node, Vec::new()).await;
        taken.map(|taken| self.progress.update(|progress| progress.raise(taken.floors))).is_some()
    }

    /// Dispatches `input` until it has ended and all of it is taken, and then returns `true`. It stops early if the
    /// group has no members left, or `stop` is cancelled.
    pub(crate) async fn run(
        mut self,
        mut input: BoxStream<'_, BatchItem>,
        stop: &CancellationToken,
    ) -> bool {
        let mut in_flight = FuturesUnordered::new();
        let (mut open, mut reading) = (!stop.is_cancelled(), true);
        // The batches that are in flight at the end are waited for, since their answers add to the progress.
        while open || !in_flight.is_empty() {
            while open && let Some((node, items)) = self.next_batch() {
                in_flight.push(self.send(node, items));
            }
            if open && !reading && self.pending.is_empty() && in_flight.is_empty() {
                in_flight.extend(self.nodes().into_iter().map(|node| self.send(node, Vec::new())));
                open = false;
                continue;
            }
            let room = open && reading && self.has_room();
            tokio::select! {
                Some((node, items, taken)) = in_flight.next() => self.settle(node, items, taken),
                first = input.next(), if room => reading = self.read_input(first, &mut input),
                changed = self.members.changed(), if open => {
                    open = changed.is_ok();
                    let members = self.members.borrow();
                    self.loads.retain(|node, load| load.in_flight > 0 || members.contains_key(node));
                }
                () = verified(self.unverified.as_ref()), if !self.doubted.is_empty() => self.end_doubts(),
                () = stop.cancelled(), if open => open = false,
                () = sleep(QUIET), if open && !(self.moved.is_empty() && self.pending.is_empty()) => {
                    if !self.moved.is_empty() {
                        in_flight.extend(self.nodes().into_iter().map(|node| self.send(node, Vec::new())));
                        self.moved.clear();
                    }
                }
            }
        }
        !reading && self.pending.is_empty()
    }

    /// Sends a batch to `node`. An empty batch only passes floors on.
    fn send(
        &self,
        node: NodeId,
        items: Vec<BatchItem>,
    ) -> impl Future<Output = (NodeId, Vec<BatchItem>, Option<Taken>)> + use<> {
        let logs: Vec<_> = match items.first() {
            Some(first) => first.span.iter().map(|span| span.log).collect(),
            None => self.moved.iter().copied().take(MAX_FLOORS).collect(),
        };
        let floors = logs.into_iter().map(|log| (log, self.progress.read().floor(log))).collect();
        let header = BatchHeader::new(self.key.clone(), self.source, floors, &items);
        let sender = self.sender.clone();
        async move {
            let taken = sender.send(node, header, &items).await;
            (node, items, taken)
        }
    }

    /// The nodes that can be sent this dispatcher's batches.
    fn nodes(&self) -> Vec<NodeId> {
        let members = self.members.borrow();
        members.iter().filter(|(_, it)| it.accepts(self.source)).map(|(node, _)| *node).collect()
    }

    fn has_room(&self) -> bool {
        let most = MAX_PENDING_BYTES.min(self.buffer_limit.load(Relaxed));
        self.pending.len() < MAX_PENDING_ITEMS && self.pending_bytes < most
    }

    /// Adds `next` to the pending items, with whatever else the input has ready. Returns `false` if the input has ended.
    fn read_input(
        &mut self,
        mut next: Option<BatchItem>,
        input: &mut BoxStream<'_, BatchItem>,
    ) -> bool {
        while let Some(mut entry) = next {
            entry.span.iter_mut().for_each(|span| self.leave_out_doubted(span));
            self.pending_bytes += entry.weight();
            self.pending.push_back(entry);
            match self.has_room().then(|| input.next().now_or_never()).flatten() {
                Some(more) => next = more,
                None => return true,
            }
        }
        false
    }

    /// Cuts from `span` the sequences in which lost events could lie, and remembers those that are still in doubt.
    fn leave_out_doubted(&mut self, span: &mut Span) {
        let Some(unverified) = &self.unverified else { return };
        let after = span.after.max(self.progress.read().floor(span.log));
        if let Some(sure) = unverified.sure_after(after, span.through) {
            if !unverified.has_loss(after, sure) {
                self.doubted.push(Span { log: span.log, after, through: sure });
            }
            span.after = sure;
        }
    }

    /// Counts as taken the doubted sequences in which nothing turned out to be lost.
    fn end_doubts(&mut self) {
        let Some(unverified) = &self.unverified else { return };
        self.doubted.retain(|span| !unverified.has_loss(span.after, span.through));
        self.moved.extend(self.doubted.iter().map(|span| span.log));
        self.progress.update(|progress| progress.add_all(self.doubted.drain(..)));
    }

    /// Whether the rules let `node` have the item.
    fn may_have(access: &Access, node: &NodeId, entry: &BatchItem) -> bool {
        entry
            .item
            .as_ref()
            .map_or(true, |event| access.node_may(node, mesh_auth::Action::Subscribe, event.wire()))
    }

    /// Passes over the first pending events, as long as no member's node may have them.
    fn skip_forbidden(&mut self) {
        let (access, members) = (self.context.access(), self.members.borrow());
        // Nothing is skipped while a node is over its tenant's quota, since it may be allowed the events later. The
        // quota is checked before and after the rules, because it can change meanwhile.
        let within_quota = || !members.keys().any(|node| access.is_over_quota(node));
        let is_for_nobody = |entry: &mut BatchItem| {
            !members.is_empty()
                && within_quota()
                && !members.keys().any(|node| Self::may_have(access, node, entry))
                && within_quota()
        };
        let skipped: Vec<_> =
            std::iter::from_fn(|| self.pending.pop_front_if(is_for_nobody)).collect();
        drop(members);
        self.pending_bytes -= skipped.iter().map(BatchItem::weight).sum::<usize>();
        self.record(&skipped);
    }

    /// Chooses the next node that has fewer batches in flight than members, and takes a batch for it.
    fn next_batch(&mut self) -> Option<(NodeId, Vec<BatchItem>)> {
        self.skip_forbidden();
        let (access, members) = (self.context.access(), self.members.borrow());
        let first = self.pending.front()?;
        let able = || members.iter().filter(|(_, it)| it.accepts(self.source));
        for (node, _) in able() {
            let new = NodeLoad { in_flight: 0, batch_size: 16, refused: None, due: 0 };
            self.loads.entry(*node).or_insert(new);
        }
        let is_cooling = |load: &NodeLoad| load.refused.is_some_and(|at| at.elapsed() < COOLDOWN);
        let all_cooling = able().all(|(node, _)| is_cooling(&self.loads[node]));
        let is_free = |node: &NodeId, load: &NodeLoad| {
            // Even if every node refuses, there is a short pause, so that quick refusals cause no busy loop.
            let cooled = load
                .refused
                .is_none_or(|at| at.elapsed() >= if all_cooling { QUIET / 2 } else { COOLDOWN });
            cooled
                && Self::may_have(access, node, first)
                && members
                    .get(node)
                    .is_some_and(|it| it.accepts(self.source) && load.in_flight < it.count)
        };
        let free = self.loads.iter_mut().filter(|(node, load)| is_free(node, load));
        let (node, load) = free.min_by_key(|(node, load)| (load.due, **node))?;
        // A node gets batches in proportion to its number of members.
        self.virtual_time = self.virtual_time.max(load.due);
        load.due = self.virtual_time + (1 << 20) / members[node].count as u64;
        load.in_flight += 1;

        let member_count = able().map(|(_, it)| it.count).sum();
        let share = self.pending.len().div_ceil(member_count).min(load.batch_size);
        let (mut items, mut bytes) = (Vec::new(), 0);
        while items.len() < share
            && bytes < MAX_BYTES
            && let Some(entry) = self.pending.pop_front_if(|it| Self::may_have(access, node, it))
        {
            bytes += entry.weight();
            items.push(entry);
        }
        self.pending_bytes -= bytes;
        Some((*node, items))
    }

    /// Counts `items` as taken.
    fn record(&mut self, items: &[BatchItem]) {
        let spans = items.iter().filter_map(|entry| entry.span);
        if spans.clone().next().is_some() {
            self.moved.extend(spans.clone().map(|span| span.log));
            self.progress.update(|progress| progress.add_all(spans));
        }
    }

    /// Records what `node` took of `items`, and puts the others back.
    fn settle(&mut self, node: NodeId, mut items: Vec<BatchItem>, taken: Option<Taken>) {
        let sent = items.len();
        let (count, in_doubt) = taken.map_or((0, sent), |it| (it.count.min(sent), it.in_doubt));
        if let Some(load) = self.loads.get_mut(&node).filter(|_| sent > 0) {
            let batch_size = if count == sent { load.batch_size.max(2 * count) } else { count + 1 };
            (load.in_flight, load.batch_size) = (load.in_flight - 1, batch_size.min(MAX_ITEMS));
            load.refused = (count == 0).then(Instant::now);
        }
        self.record(&items[..count]);
        items.drain(..count);

        // Of the events that a member may have had, the stored ones are sent again. Live events are
        // promised at most once, so a gap replaces them.
        let is_unstored = |entry: &mut BatchItem| entry.item.is_ok() && entry.span.is_none();
        let missed = items.extract_if(..in_doubt.min(sent - count), is_unstored).count() as u64;
        if missed > 0 {
            let origin = Some(self.context.id());
            let gap = Gap::from_parts(GapCause::Link, origin, Some(missed));
            items.push(BatchItem { item: Err(gap), span: None });
        }
        self.pending_bytes += items.iter().map(BatchItem::weight).sum::<usize>();
        items.into_iter().rev().for_each(|entry| self.pending.push_front(entry));
    }
}

/// Waits until a replica has said what this node's log has lost, if that is not known yet.
async fn verified(unverified: Option<&Unverified>) {
    if let Some(unverified) = unverified {
        unverified.verified().await;
    }
}

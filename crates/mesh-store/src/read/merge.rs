//! Gives a subscription its history in the order of the timestamps, across all sources.
//!
//! Each source is read up to where it went when it was found. The feeds then go on from there, each by
//! itself. A source that is slow, or that must be waited for, is left to its feed early, so that it holds up
//! no other.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use mesh_event::Event;
use mesh_event::delivery::Item;
use mesh_log::Source;
use mesh_router::Listener;
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use tokio::time::{sleep, timeout};

use crate::base::eligibility::{confined, read_pattern};
use crate::base::events::{count_arrivals, items_of};
use crate::base::start::{since_of, wants_of};
use crate::fetch::fetcher::Fetcher;
use crate::locate::survey::Survey;
use crate::read::absent::{Absence, absences};
use crate::read::feeds::Feeds;
use crate::tracking::late::{NoticeCount, ReadPositions};
use crate::wire::notice::{Inquiry, InquiryKind};
use crate::wire::protocol::{
    Batch, HolderKind, Holding, Hole, Loss, PAGE_RECORDS, Pull, Want, condense, key_of,
};

/// Finds the history that `listener` asked for, merges it, and sets its feeds going.
pub(crate) async fn find_history(feeds: &Feeds, listener: Arc<Listener>) {
    let wants = listener.patterns.iter().map(|pattern| Want {
        pattern: read_pattern(&feeds.base, pattern, listener.tenant()),
        after: 0,
        since: 0,
    });
    let patterns: Vec<_> = condense(wants.collect()).into_iter().map(|want| want.pattern).collect();
    let inquiry = Inquiry::new(&patterns, listener.start.earliest(), InquiryKind::Extents);
    let search = async {
        let (mut reached, mut rounds) = (HashMap::default(), 0);
        let positions = feeds.fetcher.late.register(vec![listener.id]);
        let survey = loop {
            let limit = feeds.base.context.confirm_timeout() / 2;
            let survey = feeds.locator.survey_within(inquiry.clone(), limit).await;
            rounds += 1;
            if listener.merged.initialized()
                || merge_round(&feeds.fetcher, &listener, &survey, &mut reached, &positions).await
                    <= PAGE_RECORDS as usize
                || rounds == MAX_ROUNDS
            {
                break survey;
            }
        };
        let _ = listener.merged.set(reached);
        drop(positions);
        let own = confined(&feeds.base, &listener.patterns, listener.tenant());
        let absences = absences(&feeds.fetcher, &survey, &own, &listener.start).await;
        let Survey { holders, silent, .. } = survey;
        // All holders of a source are added together, so that its reader starts with the best.
        holders.into_iter().for_each(|(source, holders)| feeds.add_holders(source, holders));
        let late = silent.into_iter().map(|node| feeds.learn_from(node, inquiry.clone()));
        let gaps = absences.into_iter().map(|absence| report_absence(feeds, &listener, absence));
        tokio::join!(futures_util::future::join_all(late), futures_util::future::join_all(gaps));
    };
    listener.gone.run_until_cancelled(Box::pin(search)).await;
}

/// Runs one round of merging from the positions in `reached`, and advances those. Returns the number of
/// events and gaps.
async fn merge_round(
    fetcher: &Fetcher,
    listener: &Listener,
    survey: &Survey,
    reached: &mut HashMap<mesh_event::delivery::LogKey, u64>,
    positions: &ReadPositions,
) -> usize {
    let input = |(source, holders): (&Source, &Vec<(NodeId, Holding)>)| {
        let start = listener.start.position(key_of(*source));
        let position = reached.get(&key_of(*source)).copied().unwrap_or(start);
        Input {
            source: *source,
            holders: holders.clone(),
            origin_lost_it: survey.answered.contains(&source.origin)
                && holders.iter().all(|(_, holding)| holding.kind != HolderKind::Origin),
            position,
            until: survey.through(source),
            items: VecDeque::new(),
            next: 0,
            seeking_oldest: listener.seeks_oldest && position == 0,
            notices: NoticeCount::default(),
            dropped: 0,
        }
    };
    let read = survey.holders.iter().filter(|(source, _)| listener.reads(source.origin));
    let inputs: Vec<_> = read.map(input).filter(|input| !input.is_done()).collect();
    if inputs.len() < 2 {
        return 0;
    }
    let mut merge = Merge { fetcher, listener, positions, inputs, read: (0, 0), held: 0 };
    let delivered = merge.run().await;
    reached.extend(merge.inputs.iter().map(|input| (key_of(input.source), input.position)));
    delivered
}

/// Gives `listener` a gap for events that are known to exist, unless their origin comes back in time.
async fn report_absence(feeds: &Feeds, listener: &Listener, absence: Absence) {
    let Some(source) = absence.known.filter(|source| listener.reads(source.origin)) else {
        return;
    };
    if !absence.is_final {
        let mut storage_nodes = feeds.base.storage_nodes.subscribe();
        let is_back = async {
            while storage_nodes
                .wait_for(|storage_nodes| storage_nodes.contains(&source.origin))
                .await
                .is_ok()
            {
                match feeds.locator.inquire(source.origin, Inquiry::copies_of(vec![source])).await {
                    Some(reply) => {
                        return reply
                            .holdings
                            .iter()
                            .any(|it| it.source == source && it.kind == HolderKind::Origin);
                    }
                    None => sleep(feeds.base.config.patience / 64).await,
                }
            }
            false
        };
        if timeout(feeds.base.config.patience, is_back).await == Ok(true) {
            return;
        }
    }
    // A feed that was told of those events reports them itself. It must be woken, since with no holder
    // left nothing else has it take up a new listener.
    let is_announced = feeds.get(&source).is_some_and(|feed| {
        feed.update_holders(|_| {});
        let (holders, position) = (feed.holders.borrow(), listener.start.position(key_of(source)));
        !feed.closed.is_cancelled() && holders.announced() > holders.copied_through().max(position)
    });
    if !is_announced {
        listener.mailbox.push_stored(vec![Err(absence.gap())]).await;
    }
}

/// How many sources are read at once.
const CONCURRENCY: usize = 16;
/// The assumed size of an event in bytes, until some have been read.
const FIRST_GUESS: usize = 4096;
/// How many events are handed to the mailbox at once.
const RUN: usize = 512;
/// The most rounds of merging. Each further round takes in what was stored during the one before.
const MAX_ROUNDS: usize = 8;
/// A source is left to its feed once this many of its batches have had to be read again.
const MAX_DROPPED: u8 = 4;

/// One source's part of the history.
struct Input {
    source: Source,
    holders: Vec<(NodeId, Holding)>,
    /// Whether the origin has answered without this log, so that there is no use in asking or waiting.
    origin_lost_it: bool,
    /// All up to here has been delivered, or is in `items`.
    position: u64,
    until: u64,
    items: VecDeque<Item>,
    /// No event that is yet to be delivered is stamped earlier.
    next: u64,
    /// Whether it asked for the oldest event that is kept, and has not found that yet.
    seeking_oldest: bool,
    /// The count of notices of late events when its last batch was asked for.
    notices: NoticeCount,
    /// How many of its batches were dropped because such a notice arrived while they were under way.
    dropped: u8,
}

impl Input {
    fn weight(&self) -> usize {
        self.items.iter().flatten().map(Event::weight).sum()
    }

    fn is_done(&self) -> bool {
        self.items.is_empty() && self.position >= self.until
    }

    /// Gives up the events that it has read ahead, and remembers only when the first was stamped. It keeps them
    /// if a notice of late events has counted them as read, since its gap would otherwise be false.
    fn unread(&mut self, positions: &ReadPositions) {
        if let Some(Ok(first)) = self.items.front()
            && positions.accept(self.notices, self.source, first.sequence - 1)
        {
            (self.position, self.items) = (first.sequence - 1, VecDeque::new());
        }
    }
}

struct Merge<'a> {
    fetcher: &'a Fetcher,
    listener: &'a Listener,
    positions: &'a ReadPositions,
    inputs: Vec<Input>,
    /// The number and the weight of the events that have been read.
    read: (usize, usize),
    /// The weight of those that are in the inputs.
    held: usize,
}

impl Merge<'_> {
    /// Delivers the inputs in the order of their timestamps, and returns the number of events and gaps.
    async fn run(&mut self) -> usize {
        let (mut delivered, mut run) = (0, Vec::new());
        let mut order: BinaryHeap<_> = (0..self.inputs.len()).map(|at| Reverse((0, at))).collect();
        while let Some(Reverse((_, at))) = order.pop() {
            if self.inputs[at].items.is_empty() {
                // Those that are next and empty too are read at the same time.
                let mut due = vec![at];
                while due.len() < CONCURRENCY
                    && order
                        .peek()
                        .is_some_and(|Reverse((_, at))| self.inputs[*at].items.is_empty())
                {
                    due.extend(order.pop().map(|Reverse((_, at))| at));
                }
                self.listener.mailbox.push_stored(std::mem::take(&mut run)).await;
                self.refill(&due).await;
                due.retain(|at| !self.inputs[*at].is_done());
                order.extend(due.into_iter().map(|at| Reverse((self.inputs[at].next, at))));
                continue;
            }
            let input = &mut self.inputs[at];
            run.extend(input.items.pop_front().inspect(|item| {
                self.held -= item.as_ref().map_or(0, Event::weight);
                delivered += 1;
            }));
            if let Some(Ok(event)) = input.items.front() {
                input.next = event.timestamp;
            }
            order.extend((!input.is_done()).then_some(Reverse((input.next, at))));
            if run.len() >= RUN {
                self.listener.mailbox.push_stored(std::mem::take(&mut run)).await;
            }
        }
        self.listener.mailbox.push_stored(run).await;
        delivered
    }

    /// Reads the next page of each input in `due`. Together, all inputs hold about as much as a mailbox.
    async fn refill(&mut self, due: &[usize]) {
        let (fetcher, budget) =
            (self.fetcher, self.fetcher.base.router.config().subscription_queue);
        let usual = self.read.1.checked_div(self.read.0).unwrap_or(FIRST_GUESS).max(1);
        let limit = (budget / self.inputs.len() / usual).clamp(1, PAGE_RECORDS as usize) as u32;
        let reads: Vec<_> = due
            .iter()
            .map(|&at| {
                let Input { source, holders, position, until, .. } = &self.inputs[at];
                let wants =
                    condense(wants_of(&fetcher.base, self.listener, source, *position).collect());
                let pull =
                    Pull { until: *until, limit, ..Pull::new(*source, HolderKind::Origin, wants) };
                async move { (at, fetcher.read_best(pull, holders).await) }
            })
            .collect();
        let notices = fetcher.late.count();
        let batches: Vec<_> = stream::iter(reads).buffer_unordered(CONCURRENCY).collect().await;
        for (at, batch) in batches {
            self.take(at, batch, notices);
        }
        if self.held > budget {
            let mut latest: Vec<_> =
                self.inputs.iter_mut().filter(|it| !it.items.is_empty()).collect();
            latest.sort_by_key(|input| input.next);
            while self.held > budget / 2
                && latest.len() > 1
                && let Some(input) = latest.pop()
            {
                self.held -= input.weight();
                input.unread(self.positions);
                self.held += input.weight();
            }
        }
    }

    /// Puts `batch` in its input. `notices` is the count of notices of late events when it was asked for.
    fn take(&mut self, at: usize, batch: Option<(HolderKind, Batch)>, notices: NoticeCount) {
        let (fetcher, listener, input) = (self.fetcher, self.listener, &mut self.inputs[at]);
        let Some((kind, mut batch)) = batch.filter(|(_, batch)| batch.through > input.position)
        else {
            input.until = input.position;
            return;
        };
        // The feed asks a live origin for what a copy lacks. And a reader that has a place in this log
        // waits for the events that only an absent origin has.
        let may_ask_origin =
            kind != HolderKind::Origin && fetcher.base.storage_nodes.is_live(&input.source.origin);
        let has_place = listener.start.position(key_of(input.source)) > 0;
        let is_left = |hole: &&Hole| may_ask_origin || has_place && hole.loss == Loss::Elsewhere;
        if let Some(hole) =
            batch.holes.iter().find(is_left).copied().filter(|_| !input.origin_lost_it)
        {
            batch.cut_at(hole.first);
            batch.end = true;
        }
        if !self.positions.accept(notices, input.source, input.position.max(batch.through)) {
            input.dropped += 1;
            if input.dropped == MAX_DROPPED {
                input.until = input.position;
            }
            return;
        }
        input.notices = notices;
        if input.holders.iter().all(|(node, _)| *node != fetcher.base.id) {
            count_arrivals(&fetcher.base, &batch.records);
        }
        let since = since_of(&fetcher.base, listener, &input.source);
        batch
            .records
            .retain(|record| record.timestamp > since && listener.takes_topic(&record.topic));
        if input.seeking_oldest {
            batch.holes.retain(|hole| hole.loss != Loss::Retention);
            input.seeking_oldest = batch.records.is_empty();
        }
        input.position = input.position.max(batch.through);
        input.until = if batch.end { input.position } else { input.until };
        input.items = items_of(&fetcher.base, input.source, batch, |_, listener_ids| {
            listener_ids.push(listener.id);
        })
        .into();
        if let Some(Ok(event)) = input.items.front() {
            input.next = event.timestamp;
        }
        let weight = input.weight();
        self.read = (self.read.0 + input.items.len(), self.read.1 + weight);
        self.held += weight;
    }
}

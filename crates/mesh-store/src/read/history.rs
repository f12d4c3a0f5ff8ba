//! Reads stored events a page at a time, with no subscription.

use std::collections::BTreeSet;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use mesh_auth::Action;
use mesh_event::{Gap, GapCause, Page, Start};
use mesh_log::Source;
use mesh_realm::{Error, Handle};
use mesh_wire::{NameError, NodeId, Pattern};

use crate::base::eligibility::{confined, read_pattern};
use crate::base::events::items_of;
use crate::base::start::since_in;
use crate::fetch::fetcher::Fetcher;
use crate::locate::now::cursor_now;
use crate::read::absent::absences;
use crate::wire::notice::{Inquiry, InquiryKind};
use crate::wire::protocol::{Batch, HolderKind, Holding, Loss, PAGE_RECORDS, Pull, Want, key_of};

/// A page ends once its payloads take this much.
const MAX_BYTES: usize = 8 << 20;
/// How often one source is read again for a page, because it gave no record.
const MAX_EMPTY_READS: usize = 16;

/// A request for a [`Page`]. Await it, after setting any options.
///
/// ```no_run
/// # async fn run(store: &mesh_store::Store, node: &mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
/// let first = store.history(node, "orders.*").limit(10).await?;
/// let next = store.history(node, "orders.*").start(mesh_event::Start::Cursor(first.cursor)).await?;
/// # Ok(()) }
/// ```
#[must_use = "nothing is read until this is awaited"]
pub struct History {
    realm: Handle,
    fetcher: Arc<Fetcher>,
    pattern: Result<Pattern, NameError>,
    realms: Option<String>,
    start: Start,
    origin: Option<NodeId>,
    offset: Option<u64>,
    limit: usize,
}

impl History {
    pub(crate) fn new(fetcher: Arc<Fetcher>, realm: Handle, pattern: &str) -> Self {
        let (origin, offset) = (None, None);
        Self {
            realms: realm.target().map(Into::into),
            fetcher,
            realm,
            pattern: Pattern::new(pattern),

            start: Start::Beginning,
            origin,
            offset,
            limit: 100,
        }
    }

    /// Where to begin. Default: the oldest event that is kept.
    pub fn start(mut self, start: Start) -> Self {
        self.start = start;
        self
    }

    /// Reads only the events published through this node, on this page and those that follow.
    pub fn origin(mut self, origin: NodeId) -> Self {
        self.origin = Some(origin);
        self
    }

    /// Reads what gateways bring from another realm, in place of this realm's events. A pattern such as
    /// `com.acme.site.*` stands for every other realm that matches it.
    pub fn realm(mut self, realm: impl Into<String>) -> Self {
        self.realms = Some(realm.into());
        self
    }

    /// Begins at this offset, at each origin. The pattern must be one topic.
    pub fn offset(mut self, offset: u64) -> Self {
        self.offset = Some(offset);
        self
    }

    /// The most events, from 1 to 4,096. Default 100.
    pub fn limit(mut self, limit: usize) -> Self {
        self.limit = limit;
        self
    }

    async fn read(mut self) -> Result<Page, Error> {
        let pattern = self.realm.resolve_pattern(self.realms.as_deref(), &self.pattern?).await?;
        let fetcher = &*self.fetcher;
        if !(1..=PAGE_RECORDS as usize).contains(&self.limit) {
            return Err(Error::Invalid("the limit must be from 1 to 4,096"));
        } else if self.offset.is_some() && pattern.literal_prefix() != pattern.as_str() {
            return Err(Error::Invalid(
                "an offset counts within one topic, so it cannot go with a wildcard",
            ));
        } else if fetcher.base.context.is_closed() {
            return Err(Error::Closed);
        }
        let seeks_oldest = self.start == Start::Beginning && self.offset.is_none();
        let patterns =
            confined(&fetcher.base, std::slice::from_ref(&pattern), self.realm.actor().tenant());
        let mut cursor = match self.start {
            Start::Now => cursor_now(&fetcher.locator, &patterns).await,
            start => start.into_cursor(0),
        };
        cursor.origin = self.origin.or(cursor.origin);
        let survey = fetcher
            .locator
            .survey(Inquiry::new(&patterns, cursor.earliest(), InquiryKind::Extents))
            .await;
        let absences = absences(fetcher, &survey, &patterns, &cursor).await;
        let mut away: BTreeSet<_> = absences.iter().map(|absence| absence.origin).collect();

        let pattern = read_pattern(&fetcher.base, &pattern, self.realm.actor().tenant());
        let read = |(source, holders): (Source, &Vec<_>)| {
            let (after, since) =
                (cursor.position(key_of(source)), since_in(&fetcher.base, &cursor, &source));
            let wants = vec![Want { pattern: pattern.clone(), after, since }];
            let (offset, limit, holders) = (self.offset, self.limit as u32, holders.clone());
            let pull = Pull { offset, limit, ..Pull::new(source, HolderKind::Origin, wants) };
            async move { (source, since, read_records(fetcher, pull, &holders).await) }
        };
        let holders = survey.holders.iter().map(|(source, holders)| (*source, holders));
        let reads: Vec<_> =
            holders.filter(|(source, _)| cursor.reads(source.origin)).map(read).collect();
        let mut earliest = Earliest { batches: Vec::new(), limit: self.limit, bound: None };
        let mut reads = stream::iter(reads).buffer_unordered(16);
        while let Some((source, since, batch)) = reads.next().await {
            match batch {
                Some((kind, mut batch)) => {
                    // A partial copy cannot say whether more followed, unless a summary does.
                    let is_unsure = kind == HolderKind::Partial
                        && batch.end
                        && !survey.extents.contains_key(&source);
                    away.extend(is_unsure.then_some(source.origin));
                    batch.records.retain(|record| record.timestamp > since);
                    earliest.add(source, batch);
                }
                None => drop(away.insert(source.origin)),
            }
        }

        let unavailable = |origin| Gap::from_parts(GapCause::Unavailable, Some(origin), None);
        let mut page = Page::default();
        (page.gaps, page.cursor) = (away.into_iter().map(unavailable).collect(), cursor.clone());
        let mut events = Vec::new();
        for (source, mut batch) in earliest.batches {
            if seeks_oldest {
                batch.holes.retain(|hole| hole.loss != Loss::Retention);
            }
            batch
                .records
                .retain(|record| self.realm.actor().allows(Action::Subscribe, &record.topic));
            page.more |= !batch.end;
            // A position overrides the cursor's time, so it must not be set before that time has come.
            if !batch.records.is_empty()
                || !batch.holes.is_empty()
                || !batch.end
                || cursor.since == 0
            {
                page.cursor.raise(key_of(source), batch.through);
            }
            let mut latest = 0;
            for item in
                items_of(&fetcher.base, source, batch, |_, listener_ids| listener_ids.push(0))
            {
                match (item, page.gaps.last_mut()) {
                    (Ok(event), _) => {
                        latest = event.timestamp.max(latest);
                        events.push(((latest, source), event));
                    }
                    (Err(gap), Some(last))
                        if (last.cause, last.origin) == (gap.cause, gap.origin) =>
                    {
                        last.absorb(&gap);
                    }
                    (Err(gap), _) => page.gaps.push(gap),
                }
            }
        }
        events.sort_by_key(|(place, _)| *place);
        page.events = events.into_iter().map(|(_, event)| event).collect();
        Ok(page)
    }
}

/// Reads a batch, and reads on while that has only holes. Without a record, nothing would say which of the
/// other sources' events come before this one's.
async fn read_records(
    fetcher: &Fetcher,
    mut pull: Pull,
    holders: &[(NodeId, Holding)],
) -> Option<(HolderKind, Batch)> {
    let (mut kind, mut batch) = fetcher.read_best(pull.clone(), holders).await?;
    for _ in 0..MAX_EMPTY_READS {
        if batch.end || !batch.records.is_empty() {
            break;
        }
        pull.wants.iter_mut().for_each(|want| want.after = want.after.max(batch.through));
        let Some((next_kind, next)) = fetcher.read_best(pull.clone(), holders).await else { break };
        batch.holes.extend(next.holes);
        (kind, batch.records, batch.end) = (next_kind, next.records, next.end);
        batch.through = batch.through.max(next.through);
    }
    Some((kind, batch))
}

/// A record's timestamp, log and sequence.
type Place = (u64, Source, u64);

/// Where each record of a batch sorts. Timestamps go back where a clock was found to have been ahead,
/// and records must keep their order even there.
fn places(batch: &Batch) -> impl Iterator<Item = (Place, &mesh_log::Record)> {
    batch.records.iter().scan(0, |latest, record| {
        *latest = record.timestamp.max(*latest);
        Some(((*latest, record.source, record.sequence), record))
    })
}

/// The earliest records of the batches that have been read so far.
struct Earliest {
    batches: Vec<(Source, Batch)>,
    limit: usize,
    /// No record after this place can be on the page.
    bound: Option<Place>,
}

impl Earliest {
    /// Adds `batch`, and cuts all batches to the earliest `limit` records that no unread record can come before.
    fn add(&mut self, source: Source, batch: Batch) {
        let unread_from = places(&batch).last().filter(|_| !batch.end).map(|(place, _)| place);
        self.batches.push((source, batch));
        let records = self.batches.iter().flat_map(|(_, batch)| places(batch));
        let mut order: Vec<_> =
            records.map(|(place, record)| (place, record.payload.len())).collect();
        order.sort_unstable();
        let mut bytes = 0;
        let full_at = order.into_iter().zip(1..).find_map(|((place, size), count)| {
            bytes += size;
            (count >= self.limit || bytes >= MAX_BYTES).then_some(place)
        });
        self.bound = [self.bound, unread_from, full_at].into_iter().flatten().min();
        let Some(bound) = self.bound else { return };
        for (_, batch) in &mut self.batches {
            let beyond = places(batch).map(|(place, _)| place).find(|place| *place > bound);
            beyond.into_iter().for_each(|(.., sequence)| batch.cut_at(sequence));
        }
    }
}

impl IntoFuture for History {
    type Output = Result<Page, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.read())
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_full_however_many_logs_were_cut_for_it() {
        let mut earliest = Earliest { batches: Vec::new(), limit: 4, bound: None };
        for (byte, timestamps) in [(1, &[1, 90][..]), (2, &[10, 11, 12, 13]), (3, &[2])] {
            let source = Source { origin: NodeId::from_bytes([byte; 32]), epoch: 1 };
            let record = |time: &u64| {
                mesh_log::Record::new(
                    source,
                    *time,
                    "a".parse().unwrap(),
                    0,
                    *time,
                    bytes::Bytes::new(),
                )
            };
            let records = timestamps.iter().map(record).collect();
            earliest.add(source, Batch { records, through: 100, end: true, holes: Vec::new() });
        }
        let kept = earliest.batches.iter().flat_map(|(_, batch)| &batch.records);
        assert_eq!(kept.map(|record| record.timestamp).collect::<Vec<_>>(), [1, 10, 11, 2]);
    }
}

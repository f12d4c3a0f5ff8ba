//! Stored events a page at a time, with no subscription.

use std::fmt;
use std::pin::Pin;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use mesh_log::Source;
use mesh_swim::State;
use mesh_wire::{NameError, NodeId, Pattern};
use tokio::time::timeout;

use super::holders::Holders;
use super::key_of;
use super::locate::Survey;
use super::protocol::{Batch, Holding, Kind, Loss, PAGE_RECORDS, Pull, Want};
use crate::control::Metadata;
use crate::handle::Shared;
use crate::{Error, Gap, GapCause, Page, PubSub, Start};
use mesh_auth::Action;

/// How long one holder may take over one batch before the next is asked.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(5);
/// A page ends once its payloads take this much.
const MAX_BYTES: usize = 8 << 20;

/// A request for a [`Page`]. Await it, after setting any options.
#[must_use = "nothing is read until this is awaited"]
pub struct History {
    realm: PubSub,
    pattern: Result<Pattern, NameError>,
    realms: Option<String>,
    start: Start,
    origin: Option<NodeId>,
    offset: Option<u64>,
    limit: usize,
}

impl History {
    pub(crate) fn new(realm: PubSub, pattern: &str) -> Self {
        let (origin, offset) = (None, None);
        Self {
            realms: realm.other.clone(),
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

    /// Reads another realm, as [`Subscribe::realm`](crate::Subscribe::realm) does.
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
        let pattern =
            crate::crossing::readable(&mut self.realm, self.realms.as_deref(), &self.pattern?)
                .await?;
        let shared = self.realm.shared();
        if !(1..=PAGE_RECORDS as usize).contains(&self.limit) {
            return Err(Error::Invalid("the limit must be from 1 to 4,096"));
        } else if self.offset.is_some() && pattern.literal_prefix() != pattern.as_str() {
            return Err(Error::Invalid(
                "an offset counts within one topic, so it cannot go with a wildcard",
            ));
        } else if shared.closing.is_cancelled() {
            return Err(Error::Closed);
        }
        let seeks_oldest = self.start == Start::Beginning && self.offset.is_none();
        let mut cursor = self.start.into_cursor(shared.local.clock.now());
        cursor.origin = self.origin.or(cursor.origin);
        let Survey { mut holders, mut silent } =
            shared.survey(std::slice::from_ref(&pattern), cursor.since).await;
        holders.retain(|source, _| cursor.reads(source.origin));
        silent.extend(shared.dead_keepers());
        // Only gateways have other realms' events, and a strict node takes none from one.
        let (foreign, strict) = (
            mesh_wire::scoped::is_reserved(pattern.as_str()),
            shared.access.isolation == crate::Isolation::Strict,
        );
        silent.retain(|node| {
            match shared.access.claims_of(node).is_some_and(|claims| claims.is_gateway()) {
                true => !strict,
                false => !foreign,
            }
        });
        silent.retain(|node| {
            cursor.origin.is_none_or(|origin| origin == *node)
                && !holders.keys().any(|source| source.origin == *node)
        });

        let pull = |source| {
            let want = Want {
                pattern: pattern.clone(),
                after: cursor.position(key_of(source)),
                since: cursor.since,
            };
            Pull {
                offset: self.offset,
                limit: self.limit as u32,
                ..Pull::new(source, Kind::Origin, vec![want])
            }
        };
        let reads: Vec<_> = holders
            .into_iter()
            .map(|(source, holders)| shared.read_best(pull(source), holders))
            .collect();
        let mut batches: Vec<(Source, Batch)> = Vec::new();
        let mut reads = stream::iter(reads).buffer_unordered(16);
        while let Some((source, batch)) = reads.next().await {
            match batch {
                Some((kind, batch)) => {
                    // A partial copy cannot say whether more followed.
                    silent.extend((kind == Kind::Partial && batch.end).then_some(source.origin));
                    batches.push((source, batch));
                }
                None => drop(silent.insert(source.origin)),
            }
            keep_earliest(&mut batches, self.limit);
        }

        let unavailable =
            |origin| Gap { cause: GapCause::Unavailable, origin: Some(origin), missed: None };
        let mut page = Page::default();
        (page.gaps, page.cursor) = (silent.into_iter().map(unavailable).collect(), cursor.clone());
        for (source, mut batch) in batches {
            if seeks_oldest {
                batch.holes.retain(|hole| hole.loss != Loss::Retention);
            }
            batch
                .records
                .retain(|record| self.realm.actor().allows(Action::Subscribe, &record.topic));
            page.more |= !batch.end;
            page.cursor
                .positions
                .insert(key_of(source), batch.through.max(cursor.position(key_of(source))));
            for item in shared.items_of(source, batch, |_, lanes| lanes.push(0)) {
                match (item, page.gaps.last_mut()) {
                    (Ok(event), _) => page.events.push(event),
                    (Err(gap), Some(last))
                        if (last.cause, last.origin) == (gap.cause, gap.origin) =>
                    {
                        last.absorb(&gap);
                    }
                    (Err(gap), _) => page.gaps.push(gap),
                }
            }
        }
        page.events.sort_by_key(|event| (event.timestamp, event.origin()));
        Ok(page)
    }
}

/// Cuts the batches to the earliest `limit` records that no unread record can come before.
fn keep_earliest(batches: &mut [(Source, Batch)], limit: usize) {
    let records = batches.iter().flat_map(|(_, batch)| &batch.records);
    let mut order: Vec<_> =
        records.map(|record| ((record.timestamp, record.source), record.payload.len())).collect();
    order.sort_unstable();
    let (mut last, mut bytes) = (None, 0);
    for (place, size) in order.into_iter().take(limit) {
        if bytes < MAX_BYTES {
            (last, bytes) = (Some(place), bytes + size);
        }
    }
    let unfinished = batches
        .iter()
        .filter(|(_, batch)| !batch.end)
        .filter_map(|(_, batch)| batch.records.last());
    let last = unfinished.map(|record| (record.timestamp, record.source)).chain(last).min();
    for (_, batch) in batches {
        if let Some(record) =
            batch.records.iter().find(|record| Some((record.timestamp, record.source)) > last)
        {
            batch.cut_at(record.sequence);
        }
    }
}

impl Shared {
    /// One batch from the best holder that answers, and which kind of holder that is.
    pub(super) async fn read_best(
        &self,
        pull: Pull,
        found: Vec<(NodeId, Holding)>,
    ) -> (Source, Option<(Kind, Batch)>) {
        let mut holders = Holders::new(pull.source);
        holders.origin_lost_it = true;
        found.into_iter().for_each(|(node, holding)| holders.note(node, holding));
        (pull.source, self.read_from(pull, &holders).await)
    }

    pub(super) async fn read_from(&self, pull: Pull, holders: &Holders) -> Option<(Kind, Batch)> {
        // Of gateways, the one that has come furthest.
        let position =
            if pull.source.origin.is_derived() { holders.announced.saturating_sub(1) } else { 0 };
        for (holder, kind) in holders.ranked(position, |node| self.is_keeper(node)) {
            if let Ok(Ok(batch)) =
                timeout(HOLDER_TIMEOUT, self.fetch(holder, Pull { kind, ..pull.clone() })).await
            {
                return Some((kind, batch));
            }
        }
        None
    }

    pub(super) fn dead_keepers(&self) -> Vec<NodeId> {
        let control = &self.machine.lock().control;
        let gone =
            control.members().filter(|member| matches!(member.state(), State::Dead | State::Left));
        gone.filter(|member| Metadata::of(member).stores).map(|member| member.id()).collect()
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

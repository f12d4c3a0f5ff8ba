//! Answering other nodes' questions about logs, and taking their news.

use std::sync::Arc;

use bytes::Bytes;
use mesh_log::{Limits, Log, Query, Source, SourceInfo};
use mesh_wire::{NodeId, Pattern, Protocol, WireError, codec};

use crate::locate::{Inquiry, MAX_HOLDINGS, MAX_REPORTED, PURPOSE, Reply};
use crate::notice::{Message, Notice, Question, ReplicaState, Report, Request};
use crate::protocol::{Holding, Kind, MAX_WANTS};
use crate::reader::extent;
use crate::store::Store;
use crate::{Storage, blocking, rollback};
use mesh_realm::clock::{ClockOffset, TOLERANCE};

impl Store {
    /// Takes the payload of an envelope.
    pub(crate) fn handle_notice(
        self: &Arc<Self>,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        let (body, signature): (Bytes, Bytes) = codec::decode(payload)?;
        let message = Message::decode(&body)?;
        if message.needs_signature() {
            match self.context.verify(from, PURPOSE, &body, &signature) {
                Some(true) => {}
                Some(false) => return Err(WireError::Invalid("signature")),
                // A node that is not known yet will say it again.
                None => return Ok(()),
            }
        }
        let Message { notice, request, report } = message;
        match notice {
            Notice::Answer(id, holdings) => {
                if let Some(asker) = self.locator.asked.lock().remove(&(from, id)) {
                    let _ = asker.send(Reply { holdings, report });
                }
            }
            Notice::Question(id, Question::News(holdings)) => {
                // Its events cannot be placed in time before its clock is known. It will say it again.
                let is_placed = holdings.is_empty() || self.clock.skews().is_measured(&from);
                if self.is_keeper(&from) && is_placed {
                    self.take_news(from, Reply { holdings, report });
                    self.answer(from, id, Reply::default());
                }
            }
            Notice::Question(id, Question::Inquiry { patterns, since, now }) => {
                self.clock.observe(now);
                self.take_inquiry(from, id, Inquiry { patterns, since, request });
            }
        }
        Ok(())
    }

    fn take_news(self: &Arc<Self>, from: NodeId, mut news: Reply) {
        self.take_plausible(from, &mut news);
        self.learn(from, news.holdings);
        let Some(Report { replicas, summaries, passed_over, .. }) = news.report else { return };
        replicas.into_iter().for_each(|replica| self.replica_reported(from, replica));
        if let Some(storage) = &self.storage {
            let now = self.clock.physical();
            for mut summary in summaries {
                summary.seen =
                    if summary.source.origin == from { now } else { summary.seen.min(now) };
                storage.summaries.remember(summary);
            }
        }
        if let Some(notice) = passed_over.filter(|notice| notice.source.origin == from) {
            rollback::report_passed_over(self, notice);
        }
    }

    fn take_inquiry(self: &Arc<Self>, from: NodeId, id: u64, mut inquiry: Inquiry) {
        let Some(asker) = self.access.claims_of(&from) else { return };
        if self.has_nothing_for(&inquiry) {
            return self.answer(from, id, Reply::default());
        }
        let Ok(permit) = self.locator.inquiries.clone().try_acquire_owned() else { return };
        let store = self.clone();
        self.context.spawn(async move {
            let asked = inquiry.patterns.iter().take(MAX_WANTS);
            inquiry.patterns = asked.filter_map(|it| store.access.confine(&asker, it)).collect();
            let mut reply = store.reply_to(inquiry).await;
            let is_open = |source: &Source| store.access.may_read_log(&asker, &source.origin);
            reply.holdings.retain(|holding| is_open(&holding.source));
            if let Some(report) = &mut reply.report {
                report.offsets.retain(|(source, _)| is_open(source));
                report.replicas.retain(|replica| is_open(&replica.source));
                report.extents.retain(|extent| is_open(&extent.source));
            }
            store.answer(from, id, reply);
            drop(permit);
        });
    }

    /// Whether the answer is plainly empty. Most are, when subscriptions begin and clocks are compared.
    fn has_nothing_for(&self, Inquiry { patterns, since, request }: &Inquiry) -> bool {
        let is_quiet = || {
            let mut logs = self.storage.iter().flat_map(Storage::logs);
            logs.all(|(_, log)| log.last_timestamp() <= *since)
                && self.exports().is_none()
                && !self.is_behind(ClockOffset::default(), *since)
        };
        match request {
            Request::Holdings => patterns.is_empty(),
            Request::Start => is_quiet(),
            Request::Copies(sources) => sources.is_empty(),
            Request::Extents => false,
        }
    }

    /// Whether a clock with that `offset` from this node's is clearly behind `time`.
    fn is_behind(&self, offset: ClockOffset, time: u64) -> bool {
        offset.latest(self.clock.physical()).saturating_add_signed(TOLERANCE / 2) < time
    }

    fn answer(&self, to: NodeId, id: u64, Reply { holdings, report }: Reply) {
        let report = report.or_else(|| Some(Report { time: self.time(), ..Report::default() }));
        let message =
            Message { notice: Notice::Answer(id, holdings), request: Request::Holdings, report };
        self.context.links().send(to, Protocol::STORE, self.seal(&message), 0);
    }

    fn time(&self) -> (u64, u64) {
        (self.clock.physical(), self.clock.now())
    }

    /// What this node holds for the asker, itself or as a gateway.
    pub(crate) async fn reply_to(&self, inquiry: Inquiry) -> Reply {
        let mut report = Report { time: self.time(), ..Report::default() };
        if self.has_nothing_for(&inquiry) {
            return Reply { holdings: Vec::new(), report: Some(report) };
        }
        let (Inquiry { patterns, since, request }, storage) = (inquiry, self.storage.clone());
        let mut holdings = Vec::new();
        if !matches!(request, Request::Copies(_)) {
            holdings = self.exported(patterns.clone(), since).await;
        }
        let is_start = request == Request::Start;
        if is_start {
            holdings.extend(self.behind(&patterns, since).await);
        }
        report.offsets = self.offsets_of(&holdings);
        if let Some(storage) = storage {
            if request == Request::Extents {
                report.extents = storage.summaries.extents(&patterns);
                // Those of live nodes can be asked of them, so they give way first.
                report.extents[1..].sort_by_key(|it| self.is_keeper(&it.source.origin));
                report.extents.truncate(MAX_REPORTED);
            }
            if let Request::Copies(sources) = &request {
                report.extents = storage.summaries.extents(&[]);
                report.extents.retain(|extent| sources.contains(&extent.source));
            }
            let held;
            (held, report.replicas) =
                blocking(move || held_by(&storage, &patterns, since, &request)).await;
            holdings.extend(held);
        }
        report.time = self.time();
        for (_, log) in self.storage.iter().filter(|_| is_start).flat_map(Storage::logs) {
            report.time.1 = report.time.1.max(log.last_timestamp());
        }
        // Room is left in the envelope for the report.
        let listed = report.offsets.len() + 2 * report.extents.len() + report.replicas.len();
        holdings.truncate(MAX_HOLDINGS.saturating_sub(2 * listed));
        Reply { holdings, report: Some(report) }
    }

    /// The logs whose next events would be stamped before `time`.
    async fn behind(&self, patterns: &[Pattern], time: u64) -> Vec<Holding> {
        let mut found = self.exported(patterns.to_vec(), 0).await;
        let exports = self.exports();
        found.retain(|holding| {
            let offset = exports.as_ref().and_then(|exports| exports.clock_offset(holding.source));
            self.is_behind(offset.unwrap_or_default(), time)
        });
        if let Some(Storage { own, .. }) = &self.storage
            && self.is_behind(ClockOffset::default(), time)
        {
            found.push(Holding {
                source: own.source(),
                kind: Kind::Origin,
                through: self.own_tail(),
            });
        }
        found
    }

    pub(crate) async fn exported(&self, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
        let Some(exports) = self.exports().filter(|_| !patterns.is_empty()) else {
            return Vec::new();
        };
        let sources = exports.holdings(patterns, since).await.into_iter().take(MAX_HOLDINGS);
        sources.map(|(source, through)| Holding { source, kind: Kind::Origin, through }).collect()
    }

    /// The clocks of the derived sources among `holdings`, those furthest behind first.
    pub(crate) fn offsets_of(&self, holdings: &[Holding]) -> Vec<(Source, ClockOffset)> {
        let Some(exports) = self.exports() else { return Vec::new() };
        let derived = holdings.iter().map(|it| it.source).filter(|it| it.origin.is_derived());
        let mut offsets: Vec<_> =
            derived.filter_map(|source| Some((source, exports.clock_offset(source)?))).collect();
        offsets.sort_by_key(|(_, offset)| offset.certain());
        offsets.truncate(MAX_REPORTED);
        offsets
    }
}

/// Whether a reader of `patterns` would get anything from `source`. If in doubt, it is sent to look.
pub(crate) fn has_any(log: &Log, source: Source, patterns: &[Pattern], since: u64) -> bool {
    let page = log.sequence_at(source, since.saturating_add(1)).and_then(|after| {
        log.read(&Query::new(source, patterns).after(after).limits(Limits::new(1, 1)))
    });
    page.map_or(true, |page| !page.records.is_empty() || !page.gaps.is_empty())
}

pub(crate) fn replica_state(log: &Log, info: &SourceInfo) -> ReplicaState {
    let SourceInfo { source, evicted, .. } = *info;
    ReplicaState { source, through: extent(log, Kind::Replica, source), evicted }
}

/// Blocks.
fn held_by(
    storage: &Storage,
    patterns: &[Pattern],
    since: u64,
    request: &Request,
) -> (Vec<Holding>, Vec<ReplicaState>) {
    let (mut holdings, mut replicas) = (Vec::new(), Vec::new());
    for (kind, log) in storage.logs() {
        for info in log.sources().iter().filter(|info| !info.source.origin.is_derived()) {
            let (source, through) = (info.source, extent(log, kind, info.source));
            // A log of copies lists a source of its own, which it never writes.
            if through == 0 && kind != Kind::Origin {
                continue;
            }
            let (is_held, is_reported) = match request {
                Request::Copies(sources) => (sources.contains(&source), sources.contains(&source)),
                _ => (
                    info.last_timestamp > since && has_any(log, source, patterns, since),
                    *request == Request::Extents,
                ),
            };
            holdings.extend(is_held.then_some(Holding { source, kind, through }));
            if kind == Kind::Replica && is_reported && replicas.len() < MAX_REPORTED {
                replicas.push(replica_state(log, info));
            }
        }
    }
    (holdings, replicas)
}

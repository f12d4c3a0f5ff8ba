//! Answers other nodes' questions about logs, and takes in their news.

use std::sync::Arc;

use bytes::Bytes;
use mesh_log::Source;
use mesh_realm::DirectoryMode;
use mesh_wire::{NodeId, Protocol, Topic, WireError, codec};
use tokio::sync::Semaphore;

use crate::base::holdings::{clock_readings, has_nothing_for, reply_to};
use crate::base::node::Base;
use crate::locate::locator::{Locator, PURPOSE};
use crate::read::feeds::Feeds;
use crate::replica_set::state::ReplicaSet;
use crate::wire::notice::{Inquiry, InquiryKind, Notice, NoticeMessage, Question, Reply, Report};
use crate::wire::protocol::MAX_WANTS;

/// The most look-ups of readers that are under way at once, and how often each is tried.
const MAX_LOOK_UPS: usize = 1024;
/// The most of those for topics on which this node has no event yet. An asker can make up any number of them.
const MAX_EARLY_LOOK_UPS: usize = 64;
const LOOK_UP_ATTEMPTS: usize = 6;
/// How long a look-up keeps its permit after it has ended. This limits their rate.
const LOOK_UP_REST: std::time::Duration = std::time::Duration::from_secs(5);
/// The most inquiries that are answered at once. Further ones are dropped, and their senders repeat them.
const MAX_INQUIRIES: usize = 64;

/// Handles the store's envelopes.
pub(crate) struct Responder {
    base: Arc<Base>,
    locator: Arc<Locator>,
    feeds: Arc<Feeds>,
    replica_set: Arc<ReplicaSet>,
    /// One permit for each inquiry that is being answered.
    inquiries: Arc<Semaphore>,
    look_ups: Arc<Semaphore>,
    early_look_ups: Arc<Semaphore>,
}

impl Responder {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        feeds: &Arc<Feeds>,
        replica_set: &Arc<ReplicaSet>,
    ) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            feeds: feeds.clone(),
            replica_set: replica_set.clone(),
            inquiries: Arc::new(Semaphore::new(MAX_INQUIRIES)),
            look_ups: Arc::new(Semaphore::new(MAX_LOOK_UPS)),
            early_look_ups: Arc::new(Semaphore::new(MAX_EARLY_LOOK_UPS)),
        }
    }

    /// Handles the payload of an envelope that claims to come from `from`.
    pub(crate) fn handle_notice(
        self: &Arc<Self>,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        let (body, signature): (Bytes, Bytes) = codec::decode(payload)?;
        let message = NoticeMessage::decode(&body)?;
        if message.needs_signature() {
            match self.base.context.verify(from, PURPOSE, &body, &signature) {
                Some(true) => {}
                Some(false) => return Err(WireError::Invalid("signature")),
                // The sender is not known as a member yet. It repeats the message until it is answered.
                None => return Ok(()),
            }
        }
        let NoticeMessage { notice, request, report } = message;
        match notice {
            Notice::Answer(id, holdings) => {
                self.locator.take_answer(from, id, Reply { holdings, report });
            }
            Notice::Question(id, Question::News(holdings)) => {
                // The sender's events cannot be placed in time until its clock has been measured. It repeats
                // the news until it is answered.
                let is_placed = holdings.is_empty() || self.base.clock.skews().is_measured(&from);
                if self.base.storage_nodes.is_live(&from) && is_placed {
                    self.take_news(from, Reply { holdings, report });
                    self.answer(from, id, Reply::default());
                }
            }
            Notice::Question(id, Question::Inquiry { patterns, since, now }) => {
                self.base.clock.observe(now);
                self.take_inquiry(from, id, Inquiry { patterns, since, request });
            }
        }
        Ok(())
    }

    fn take_news(&self, from: NodeId, mut news: Reply) {
        self.locator.retain_plausible(from, &mut news);
        self.feeds.learn(from, news.holdings);
        let Some(Report { replicas, summaries, passed_over, late_topics, .. }) = news.report else {
            return;
        };
        replicas.into_iter().for_each(|replica| self.replica_set.replica_reported(from, replica));
        if let Some(storage) = &self.base.storage {
            let now = self.base.clock.physical();
            for mut summary in summaries {
                summary.seen =
                    if summary.source.origin == from { now } else { summary.seen.min(now) };
                storage.summaries.remember(summary);
            }
        }
        if let Some(notice) = passed_over {
            self.feeds.report_passed_over(from, notice, &late_topics);
        }
    }

    fn take_inquiry(self: &Arc<Self>, from: NodeId, id: u64, mut inquiry: Inquiry) {
        let Some(asker) = self.base.access.claims_of(&from) else { return };
        let is_gateway = self.base.context.identity().claims().is_gateway();
        if let (true, [pattern]) = (is_gateway, &inquiry.patterns[..])
            && let Some(pattern) = self.base.access.confine(&asker, pattern)
        {
            // A gateway may be about to bring in its first such event.
            let inquiry = Inquiry { patterns: vec![pattern], ..inquiry.clone() };
            self.hear_of_readers(&inquiry, &self.early_look_ups);
        }
        if has_nothing_for(&self.base, &inquiry) {
            return self.answer(from, id, Reply::default());
        }
        let Ok(permit) = self.inquiries.clone().try_acquire_owned() else { return };
        let this = self.clone();
        self.base.context.spawn(async move {
            let asked = inquiry.patterns.iter().take(MAX_WANTS);
            inquiry.patterns =
                asked.filter_map(|it| this.base.access.confine(&asker, it)).collect();
            let mut reply = reply_to(&this.base, inquiry.clone()).await;
            let dispatches = |source: Source| {
                this.base.is_own(&source) || is_gateway && source.origin.is_derived()
            };
            if reply.holdings.iter().any(|holding| dispatches(holding.source)) {
                this.hear_of_readers(&inquiry, &this.look_ups);
            }
            let is_open = |source: &Source| this.base.access.may_read_log(&asker, &source.origin);
            reply.holdings.retain(|holding| is_open(&holding.source));
            if let Some(report) = &mut reply.report {
                report.offsets.retain(|(source, _)| is_open(source));
                report.replicas.retain(|replica| is_open(&replica.source));
                report.extents.retain(|extent| is_open(&extent.source));
            }
            this.answer(from, id, reply);
            drop(permit);
        });
    }

    /// In `dht` mode, looks up who reads the one pattern of `inquiry`, as if this node were about to publish
    /// there. It would otherwise not hear of a group that wants its stored events until it next does.
    fn hear_of_readers(&self, inquiry: &Inquiry, permits: &Arc<Semaphore>) {
        let ([pattern], InquiryKind::Holdings) = (&inquiry.patterns[..], &inquiry.request) else {
            return;
        };
        let prefix = Some(pattern.literal_prefix()).filter(|prefix| !prefix.is_empty());
        let Ok(topic) = Topic::new(prefix.unwrap_or("_")) else { return };
        let (context, router) = (&self.base.context, self.base.router.clone());
        if context.config().directory == DirectoryMode::Dht
            && !context.is_watching(&topic)
            && let Ok(permit) = permits.clone().try_acquire_owned()
        {
            context.spawn(async move {
                // Each attempt waits for the DHT's holders for some seconds.
                for _ in 0..LOOK_UP_ATTEMPTS {
                    if router.ensure_route(&topic).await.is_ok() {
                        break;
                    }
                }
                tokio::time::sleep(LOOK_UP_REST).await;
                drop(permit);
            });
        }
    }

    fn answer(&self, to: NodeId, id: u64, Reply { holdings, report }: Reply) {
        let report = report
            .or_else(|| Some(Report { time: clock_readings(&self.base), ..Report::default() }));
        let message = NoticeMessage {
            notice: Notice::Answer(id, holdings),
            request: InquiryKind::Holdings,
            report,
        };
        self.base.context.links().send(
            to,
            Protocol::STORE,
            self.locator.encode_signed(&message),
            0,
        );
    }
}

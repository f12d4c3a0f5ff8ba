//! Puts questions to other nodes, and waits for their answers.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_log::Source;
use mesh_realm::clock::ClockOffset;
use mesh_rt::{Backoff, HashMap};
use mesh_wire::{NodeId, Protocol, codec};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use crate::base::holdings::{offsets_of, reply_to};
use crate::base::node::Base;
use crate::locate::survey::Survey;
use crate::wire::notice::{
    Inquiry, InquiryKind, MAX_HOLDINGS, Notice, NoticeMessage, Question, Reply, Report,
};
use crate::wire::protocol::{HolderKind, Holding};

/// What the signature of a notice is made for, so that it is valid for nothing else.
pub(crate) const PURPOSE: &str = "holdings";
/// The node that was asked, and the question's id. With the id alone, any node that relays the question
/// could answer it.
type Asked = (NodeId, u64);

/// Asks other nodes about logs, and sends them news.
pub(crate) struct Locator {
    pub(crate) base: Arc<Base>,
    /// The questions that wait for an answer.
    pub(crate) asked: Mutex<HashMap<Asked, oneshot::Sender<Reply>>>,
}

impl Locator {
    pub(crate) fn new(base: &Arc<Base>) -> Self {
        Self { base: base.clone(), asked: Mutex::default() }
    }

    /// Repeats a question until `node` answers, and returns the plausible part of the answer. Returns `None`
    /// once the node is no longer a live member.
    pub(crate) async fn ask(
        &self,
        node: NodeId,
        question: Question,
        request: InquiryKind,
        report: Report,
    ) -> Option<Reply> {
        let (id, clock) = (rand::random(), &self.base.clock);
        let (answered, mut answer) = oneshot::channel();
        self.asked.lock().insert((node, id), answered);
        let _asking = Asking(self, (node, id));
        let notice = Notice::Question(id, question);
        let message = self.encode_signed(&NoticeMessage { notice, request, report: Some(report) });
        let sent = clock.physical();
        let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(3));
        let mut reply = loop {
            if !self.base.context.is_live(&node) {
                return None;
            }
            self.base.context.links().send(node, Protocol::STORE, message.clone(), 0);
            if let Ok(reply) = timeout(backoff.next_delay(), &mut answer).await {
                break reply.ok()?;
            }
        };
        let time = reply.report.as_ref().map(|report| report.time.0);
        let offset = time.map(|theirs| ClockOffset::measured(sent, theirs, clock.physical()));
        let tenant = self.base.access.claims_of(&node).and_then(|claims| claims.tenant().cloned());
        clock.skews().record(
            node,
            offset,
            tenant.is_none() || tenant.as_ref() == self.base.context.identity().claims().tenant(),
        );
        self.retain_plausible(node, &mut reply);
        Some(reply)
    }

    /// Tells `node` of holdings. Returns once it has confirmed or is gone.
    pub(crate) async fn send_holdings(&self, node: NodeId, holdings: Vec<Holding>) {
        let report = Report { offsets: offsets_of(&self.base, &holdings), ..Report::default() };
        self.ask(node, Question::News(holdings), InquiryKind::Holdings, report).await;
    }

    /// Sends `node` a report. Returns whether it confirmed before it was gone.
    pub(crate) async fn report_to(&self, node: NodeId, report: Report) -> bool {
        self.ask(node, Question::News(Vec::new()), InquiryKind::Holdings, report).await.is_some()
    }

    /// Asks one node, which may be this one. Returns `None` once that is no longer a live member.
    pub(crate) async fn inquire(&self, node: NodeId, inquiry: Inquiry) -> Option<Reply> {
        if node == self.base.id {
            let mut reply = reply_to(&self.base, inquiry).await;
            // This node's own reply may carry the clock offsets of derived sources, which are relative to
            // this very clock.
            self.base.clock.skews().record(node, Some(ClockOffset::default()), false);
            self.retain_plausible(node, &mut reply);
            return Some(reply);
        }
        let (Inquiry { patterns, since, request }, now) = (inquiry, self.base.clock.now());
        self.ask(node, Question::Inquiry { patterns, since, now }, request, Report::default()).await
    }

    /// Asks every node with storage, and waits for them as long as subscribing does.
    pub(crate) async fn survey(&self, inquiry: Inquiry) -> Survey {
        self.survey_within(inquiry, self.base.context.confirm_timeout()).await
    }

    pub(crate) async fn survey_within(&self, inquiry: Inquiry, limit: Duration) -> Survey {
        let storage_nodes = self.base.storage_nodes.others().clone();
        self.survey_among(storage_nodes, inquiry, limit).await
    }

    /// Asks `nodes` and this node, and waits for their answers for at most `limit`. An origin whose answer turns out
    /// to be too early is asked again, for half as long.
    pub(crate) async fn survey_among(
        &self,
        mut nodes: BTreeSet<NodeId>,
        inquiry: Inquiry,
        limit: Duration,
    ) -> Survey {
        nodes.insert(self.base.id);
        let ask = async |node| (node, self.inquire(node, inquiry.clone()).await);
        let mut answers: FuturesUnordered<_> = nodes.iter().copied().map(ask).collect();
        let (deadline, mut survey) = (Instant::now() + limit, Survey::default());
        while let Ok(Some((node, reply))) = timeout_at(deadline, answers.next()).await {
            nodes.remove(&node);
            reply.into_iter().for_each(|reply| survey.add(node, reply));
        }
        let mut again: FuturesUnordered<_> = survey.early_origins().into_iter().map(ask).collect();
        let deadline = Instant::now() + limit / 2;
        while let Ok(Some((node, reply))) = timeout_at(deadline, again.next()).await {
            reply.into_iter().for_each(|reply| survey.add_own_log(node, reply));
        }
        survey.finish(nodes)
    }

    /// The nodes that hold some of `source`, by what they say now.
    pub(crate) async fn locate(&self, source: Source) -> Vec<(NodeId, Holding)> {
        let limit = self.base.context.confirm_timeout() / 2;
        let mut survey = self.survey_within(Inquiry::copies_of(vec![source]), limit).await;
        survey.holders.remove(&source).unwrap_or_default()
    }

    /// Drops from `reply` what `node` has no right to claim, and records the clock offsets that it gives for
    /// derived sources.
    ///
    /// Only the writer of a source may claim to be its origin, or a gateway if the source is derived.
    pub(crate) fn retain_plausible(&self, node: NodeId, reply: &mut Reply) {
        let claims = self.base.access.claims_of(&node);
        let is_believed = |source: &Source| {
            claims
                .as_ref()
                .is_some_and(|claims| self.base.access.may_hold_log(claims, &source.origin))
        };
        reply.holdings.truncate(MAX_HOLDINGS);
        reply.holdings.retain(|Holding { source, kind, .. }| {
            let fits = match *kind == HolderKind::Origin {
                true => source.origin == node || source.origin.is_derived(),
                false => !source.origin.is_derived(),
            };
            fits && is_believed(source)
        });
        let Some(report) = &mut reply.report else { return };
        let is_of_node = |source: &Source| !source.origin.is_derived() && is_believed(source);
        report.replicas.retain(|replica| is_of_node(&replica.source));
        report.extents.retain(|extent| is_of_node(&extent.source));
        report.summaries.retain(|summary| is_of_node(&summary.source) && summary.is_valid());
        report.offsets.retain(|(source, _)| source.origin.is_derived() && is_believed(source));
        if !report.offsets.is_empty() {
            self.base.clock.skews().record_derived(&node, &report.offsets);
        }
    }

    /// Encodes `message` for an envelope, with a signature if it needs one.
    pub(crate) fn encode_signed(&self, message: &NoticeMessage) -> Bytes {
        let body = message.encode();
        let signature = match message.needs_signature() {
            true => self.base.context.identity().notary().sign(PURPOSE, &body),
            false => Bytes::new(),
        };
        codec::encode(&(body, signature))
    }

    /// Hands `reply` to the task that put the question `id` to `from`, if that task is still waiting.
    pub(crate) fn take_answer(&self, from: NodeId, id: u64, reply: Reply) {
        if let Some(asker) = self.asked.lock().remove(&(from, id)) {
            let _ = asker.send(reply);
        }
    }
}

/// A guard that removes a question from the table when its asker stops waiting.
struct Asking<'a>(&'a Locator, Asked);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.asked.lock().remove(&self.1);
    }
}

//! Asking other nodes which logs they hold.
//!
//! A reader of history asks every node with storage. News comes unasked, as [`super::audience`] says.
//! [`super::answer`] is the other end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern, Protocol, codec};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Storage;
use crate::notice::{Message, Notice, Question, ReplicaState, Report, Request};
use crate::protocol::{Holding, Kind, Want, condense, everything};
use crate::reader::extent;
use crate::store::Store;
use crate::summary::Extent;
use mesh_realm::clock::ClockOffset;

pub(crate) const PURPOSE: &str = "holdings";
/// The most holdings in one notice, and the most of each list in a report.
pub(crate) const MAX_HOLDINGS: usize = 4096;
pub(crate) const MAX_REPORTED: usize = 256;
/// The inquiries being answered at once. Others are dropped, and their askers ask again.
const MAX_INQUIRIES: usize = 64;

/// Whom a question was put to, and its id, which alone would let any node on the way answer.
type Asked = (NodeId, u64);

/// A node's answer. One of protocol 1.0 gives no report.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Reply {
    pub(crate) holdings: Vec<Holding>,
    pub(crate) report: Option<Report>,
}

pub(crate) struct Locator {
    pub(crate) asked: Mutex<HashMap<Asked, oneshot::Sender<Reply>>>,
    pub(crate) inquiries: Arc<Semaphore>,
}

impl Default for Locator {
    fn default() -> Self {
        Self { asked: Mutex::default(), inquiries: Arc::new(Semaphore::new(MAX_INQUIRIES)) }
    }
}

/// A question is waiting for its answer, for as long as this lives.
struct Asking<'a>(&'a Locator, Asked);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.asked.lock().remove(&self.1);
    }
}

/// What to ask.
#[derive(Debug, Clone)]
pub(crate) struct Inquiry {
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) since: u64,
    pub(crate) request: Request,
}

impl Inquiry {
    pub(crate) fn new(patterns: &[Pattern], since: u64, request: Request) -> Self {
        Self { patterns: patterns.to_vec(), since, request }
    }

    /// Which of `sources` do you hold? A node of protocol 1.0 answers with all that it holds.
    pub(crate) fn copies_of(sources: Vec<Source>) -> Self {
        Self { patterns: everything(), since: 0, request: Request::Copies(sources) }
    }
}

/// What the nodes said in the time allowed.
#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) holders: BTreeMap<Source, Vec<(NodeId, Holding)>>,
    pub(crate) answered: BTreeSet<NodeId>,
    pub(crate) silent: BTreeSet<NodeId>,
    pub(crate) replicas: BTreeMap<Source, Vec<(NodeId, ReplicaState)>>,
    /// The latest of each log that anyone remembers, other than those that their origins serve.
    pub(crate) extents: BTreeMap<Source, Extent>,
    served: BTreeSet<Source>,
    /// The [time](Report::time) that each node gave.
    pub(crate) times: BTreeMap<NodeId, (u64, u64)>,
}

impl Survey {
    /// How far the longest copy of `source` goes.
    pub(crate) fn through(&self, source: &Source) -> u64 {
        let held = self.holders.get(source).into_iter().flatten().map(|(_, it)| it.through);
        held.fold(self.replicated_through(source), u64::max)
    }

    /// The same without the partial copies, which may lack any event.
    pub(crate) fn replicated_through(&self, source: &Source) -> u64 {
        let whole = self
            .holders
            .get(source)
            .into_iter()
            .flatten()
            .filter(|(_, it)| it.kind != Kind::Partial);
        let copied = self.replicas.get(source).into_iter().flatten().map(|(_, it)| it.through);
        whole.map(|(_, it)| it.through).chain(copied).max().unwrap_or(0)
    }

    fn add(&mut self, node: NodeId, Reply { holdings, report }: Reply) {
        self.answered.insert(node);
        for holding in holdings {
            self.holders.entry(holding.source).or_default().push((node, holding));
        }
        let Some(Report { time, replicas, extents, .. }) = report else { return };
        self.times.insert(node, time);
        for replica in replicas {
            self.replicas.entry(replica.source).or_default().push((node, replica));
        }
        self.served.extend(extents.first().map(|own| own.source).filter(|own| own.origin == node));
        for extent in extents {
            let known = self.extents.entry(extent.source).or_insert(extent);
            let seen = known.seen.max(extent.seen);
            *known =
                Extent { seen, ..if extent.version > known.version { extent } else { *known } };
        }
    }
}

impl Store {
    /// Asks until `node` answers, or `None` once it is no longer a live member. Of the answer it keeps
    /// what that node can be believed for.
    pub(crate) async fn ask(
        &self,
        node: NodeId,
        question: Question,
        request: Request,
        report: Report,
    ) -> Option<Reply> {
        let (locator, id, clock) = (&self.locator, rand::random(), &self.clock);
        let (answered, mut answer) = oneshot::channel();
        locator.asked.lock().insert((node, id), answered);
        let _asking = Asking(locator, (node, id));
        let notice = Notice::Question(id, question);
        let message = self.seal(&Message { notice, request, report: Some(report) });
        let (sent, mut wait) = (clock.physical(), Duration::from_millis(200));
        let mut reply = loop {
            if !self.context.is_live(&node) {
                return None;
            }
            self.context.links().send(node, Protocol::STORE, message.clone(), 0);
            if let Ok(reply) = timeout(wait, &mut answer).await {
                break reply.ok()?;
            }
            wait = (wait * 2).min(Duration::from_secs(3));
        };
        let time = reply.report.as_ref().map(|report| report.time.0);
        let offset = time.map(|theirs| ClockOffset::measured(sent, theirs, clock.physical()));
        let tenant = self.access.claims_of(&node).and_then(|claims| claims.tenant().cloned());
        clock.skews().record(
            node,
            offset,
            tenant.is_none() || tenant.as_ref() == self.context.identity().claims().tenant(),
        );
        self.take_plausible(node, &mut reply);
        Some(reply)
    }

    /// Tells `node` of holdings. Returns once it has confirmed or is gone.
    pub(crate) async fn tell_of(&self, node: NodeId, holdings: Vec<Holding>) {
        let report = Report { offsets: self.offsets_of(&holdings), ..Report::default() };
        self.ask(node, Question::News(holdings), Request::Holdings, report).await;
    }

    /// Sends `node` a report. Returns whether it confirmed before it was gone.
    pub(crate) async fn report_to(&self, node: NodeId, report: Report) -> bool {
        self.ask(node, Question::News(Vec::new()), Request::Holdings, report).await.is_some()
    }

    pub(crate) async fn inquire(&self, node: NodeId, inquiry: Inquiry) -> Option<Reply> {
        if node == self.id {
            let mut reply = self.reply_to(inquiry).await;
            // Its own gateway's word on clocks is measured against the same clock.
            self.clock.skews().record(node, Some(ClockOffset::default()), false);
            self.take_plausible(node, &mut reply);
            return Some(reply);
        }
        let (Inquiry { patterns, since, request }, now) = (inquiry, self.clock.now());
        self.ask(node, Question::Inquiry { patterns, since, now }, request, Report::default()).await
    }

    /// Asks every node with storage, and waits for them as long as subscribing does.
    pub(crate) async fn survey(&self, inquiry: Inquiry) -> Survey {
        self.survey_within(inquiry, self.context.confirm_timeout()).await
    }

    pub(crate) async fn survey_within(&self, inquiry: Inquiry, limit: Duration) -> Survey {
        let keepers = self.keepers.borrow().clone();
        self.survey_among(keepers, inquiry, limit).await
    }

    /// Asks `nodes`, and this one.
    pub(crate) async fn survey_among(
        &self,
        mut nodes: BTreeSet<NodeId>,
        inquiry: Inquiry,
        limit: Duration,
    ) -> Survey {
        nodes.insert(self.id);
        let ask = async |node| (node, self.inquire(node, inquiry.clone()).await);
        let mut answers: FuturesUnordered<_> = nodes.iter().copied().map(ask).collect();
        let (deadline, mut survey) = (Instant::now() + limit, Survey::default());
        while let Ok(Some((node, reply))) = timeout_at(deadline, answers.next()).await {
            nodes.remove(&node);
            reply.into_iter().for_each(|reply| survey.add(node, reply));
        }
        survey.extents.retain(|source, _| !survey.served.contains(source));
        Survey { silent: nodes, ..survey }
    }

    /// The nodes that hold some of `source`, by what they say now.
    pub(crate) async fn locate(&self, source: Source) -> Vec<(NodeId, Holding)> {
        let limit = self.context.confirm_timeout() / 2;
        let mut survey = self.survey_within(Inquiry::copies_of(vec![source]), limit).await;
        survey.holders.remove(&source).unwrap_or_default()
    }

    pub(crate) async fn learn_from(self: &Arc<Self>, node: NodeId, inquiry: Inquiry) {
        self.learn(node, self.inquire(node, inquiry).await.unwrap_or_default().holdings);
    }

    pub(crate) fn learn(self: &Arc<Self>, node: NodeId, holdings: Vec<Holding>) {
        holdings.into_iter().for_each(|holding| self.note(holding.source, vec![(node, holding)]));
    }

    /// Drops what `node` cannot be believed for, and takes in what it says of other realms' clocks.
    ///
    /// Only a source's writer is its origin, or a gateway if it is derived.
    pub(crate) fn take_plausible(&self, node: NodeId, reply: &mut Reply) {
        let claims = self.access.claims_of(&node);
        let is_believed = |source: &Source| {
            claims.as_ref().is_some_and(|claims| self.access.may_hold_log(claims, &source.origin))
        };
        reply.holdings.truncate(MAX_HOLDINGS);
        reply.holdings.retain(|Holding { source, kind, .. }| {
            let fits = match *kind == Kind::Origin {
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
            self.clock.skews().record_derived(&node, &report.offsets);
        }
    }

    pub(crate) fn seal(&self, message: &Message) -> Bytes {
        let body = message.encode();
        let signature = match message.needs_signature() {
            true => self.context.identity().notary().sign(PURPOSE, &body),
            false => Bytes::new(),
        };
        codec::encode(&(body, signature))
    }
}

/// Asks a node that has come or come back what it has of this node's log, and what it has for the
/// subscribers here. Its answers also tell its time.
pub(crate) async fn greet(store: Arc<Store>, node: NodeId) {
    super::rollback::compare_with(&store, node).await;
    let wants = {
        let table = store.router.table();
        let wants = table.subscribers().flat_map(|listener| {
            let since = listener.start.earliest();
            listener.patterns.iter().map(move |it| Want { pattern: it.clone(), after: 0, since })
        });
        condense(wants.collect())
    };
    if let Some(since) = wants.iter().map(|want| want.since).min() {
        let patterns = wants.into_iter().map(|want| want.pattern).collect();
        store.learn_from(node, Inquiry { patterns, since, request: Request::Holdings }).await;
    }
}

/// Tells every member that this node has copies of the logs of `origin`, which may be gone for good.
pub(crate) async fn stand_in(store: Arc<Store>, origin: NodeId) {
    let Some(Storage { replicas, .. }) = &store.storage else { return };
    let sources =
        replicas.sources().into_iter().map(|info| info.source).filter(|it| it.origin == origin);
    let holding = |source| Holding {
        source,
        kind: Kind::Replica,
        through: extent(replicas, Kind::Replica, source),
    };
    let holdings: Vec<_> = sources.map(holding).filter(|holding| holding.through > 0).collect();
    if !holdings.is_empty() {
        let mut own = Reply { holdings: holdings.clone(), report: None };
        store.take_plausible(store.id, &mut own);
        store.learn(store.id, own.holdings);
        let others = store.context.live_members().into_iter();
        futures_util::future::join_all(others.map(|node| store.tell_of(node, holdings.clone())))
            .await;
    }
}

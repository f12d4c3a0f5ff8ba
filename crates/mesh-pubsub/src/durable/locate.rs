//! Who holds which source.
//!
//! A reader of history asks every node with storage. News comes unasked, as [`super::audience`] says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_log::{Limits, Log, Query, Source};
use mesh_wire::{NodeId, Pattern, Protocol, WireError, codec};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::{Holding, Kind, MAX_WANTS, Notice, Question, condense};
use super::reader::extent;
use super::{Storage, blocking};
use crate::handle::Shared;
use crate::table::Listener;

const PURPOSE: &str = "holdings";
/// The most holdings in one notice.
const MAX_HOLDINGS: usize = 4096;
/// The inquiries being answered at once. Others are dropped, and their askers ask again.
const MAX_INQUIRIES: usize = 64;

/// Whom a question was put to, and its id, which alone would let any node on the way answer.
type Asked = (NodeId, u64);

pub(super) struct Locator {
    pub(super) asked: Mutex<HashMap<Asked, oneshot::Sender<Vec<Holding>>>>,
    inquiries: Arc<Semaphore>,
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

/// What the nodes with storage said in the time allowed.
pub(super) struct Survey {
    pub(super) holders: BTreeMap<Source, Vec<(NodeId, Holding)>>,
    pub(super) silent: BTreeSet<NodeId>,
}

impl Shared {
    /// Asks until `node` answers, or `None` once it is no longer a live member.
    pub(super) async fn ask(&self, node: NodeId, question: Question) -> Option<Vec<Holding>> {
        let (locator, id) = (&self.durable.locator, rand::random());
        let (answered, mut answer) = oneshot::channel();
        locator.asked.lock().insert((node, id), answered);
        let _asking = Asking(locator, (node, id));
        let (message, mut wait) =
            (self.seal(&Notice::Question(id, question)), Duration::from_millis(200));
        while self.is_live(&node) {
            self.links.send(node, Protocol::STORE, message.clone(), 0);
            if let Ok(answer) = timeout(wait, &mut answer).await {
                return answer.ok();
            }
            wait = (wait * 2).min(Duration::from_secs(3));
        }
        None
    }

    async fn inquire(
        &self,
        node: NodeId,
        patterns: Vec<Pattern>,
        since: u64,
    ) -> Option<Vec<Holding>> {
        match node == self.id {
            true => Some(self.holdings(patterns, since).await),
            false => {
                self.ask(node, Question::Inquiry { patterns, since, now: self.local.clock.now() })
                    .await
            }
        }
    }

    /// Asks every node with storage, and waits for them as long as subscribing does.
    pub(super) async fn survey(&self, patterns: &[Pattern], since: u64) -> Survey {
        self.survey_within(patterns, since, self.config.confirm_timeout).await
    }

    pub(super) async fn survey_within(
        &self,
        patterns: &[Pattern],
        since: u64,
        limit: Duration,
    ) -> Survey {
        let mut silent = self.durable.keepers.borrow().clone();
        silent.insert(self.id);
        let ask = async |node| (node, self.inquire(node, patterns.to_vec(), since).await);
        let mut answers: FuturesUnordered<_> = silent.iter().copied().map(ask).collect();
        let (deadline, mut holders) = (Instant::now() + limit, BTreeMap::<_, Vec<_>>::new());
        while let Ok(Some((node, holdings))) = timeout_at(deadline, answers.next()).await {
            silent.remove(&node);
            for holding in
                holdings.into_iter().flatten().filter(|holding| self.is_plausible(node, holding))
            {
                holders.entry(holding.source).or_default().push((node, holding));
            }
        }
        Survey { holders, silent }
    }

    /// Finds the history that `listener` asked for, and sets its feeds going.
    pub(crate) async fn find_history(self: Arc<Self>, listener: Arc<Listener>) {
        let (wants, since) = (condense(listener.wants(0).collect()), listener.start.since);
        let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
        let search = async {
            // All of one source's holders together, so that its reader starts with the best.
            let Survey { holders, silent } = self.survey(&patterns, since).await;
            holders.into_iter().for_each(|(source, holders)| self.note(source, holders));
            let late =
                silent.into_iter().map(|node| self.learn_from(node, patterns.clone(), since));
            futures_util::future::join_all(late).await;
        };
        listener.gone.run_until_cancelled(search).await;
    }

    async fn learn_from(self: &Arc<Self>, node: NodeId, patterns: Vec<Pattern>, since: u64) {
        self.learn(node, self.inquire(node, patterns, since).await.unwrap_or_default());
    }

    fn learn(self: &Arc<Self>, node: NodeId, holdings: Vec<Holding>) {
        for holding in holdings
            .into_iter()
            .take(MAX_HOLDINGS)
            .filter(|holding| self.is_plausible(node, holding))
        {
            self.note(holding.source, vec![(node, holding)]);
        }
    }

    /// Takes the payload of an envelope.
    pub(crate) fn handle_notice(
        self: &Arc<Self>,
        from: NodeId,
        payload: &[u8],
    ) -> Result<(), WireError> {
        let locator = &self.durable.locator;
        let (body, signature): (Bytes, Bytes) = codec::decode(payload)?;
        let notice: Notice = codec::decode(&body)?;
        if notice.names_holdings() {
            // A node that is not known yet will say it again.
            let Some(credential) =
                self.machine.lock().control.member(&from).map(|member| member.credential().clone())
            else {
                return Ok(());
            };
            if !self.access.identity.notary().verify(from, &credential, PURPOSE, &body, &signature)
            {
                return Err(WireError::Invalid("signature"));
            }
        }
        match notice {
            Notice::Answer(id, holdings) => {
                if let Some(asker) = locator.asked.lock().remove(&(from, id)) {
                    let _ = asker.send(holdings);
                }
            }
            // A node that is not known yet will say it again.
            Notice::Question(_, Question::News(_)) if !self.is_keeper(&from) => {}
            Notice::Question(id, Question::News(holdings)) => {
                self.learn(from, holdings);
                self.answer(from, id, Vec::new());
            }
            Notice::Question(id, Question::Inquiry { mut patterns, since, now }) => {
                self.local.clock.observe(now);
                let Some(asker) = self.access.claims_of(&from) else { return Ok(()) };
                if let Ok(permit) = locator.inquiries.clone().try_acquire_owned() {
                    patterns.truncate(MAX_WANTS);
                    let shared = self.clone();
                    self.spawn(async move {
                        let own = patterns
                            .iter()
                            .filter_map(|pattern| shared.access.confine(&asker, pattern));
                        let mut holdings = shared.holdings(own.collect(), since).await;
                        holdings.retain(|holding| {
                            shared.access.may_read_log(&asker, &holding.source.origin)
                        });
                        shared.answer(from, id, holdings);
                        drop(permit);
                    });
                }
            }
        }
        Ok(())
    }

    /// Anyone can send an envelope in another's name, and how far a log goes is believed.
    pub(super) fn seal(&self, notice: &Notice) -> Bytes {
        let body = codec::encode(notice);
        let signature = if notice.names_holdings() {
            self.access.identity.notary().sign(PURPOSE, &body)
        } else {
            Bytes::new()
        };
        codec::encode(&(body, signature))
    }

    fn answer(&self, to: NodeId, id: u64, holdings: Vec<Holding>) {
        self.links.send(to, Protocol::STORE, self.seal(&Notice::Answer(id, holdings)), 0);
    }

    /// Only a source's writer is its origin, or a gateway if it is derived, and not every node is believed.
    fn is_plausible(&self, node: NodeId, holding: &Holding) -> bool {
        let origin = &holding.source.origin;
        (holding.kind == Kind::Origin) == (*origin == node || origin.is_derived())
            && self
                .access
                .claims_of(&node)
                .is_some_and(|claims| self.access.may_hold_log(&claims, origin))
    }

    /// What this node holds for a reader of `patterns`, itself or as a gateway.
    async fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
        let mut found = self.exported(patterns.clone(), since).await;
        if let Some(storage) = self.durable.storage.clone() {
            found.extend(holdings(storage, patterns, since).await);
        }
        found.truncate(MAX_HOLDINGS);
        found
    }

    pub(super) async fn exported(&self, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
        let Some(exports) = self.crossings.exports().filter(|_| !patterns.is_empty()) else {
            return Vec::new();
        };
        let sources = exports.holdings(patterns, since).await.into_iter().take(MAX_HOLDINGS);
        sources.map(|(source, through)| Holding { source, kind: Kind::Origin, through }).collect()
    }
}

/// Whether a reader of `patterns` would get anything from `source`. If in doubt, it is sent to look.
pub(super) fn has_any(log: &Log, source: Source, patterns: &[Pattern], since: u64) -> bool {
    let page = log.sequence_at(source, since.saturating_add(1)).and_then(|after| {
        log.read(&Query::new(source, patterns).after(after).limits(Limits::new(1, 1)))
    });
    page.map_or(true, |page| !page.records.is_empty() || !page.gaps.is_empty())
}

async fn holdings(storage: Storage, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
    blocking(move || {
        let mut found = Vec::new();
        for (kind, log) in storage.logs() {
            let recent = log
                .sources()
                .into_iter()
                .filter(|info| info.last_timestamp > since && !info.source.origin.is_derived());
            let matching = recent
                .map(|info| info.source)
                .filter(|source| has_any(log, *source, &patterns, since));
            found.extend(matching.map(|source| Holding {
                source,
                kind,
                through: extent(log, kind, source),
            }));
        }
        found
    })
    .await
}

/// Asks a node that has come or come back what it has for the subscribers here.
pub(super) async fn greet(shared: Arc<Shared>, node: NodeId) {
    let wants = condense(
        shared.local.table.read().subscribers().flat_map(|listener| listener.wants(0)).collect(),
    );
    if let Some(since) = wants.iter().map(|want| want.since).min() {
        shared.learn_from(node, wants.into_iter().map(|want| want.pattern).collect(), since).await;
    }
}

/// Tells every member that this node has copies of the logs of `origin`, which may be gone for good.
pub(super) async fn stand_in(shared: Arc<Shared>, origin: NodeId) {
    let Some(Storage { replicas, .. }) = &shared.durable.storage else { return };
    let sources = replicas
        .sources()
        .into_iter()
        .map(|info| info.source)
        .filter(|source| source.origin == origin);
    let holding = |source| Holding {
        source,
        kind: Kind::Replica,
        through: extent(replicas, Kind::Replica, source),
    };
    let holdings: Vec<_> = sources.map(holding).collect();
    if !holdings.is_empty() {
        shared.learn(shared.id, holdings.clone());
        let others = shared.live_members().into_iter().filter(|node| *node != origin);
        futures_util::future::join_all(
            others.map(|node| shared.ask(node, Question::News(holdings.clone()))),
        )
        .await;
    }
}

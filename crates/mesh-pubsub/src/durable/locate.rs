//! Who holds which source, and who should hear of news.
//!
//! No node keeps a link to every origin in case it publishes. An origin tells the nodes whose
//! adverts match what it has stored, and they pull. A reader of history asks every node with
//! storage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_log::{Followed, Follower, Limits, Log, Query, Source};
use mesh_wire::{NodeId, Pattern, Protocol, WireError, codec};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::{Holding, Kind, MAX_WANTS, Notice, Question, Want, condense};
use super::reader::extent;
use super::{Storage, blocking};
use crate::handle::Shared;
use crate::table::Listener;

/// The most holdings in one notice.
const MAX_HOLDINGS: usize = 4096;
/// The inquiries being answered at once. Others are dropped, and their askers ask again.
const MAX_INQUIRIES: usize = 64;

/// What one subscribing node knows of this node's log.
#[derive(Default)]
struct Audience {
    /// The last sequence that it may want.
    owed: u64,
    /// The last that it has been told of, or has acknowledged.
    told: u64,
    /// The last that it has acknowledged.
    acknowledged: u64,
    /// Its pulls that follow the log, and so need no telling.
    pulls: usize,
    telling: bool,
    /// Patterns that it has begun to advertise, which older events may match.
    new_patterns: Vec<Want>,
}

pub(super) struct Locator {
    asked: Mutex<HashMap<u64, oneshot::Sender<Vec<Holding>>>>,
    inquiries: Arc<Semaphore>,
    audience: Mutex<HashMap<NodeId, Audience>>,
    /// The nodes in the audience that need looking at.
    changed: Mutex<BTreeSet<NodeId>>,
    wake: Notify,
}

impl Default for Locator {
    fn default() -> Self {
        let (asked, audience, changed, wake) = Default::default();
        Self { asked, inquiries: Arc::new(Semaphore::new(MAX_INQUIRIES)), audience, changed, wake }
    }
}

impl Locator {
    fn change(&self, node: NodeId, change: impl FnOnce(&mut Audience)) {
        change(self.audience.lock().entry(node).or_default());
        self.changed.lock().insert(node);
        self.wake.notify_one();
    }

    /// The nodes that have not acknowledged all that they may want.
    pub(super) fn lacking(&self) -> Vec<NodeId> {
        let audiences = self.audience.lock();
        audiences
            .iter()
            .filter(|(_, audience)| audience.acknowledged < audience.owed)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn following(&self, node: NodeId) -> Following<'_> {
        self.change(node, |audience| audience.pulls += 1);
        Following(self, node)
    }
}

/// A node is following this one's log, for as long as this lives.
pub(super) struct Following<'a>(&'a Locator, NodeId);

impl Following<'_> {
    pub(super) fn acknowledged(&self, through: u64) {
        if let Some(audience) = self.0.audience.lock().get_mut(&self.1) {
            audience.told = audience.told.max(through);
            audience.acknowledged = audience.acknowledged.max(through);
        }
    }
}

impl Drop for Following<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |audience| audience.pulls -= 1);
    }
}

/// A question is waiting for its answer, for as long as this lives.
struct Asking<'a>(&'a Locator, u64);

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
    async fn ask(&self, node: NodeId, question: Question) -> Option<Vec<Holding>> {
        let (locator, id) = (&self.durable.locator, rand::random());
        let (answered, mut answer) = oneshot::channel();
        locator.asked.lock().insert(id, answered);
        let _asking = Asking(locator, id);
        let (message, mut wait) =
            (codec::encode(&Notice::Question(id, question)), Duration::from_millis(200));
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
            true => Some(holdings(self.durable.storage.clone()?, patterns, since).await),
            false => {
                self.ask(node, Question::Inquiry { patterns, since, now: self.local.clock.now() })
                    .await
            }
        }
    }

    /// Asks every node with storage, and waits for them as long as subscribing does.
    pub(super) async fn survey(&self, patterns: &[Pattern], since: u64) -> Survey {
        let mut silent = self.durable.keepers.borrow().clone();
        silent.insert(self.id);
        let ask = async |node| (node, self.inquire(node, patterns.to_vec(), since).await);
        let mut answers: FuturesUnordered<_> = silent.iter().copied().map(ask).collect();
        let (deadline, mut holders) =
            (Instant::now() + self.config.confirm_timeout, BTreeMap::<_, Vec<_>>::new());
        while let Ok(Some((node, holdings))) = timeout_at(deadline, answers.next()).await {
            silent.remove(&node);
            for holding in
                holdings.into_iter().flatten().filter(|holding| is_plausible(node, holding))
            {
                holders.entry(holding.source).or_default().push((node, holding));
            }
        }
        Survey { holders, silent }
    }

    /// Finds the history that `listener` asked for, and sets its feeds going.
    pub(crate) async fn find_history(self: Arc<Self>, listener: Arc<Listener>) {
        let (pattern, since) = (&listener.pattern, listener.start.since);
        let search = async {
            // All of one source's holders together, so that its reader starts with the best.
            let Survey { holders, silent } =
                self.survey(std::slice::from_ref(pattern), since).await;
            holders.into_iter().for_each(|(source, holders)| self.note(source, holders));
            let late =
                silent.into_iter().map(|node| self.learn_from(node, vec![pattern.clone()], since));
            futures_util::future::join_all(late).await;
        };
        listener.gone.run_until_cancelled(search).await;
    }

    async fn learn_from(self: &Arc<Self>, node: NodeId, patterns: Vec<Pattern>, since: u64) {
        self.learn(node, self.inquire(node, patterns, since).await.unwrap_or_default());
    }

    fn learn(self: &Arc<Self>, node: NodeId, holdings: Vec<Holding>) {
        for holding in
            holdings.into_iter().take(MAX_HOLDINGS).filter(|holding| is_plausible(node, holding))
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
        match codec::decode(payload)? {
            Notice::Answer(id, holdings) => {
                if let Some(asker) = locator.asked.lock().remove(&id) {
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
                let Some(storage) = self.durable.storage.clone() else {
                    self.answer(from, id, Vec::new());
                    return Ok(());
                };
                if let Ok(permit) = locator.inquiries.clone().try_acquire_owned() {
                    patterns.truncate(MAX_WANTS);
                    let shared = self.clone();
                    self.spawn(async move {
                        shared.answer(from, id, holdings(storage, patterns, since).await);
                        drop(permit);
                    });
                }
            }
        }
        Ok(())
    }

    fn answer(&self, to: NodeId, id: u64, holdings: Vec<Holding>) {
        self.links.send(to, Protocol::STORE, codec::encode(&Notice::Answer(id, holdings)), 0);
    }

    /// `node` is gone, and asks for itself if it comes back.
    pub(super) fn forget_audience(&self, node: NodeId) {
        self.durable.locator.change(node, |audience| audience.owed = 0);
    }

    /// `node` has begun to advertise `pattern`. It may have subscribed well before this node heard.
    pub(crate) fn advert_arrived(&self, node: NodeId, pattern: &Pattern) {
        if self
            .durable
            .storage
            .as_ref()
            .is_some_and(|storage| storage.own.tail(storage.own.source()) > 0)
        {
            self.durable.locator.change(node, |Audience { new_patterns, .. }| {
                new_patterns.push(Want { pattern: pattern.clone(), after: 0, since: 0 });
                if new_patterns.len() > 4 * MAX_WANTS {
                    *new_patterns = condense(std::mem::take(new_patterns));
                }
            });
        }
    }
}

/// Only a source's writer is its origin.
fn is_plausible(node: NodeId, holding: &Holding) -> bool {
    (holding.kind == Kind::Origin) == (holding.source.origin == node)
}

/// Whether a reader of `patterns` would get anything from `source`. If in doubt, it is sent to look.
fn has_any(log: &Log, source: Source, patterns: &[Pattern], since: u64) -> bool {
    let page = log.sequence_at(source, since.saturating_add(1)).and_then(|after| {
        log.read(&Query::new(source, patterns).after(after).limits(Limits::new(1, 1)))
    });
    page.map_or(true, |page| !page.records.is_empty() || !page.gaps.is_empty())
}

async fn holdings(storage: Storage, patterns: Vec<Pattern>, since: u64) -> Vec<Holding> {
    blocking(move || {
        let mut found = Vec::new();
        for (kind, log) in storage.logs() {
            let recent = log.sources().into_iter().filter(|info| info.last_timestamp > since);
            let matching = recent
                .map(|info| info.source)
                .filter(|source| has_any(log, *source, &patterns, since));
            found.extend(matching.map(|source| Holding {
                source,
                kind,
                through: extent(log, kind, source),
            }));
        }
        found.truncate(MAX_HOLDINGS);
        found
    })
    .await
}

/// Asks a node that has come or come back what it has for the subscribers here.
pub(super) async fn greet(shared: Arc<Shared>, node: NodeId) {
    let wants = condense(
        shared.local.table.read().subscribers().map(|listener| listener.want(0)).collect(),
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

/// Tells the nodes that subscribe to what this one stores, this one included.
pub(super) async fn announce(shared: Arc<Shared>, log: Log, mut commits: Follower) {
    let locator = &shared.durable.locator;
    loop {
        tokio::select! {
            commit = commits.recv() => match commit {
                Some(commit) => committed(&shared, &log, &commit),
                None => return,
            },
            () = locator.wake.notified() => {}
        }
        let (changed, mut audiences) =
            (std::mem::take(&mut *locator.changed.lock()), locator.audience.lock());
        for node in changed {
            let Some(audience) = audiences.get_mut(&node).filter(|audience| !audience.telling)
            else {
                continue;
            };
            if !audience.new_patterns.is_empty()
                || audience.pulls == 0 && audience.owed > audience.told
            {
                audience.telling = true;
                let patterns = condense(std::mem::take(&mut audience.new_patterns));
                let news = audience.pulls == 0 && audience.owed > audience.told;
                shared.spawn(tell(shared.clone(), log.clone(), node, news, patterns));
            } else if audience.pulls == 0 && audience.acknowledged >= audience.owed {
                audiences.remove(&node);
            }
        }
    }
}

fn committed(shared: &Arc<Shared>, log: &Log, commit: &Followed) {
    let (source, mut nodes, mut here) = (log.source(), BTreeSet::new(), false);
    let through = match commit {
        Followed::Records(records) => {
            let table = shared.local.table.read();
            for run in records.chunk_by(|a, b| a.topic == b.topic) {
                here |= table.interested(&run[0].topic, &mut nodes);
            }
            // Here too, because a publisher need not wait for its acknowledgement.
            let replicated = records.iter().filter(|record| record.replicas > 1);
            shared
                .durable
                .replication
                .reach(replicated.map(|record| record.sequence).max().unwrap_or(0));
            records.iter().map(|record| record.sequence).max().unwrap_or(0)
        }
        Followed::Lagged => {
            (nodes, here) = (shared.live_members().into_iter().collect(), true);
            shared.durable.replication.reach(log.tail(source));
            log.tail(source)
        }
    };
    for node in nodes {
        shared.durable.locator.change(node, |audience| audience.owed = audience.owed.max(through));
    }
    if here {
        shared.note(source, vec![(shared.id, Holding { source, kind: Kind::Origin, through })]);
    }
}

/// Tells `node` how far the log goes, if there is `news` or the log has something for `wants`.
async fn tell(shared: Arc<Shared>, log: Log, node: NodeId, news: bool, wants: Vec<Want>) {
    let (source, through) = (log.source(), log.tail(log.source()));
    let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
    let worth_it = news || blocking(move || has_any(&log, source, &patterns, 0)).await;
    if worth_it {
        // If it dies instead, it asks for itself when it is back.
        shared
            .ask(node, Question::News(vec![Holding { source, kind: Kind::Origin, through }]))
            .await;
    }
    shared.durable.locator.change(node, |audience| {
        audience.telling = false;
        audience.told = audience.told.max(if worth_it { through } else { 0 });
    });
}

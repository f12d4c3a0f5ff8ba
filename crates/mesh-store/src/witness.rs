//! Has other nodes remember what this node's log holds.
//!
//! A node that is away cannot say whether a reader is missing its events. So each node keeps a
//! [`Summary`] of its log at a few others, its *witnesses*, which store it and pass it on.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_log::{Limits, Log, Query, Record, Source};
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, interval, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::inventory::Inventory;
use crate::notice::Report;
use crate::protocol::everything;
use crate::store::Store;
use crate::summary::{Extent, MAX_ENTRIES, Summary};
use crate::{Storage, blocking};
use mesh_realm::Error;
use mesh_realm::clock::Clock;

/// How many of the nodes that are nearest to an origin by id are its witnesses. So are its replicas.
const WITNESSES: usize = 7;
/// How often witnesses hear that the log has grown, and how often that is written to the file.
const REFRESH: Duration = Duration::from_secs(2);
const SAVE: Duration = Duration::from_secs(10);
/// How long the first event of its kind waits for a witness to hear of it.
const FIRST_EVENT: Duration = Duration::from_millis(250);
/// How long a node that is leaving waits for its witnesses.
const FAREWELL: Duration = Duration::from_secs(1);

struct Own {
    summary: Summary,
    /// The log has records after `summary.through` that must be read to be added.
    behind: bool,
    /// Commits were missed since that reading began.
    missed: bool,
    /// It has changed since it got its version.
    changed: bool,
}

pub(crate) struct Summaries {
    own: Mutex<Own>,
    others: Mutex<Inventory>,
    /// The count of the latest version that a witness has confirmed, or that has none to go to.
    told: watch::Sender<u64>,
    /// There is something to tell or to store that should not wait.
    urgent: Notify,
    /// The file's path, and a hash of what was last written to it.
    file: Arc<Mutex<(PathBuf, u64)>>,
}

impl Summaries {
    /// Blocks.
    pub(crate) fn open(path: PathBuf, log: &Log) -> Result<Self, Error> {
        let mut others = Inventory::load(&path)
            .map_err(|cause| Error::Config(format!("cannot use {path:?}: {cause}")))?;
        let (source, tail) = (log.source(), log.tail(log.source()));
        let mut summary = others.remove(&source).unwrap_or_else(|| Summary::new(source));
        (summary.through, summary.version, summary.closed) =
            (summary.through.min(tail), (0, 0), false);
        Ok(Self {
            own: Mutex::new(Own {
                behind: summary.through < tail,
                missed: false,
                summary,
                changed: true,
            }),
            others: Mutex::new(others),
            told: watch::Sender::new(0),
            urgent: Notify::new(),
            file: Arc::new(Mutex::new((path, 0))),
        })
    }

    /// Call before an event is stored. If it is the first of its kind, this gives a witness the time to
    /// hear of it, so that a crash right after the acknowledgement still shows as a gap.
    pub(crate) async fn expect(&self, topic: &Topic, replicas: u8, clock: &Clock) {
        let next_version = {
            let own = &mut *self.own.lock();
            if own.summary.covers(topic, replicas) {
                return;
            }
            own.summary.expect(topic, clock.now(), replicas);
            own.changed = true;
            (!own.behind).then_some(own.summary.version.1 + 1)
        };
        self.urgent.notify_one();
        if let Some(version) = next_version {
            let mut told = self.told.subscribe();
            let _ = Box::pin(timeout(FIRST_EVENT, told.wait_for(|told| *told >= version))).await;
        }
    }

    /// Takes a commit of the node's own log, or `None` if some were missed.
    pub(crate) fn committed(&self, records: Option<&[Record]>) {
        let own = &mut *self.own.lock();
        own.summary.add(records.unwrap_or_default());
        own.missed |= records.is_none();
        (own.changed, own.behind) = (true, own.behind || own.missed);
        if let Some(last) = records.and_then(<[_]>::last).filter(|_| !own.behind) {
            own.summary.through = own.summary.through.max(last.sequence);
        }
    }

    /// Takes what another node has sent.
    pub(crate) fn remember(&self, summary: Summary) {
        let own = self.own.lock().summary.source;
        let others = &mut *self.others.lock();
        let is_urgent =
            others.get(&summary.source).is_none_or(|known| !known.tells_the_same_kinds(&summary));
        if summary.source != own && others.insert(summary) && is_urgent {
            self.urgent.notify_one();
        }
    }

    /// For this node's own log first, and then for those that it remembers.
    pub(crate) fn extents(&self, patterns: &[Pattern]) -> Vec<Extent> {
        let mut extents = vec![self.own.lock().summary.extent(patterns)];
        extents.extend(self.others.lock().iter().map(|summary| summary.extent(patterns)));
        extents
    }

    /// Whether `source` is known to have nothing for `patterns` after `position` and up to `through`.
    pub(crate) fn rules_out(
        &self,
        store: &Store,
        source: &Source,
        patterns: &[Pattern],
        position: u64,
        through: u64,
    ) -> bool {
        // In a small realm every node hears of each new topic at once. Elsewhere its summary may be old.
        let is_witness = store.keepers.borrow().len() < WITNESSES;
        self.others.lock().get(source).is_some_and(|summary| {
            let last = summary.extent(patterns).last.sequence;
            last == 0 && is_witness || last <= position && summary.through >= through
        })
    }

    /// The nodes whose logs it remembers.
    pub(crate) fn origins(&self) -> Vec<NodeId> {
        self.others.lock().iter().map(|summary| summary.source.origin).collect()
    }

    /// Reads what the summary lacks from the log.
    async fn catch_up(&self, log: &Log) -> Result<(), mesh_log::Error> {
        // Later commits are added as they come. If some are missed meanwhile, it is behind again.
        let (mut after, until) = {
            let own = &mut *self.own.lock();
            if !own.behind {
                return Ok(());
            }
            own.missed = false;
            (own.summary.through, log.tail(log.source()))
        };
        while after < until {
            let query = Query::new(log.source(), everything()).after(after).until(until);
            let log = log.clone();
            let page =
                blocking(move || log.read(&query.limits(Limits::new(16_384, 4 << 20)))).await?;
            let own = &mut *self.own.lock();
            own.summary.add(&page.records);
            (own.summary.through, own.changed, after) = (page.through, true, page.through);
        }
        let own = &mut *self.own.lock();
        own.behind = own.missed;
        Ok(())
    }

    /// The summary of this node's log as it is now, under a new version if it has changed.
    fn latest(&self, log: &Log, boot: u64, routes: Vec<Pattern>) -> Summary {
        let own = &mut *self.own.lock();
        let room = MAX_ENTRIES - own.summary.routes.len();
        let new: Vec<_> =
            routes.into_iter().filter(|it| !own.summary.routes.contains(it)).take(room).collect();
        if std::mem::take(&mut own.changed) || !new.is_empty() || own.summary.version.0 != boot {
            let held = log.sources().into_iter().find(|info| info.source == log.source());
            own.summary.forget_before(
                held.map_or(0, |info| info.first_sequence.min(own.summary.through + 1)),
            );
            own.summary.routes.extend(new);
            own.summary.version = (boot, own.summary.version.1 + 1);
        }
        own.summary.clone()
    }

    async fn save(&self) {
        let own = self.own.lock().summary.clone();
        let (contents, file) = (self.others.lock().encode(&own), self.file.clone());
        blocking(move || {
            let ((path, saved), hash) = (&mut *file.lock(), xxhash_rust::xxh3::xxh3_64(&contents));
            if hash != *saved {
                match super::replace_file(path, &contents) {
                    Ok(()) => *saved = hash,
                    Err(error) => tracing::debug!("cannot write {path:?}: {error}"),
                }
            }
        })
        .await;
    }
}

/// The other nodes that should remember the logs of `origin`.
fn witnesses(store: &Store, origin: &NodeId) -> Vec<NodeId> {
    let mut nodes = store.possible_holders(origin, WITNESSES);
    if *origin == store.id {
        let replicas = store.replication.chosen().into_iter();
        let further: Vec<_> =
            replicas.filter(|node| store.is_keeper(node) && !nodes.contains(node)).collect();
        nodes.extend(further);
    }
    nodes
}

async fn tell(store: &Store, node: NodeId, summary: Summary) -> bool {
    store.report_to(node, Report { summaries: vec![summary], ..Report::default() }).await
}

/// A summary that is on its way to a witness, or has arrived.
struct Sent {
    version: (u64, u64),
    incarnation: Option<u64>,
    _task: AbortOnDropHandle<()>,
}

/// Keeps the witnesses and the file up to date.
pub(crate) async fn keep_told(store: Arc<Store>, storage: Storage) {
    let Storage { own: log, summaries, run, .. } = storage;
    let mut heard = run.heard.subscribe();
    let (mut keepers, mut ticks) = (store.keepers.subscribe(), interval(REFRESH));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut sent = BTreeMap::<(NodeId, Source), Sent>::new();
    let steady = mesh_log::SteadyClock::new(store.config.log.clock.clone().unwrap_or_default());
    let (mut saved, mut reviewed, mut saving) = (Instant::now(), None::<Instant>, None);
    loop {
        let (mut is_urgent, mut members_changed) = (false, false);
        tokio::select! {
            () = summaries.urgent.notified() => is_urgent = true,
            _ = keepers.changed() => members_changed = true,
            _ = heard.changed() => {}
            _ = ticks.tick() => {}
        }
        if let Err(error) = summaries.catch_up(&log).await {
            tracing::warn!("cannot summarise the log: {error}");
            continue;
        }
        let boot = *store.context.boot().borrow();
        let own = summaries.latest(&log, boot, store.context.gateways().imported_by(&store.id));
        let mut own_witnesses = witnesses(&store, &store.id);
        if own_witnesses.is_empty() {
            summaries.told.send_replace(own.version.1);
        }
        // What a witness remembers can prove a rollback, so it is not replaced before it has been heard.
        own_witnesses.retain(|node| heard.borrow().contains(node));
        let mut due: Vec<_> = own_witnesses.into_iter().map(|node| (node, own.clone())).collect();
        if members_changed {
            // A witness may have come back with an empty disk, or be new.
            sent.retain(|(node, _), sent| store.incarnation(node, &store.id) == sent.incarnation);
            due.extend(of_absent_origins(&store, &summaries));
        }
        for (node, summary) in due {
            let (key, version) = ((node, summary.source), summary.version);
            if sent.get(&key).is_none_or(|sent| sent.version != version) {
                let (teller, summaries, is_own) =
                    (store.clone(), summaries.clone(), key.1 == own.source);
                let telling = tokio::spawn(async move {
                    if tell(&teller, node, summary).await && is_own {
                        summaries.told.send_modify(|told| *told = version.1.max(*told));
                    }
                });
                let incarnation = store.incarnation(&node, &store.id);
                sent.insert(
                    key,
                    Sent { version, incarnation, _task: AbortOnDropHandle::new(telling) },
                );
            }
        }
        if members_changed || reviewed.is_none_or(|at| at.elapsed() >= Duration::from_secs(3600)) {
            reviewed = Some(Instant::now());
            let live = keepers.borrow().clone();
            let (now, trusted) = (store.clock.physical(), steady.is_settled());
            summaries.others.lock().review(now, trusted, |node| live.contains(node));
        }
        if is_urgent || saved.elapsed() >= SAVE {
            saved = Instant::now();
            // Beside this task, so that a slow disk holds up no first event.
            let is_busy =
                saving.as_ref().is_some_and(|task: &AbortOnDropHandle<()>| !task.is_finished());
            let summaries = summaries.clone();
            match is_busy {
                true => saved = saved.checked_sub(SAVE).unwrap_or(saved),
                false => {
                    let save = async move { summaries.save().await };
                    saving = Some(AbortOnDropHandle::new(tokio::spawn(save)));
                }
            }
        }
    }
}

/// The summaries that their origins can no longer send, each for the nodes that should have it.
fn of_absent_origins(store: &Store, summaries: &Summaries) -> Vec<(NodeId, Summary)> {
    let absent: Vec<_> = {
        let others = summaries.others.lock();
        let is_absent =
            |it: &&Summary| !store.is_keeper(&it.source.origin) || !others.is_latest(it);
        others.iter().filter(is_absent).cloned().collect()
    };
    let spread = |summary: Summary| {
        witnesses(store, &summary.source.origin)
            .into_iter()
            .map(move |node| (node, summary.clone()))
    };
    absent.into_iter().flat_map(spread).collect()
}

/// Tells the witnesses that the log ends here, and writes the file. Call it once publishing has stopped.
pub(crate) async fn say_farewell(store: &Store, log: &Log, summaries: &Summaries) {
    let farewell = async {
        summaries.own.lock().behind = true;
        summaries.catch_up(log).await.ok()?;
        {
            let own = &mut *summaries.own.lock();
            own.summary.close();
            own.changed = true;
        }
        let boot = *store.context.boot().borrow();
        let last = summaries.latest(log, boot, store.context.gateways().imported_by(&store.id));
        let nodes = witnesses(store, &store.id).into_iter();
        Some(join_all(nodes.map(|node| tell(store, node, last.clone()))).await)
    };
    let _ = timeout(FAREWELL, farewell).await;
    summaries.save().await;
}

//! Keeps the summary of this node's own log up to date, beside those that it remembers of other logs.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mesh_log::{Limits, Log, Query, Record, Source};
use mesh_realm::Error;
use mesh_realm::clock::Clock;
use mesh_rt::blocking;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::disk::inventory::Inventory;
use crate::wire::protocol::everything;
use crate::wire::summary::{Extent, MAX_ENTRIES, Summary};

/// How many of the nodes that are nearest to an origin by id are its witnesses. So are its replicas.
pub(crate) const WITNESSES: usize = 7;
/// How long the first event of its kind waits for a witness to hear of it.
const FIRST_EVENT: Duration = Duration::from_millis(250);
struct Own {
    summary: Summary,
    /// The log has records after `summary.through` that must be read to be added.
    behind: bool,
    /// Commits were missed since that reading began.
    missed: bool,
    /// Whether the summary has changed since it got its version.
    changed: bool,
}

/// The summary of this node's own log, and those that it remembers as a witness.
pub(crate) struct Summaries {
    own: Mutex<Own>,
    pub(crate) others: Mutex<Inventory>,
    /// The count of the latest version that a witness has confirmed, or that has none to go to.
    pub(crate) told: watch::Sender<u64>,
    /// There is something to tell or to store that should not wait.
    pub(crate) urgent: Notify,
    /// The file's path, and a hash of what was last written to it.
    file: Arc<Mutex<(PathBuf, u64)>>,
}

impl Summaries {
    /// Loads the summaries from the file at `path`. `log` is the node's own. It blocks.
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

    /// Keeps a summary that another node has sent, unless a later version is known.
    pub(crate) fn remember(&self, summary: Summary) {
        let own = self.own.lock().summary.source;
        let others = &mut *self.others.lock();
        let is_urgent =
            others.get(&summary.source).is_none_or(|known| !known.has_same_topics(&summary));
        if summary.source != own && others.insert(summary) && is_urgent {
            self.urgent.notify_one();
        }
    }

    /// Returns what the summaries say of `patterns`: first that of this node's own log, and then the others.
    pub(crate) fn extents(&self, patterns: &[Pattern]) -> Vec<Extent> {
        let mut extents = vec![self.own.lock().summary.extent(patterns)];
        extents.extend(self.others.lock().iter().map(|summary| summary.extent(patterns)));
        extents
    }

    /// Whether `source` is known to have nothing for `patterns` after `position` and up to `through`.
    pub(crate) fn rules_out(
        &self,
        storage_nodes: usize,
        source: &Source,
        patterns: &[Pattern],
        position: u64,
        through: u64,
    ) -> bool {
        // In a small realm every node hears of each new topic at once. Elsewhere its summary may be old.
        let is_witness = storage_nodes < WITNESSES;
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
    pub(crate) async fn catch_up(&self, log: &Log) -> Result<(), mesh_log::Error> {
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
    pub(crate) fn latest(&self, log: &Log, boot: u64, routes: Vec<Pattern>) -> Summary {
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

    pub(crate) async fn save(&self) {
        let own = self.own.lock().summary.clone();
        let (contents, file) = (self.others.lock().encode(&own), self.file.clone());
        blocking(move || {
            let ((path, saved), hash) = (&mut *file.lock(), xxhash_rust::xxh3::xxh3_64(&contents));
            if hash != *saved {
                match mesh_rt::replace_file(path, &contents, mesh_rt::Durability::Immediate) {
                    Ok(()) => *saved = hash,
                    Err(error) => tracing::debug!("cannot write {path:?}: {error}"),
                }
            }
        })
        .await;
    }

    /// Adds the end of `log` to its summary, and marks that as final.
    pub(crate) async fn close(&self, log: &Log) -> Result<(), mesh_log::Error> {
        self.own.lock().behind = true;
        self.catch_up(log).await?;
        let own = &mut *self.own.lock();
        own.summary.close();
        own.changed = true;
        Ok(())
    }
}

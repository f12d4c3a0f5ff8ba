//! Answers the members of one realm when they ask for the stored events of other realms.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_realm::clock::ClockOffset;
use mesh_rt::HashMap;
use mesh_store::{Batch, Exports, Pull};
use mesh_wire::{Pattern, Topic};
use parking_lot::RwLock;

use crate::export_log::{ExportLog, Provenance};
use crate::forward::proxy::PullProxy;
use crate::worker::RouteWorker;

/// For how many topics one stream remembers whether they may still be read.
const MAX_REMEMBERED: usize = 4096;

/// Serves one realm from its export log, and from the routes that pass pulls on.
///
/// The log may hold what an earlier policy exported, so each event is checked against the route
/// that is in force now.
#[derive(Debug)]
pub(crate) struct ExportServer {
    pub(crate) log: Arc<ExportLog>,
    /// The routes into the realm, by id.
    routes: RwLock<HashMap<u64, Attached>>,
}

#[derive(Debug)]
struct Attached {
    worker: Weak<RouteWorker>,
    proxy: Weak<PullProxy>,
}

impl ExportServer {
    pub(crate) fn new(log: ExportLog) -> Self {
        Self { log: Arc::new(log), routes: RwLock::default() }
    }

    /// Serves the route of `worker` until that is stopped, and tells the realm to ask again.
    pub(crate) fn attach(self: &Arc<Self>, worker: &Arc<RouteWorker>, proxy: &Arc<PullProxy>) {
        let attached = Attached { worker: Arc::downgrade(worker), proxy: Arc::downgrade(proxy) };
        let mut routes = self.routes.write();
        routes.retain(|_, route| route.worker.strong_count() > 0);
        routes.insert(worker.id, attached);
        drop(routes);
        worker.far.handle.export(Some(self.clone()));
    }

    /// The workers that are running, by id.
    fn workers(&self) -> HashMap<u64, Arc<RouteWorker>> {
        let routes = self.routes.read();
        let workers = routes.values().filter_map(|route| route.worker.upgrade());
        workers.filter(|it| !it.stop.is_cancelled()).map(|worker| (worker.id, worker)).collect()
    }

    /// The proxies of the workers that are running.
    fn proxies(&self) -> Vec<Arc<PullProxy>> {
        let routes = self.routes.read();
        let proxies = routes.values().filter_map(|route| route.proxy.upgrade());
        proxies.filter(|proxy| !proxy.worker.stop.is_cancelled()).collect()
    }

    /// The sources in the log that are served, each with its route's worker.
    ///
    /// A copied source is served only if its route would still derive it, since otherwise the route
    /// exports the same events again under a new source. Aggregates are never made again, so their
    /// sources are always served.
    fn served(&self) -> HashMap<Source, (Arc<RouteWorker>, Provenance)> {
        let workers = self.workers();
        let serving = |(source, provenance, _)| {
            let (Provenance::Copied(id, _) | Provenance::Aggregated(id)) = provenance;
            let worker = workers.get(&id).filter(|it| it.route.allows(Operation::Publish))?;
            let current = match provenance {
                Provenance::Copied(_, original) => worker.derive_source(original) == source,
                Provenance::Aggregated(_) => true,
            };
            current.then(|| (source, (worker.clone(), provenance)))
        };
        self.log.sources().filter_map(serving).collect()
    }
}

impl Exports for ExportServer {
    fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> BoxFuture<'_, Vec<(Source, u64)>> {
        async move {
            let mut found = self.log.copies.holdings(patterns.clone(), since).await;
            let served = self.served();
            found.retain(|(source, _)| {
                served.get(source).is_some_and(|(worker, _)| worker.can_produce(&patterns))
            });
            for proxy in self.proxies() {
                found.extend(proxy.sources(&patterns));
            }
            found
        }
        .boxed()
    }

    fn clock_offset(&self, source: Source) -> Option<ClockOffset> {
        let (worker, original) = match self.log.provenance(source) {
            Some(Provenance::Copied(id, original)) => {
                (self.routes.read().get(&id)?.worker.upgrade()?, original)
            }
            // The gateway stamps aggregates with its own clock.
            Some(Provenance::Aggregated(_)) => return Some(ClockOffset::default()),
            None => (self.proxies().into_iter())
                .find_map(|proxy| Some((proxy.worker.clone(), proxy.original_of(&source)?)))?,
        };
        worker.near.handle.clock_offset(original)
    }

    fn open(&self, pull: Pull) -> BoxFuture<'_, Option<BoxStream<'static, Batch>>> {
        async move {
            let Some((worker, provenance)) = self.served().remove(&pull.source) else {
                return self.proxies().into_iter().find_map(|proxy| proxy.open(&pull));
            };
            // The stream ends with the worker. The reader then asks again, under the next policy.
            let stop = worker.stop.clone().cancelled_owned();
            let mut readable = HashMap::<Topic, bool>::default();
            // A listed loss names no topics, but concerns only those that the route can produce.
            let patterns: Vec<_> = pull.wants.iter().map(|want| want.pattern.clone()).collect();
            let can_match = worker.can_produce(&patterns);
            let filter = move |mut batch: Batch| {
                batch.holes.retain(|_| can_match);
                if readable.len() > MAX_REMEMBERED {
                    readable.clear();
                }
                batch.records.retain(|Record { topic, .. }| {
                    readable.get(topic).copied().unwrap_or_else(|| {
                        let allowed = provenance.is_readable(&worker, topic);
                        *readable.entry(topic.clone()).or_insert(allowed)
                    })
                });
                batch
            };
            Some(self.log.clone().read(pull).await?.take_until(stop).map(filter).boxed())
        }
        .boxed()
    }
}

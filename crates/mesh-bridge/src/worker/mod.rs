//! The steps that everything takes on its way across a route.
//!
//! Whatever crosses is decided on, transformed, charged to the rate limit and written to the audit
//! trail, in that order. Only then is it handed to the far side. The modules in `forward` put these
//! steps together for each kind of traffic.

mod counters;
mod limiter;
mod live_losses;
mod reporter;
mod resolver;
mod transfer;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use mesh_gateway::{Content, Denial, Keys, Operation, Route};
use mesh_log::{Record, Source};
use mesh_rt::from_micros;
use mesh_store::restamp;
use mesh_telemetry::{Step, span};
use mesh_wire::{Pattern, Realm, Topic};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::counters::{BacklogGuard, Counters};
pub(crate) use self::limiter::RouteLimiter;
pub(crate) use self::reporter::{Reporter, event_operation};
use self::resolver::Resolver;
pub(crate) use self::resolver::{ResolvedRoute, Verdict};
pub(crate) use self::transfer::Transfer;
use crate::context::GatewayContext;
use crate::realm::JoinedRealm;
use crate::realm_handle::RealmHandle;

/// When the rate limit lets events through one by one, those of this long share one sync.
const GATHER: Duration = Duration::from_millis(50);

/// The id of the route between two realms. It is the same at every gateway, and it is stored.
pub(crate) fn route_id(from: &Realm, to: &Realm) -> u64 {
    xxh3_64(format!("{from}/{to}").as_bytes())
}

/// A stored event in the form in which it crosses.
#[derive(Debug)]
pub(crate) struct OutboundRecord {
    pub(crate) resolved: Arc<ResolvedRoute>,
    pub(crate) record: Record,
}

impl OutboundRecord {
    pub(crate) fn transfer(&self) -> Transfer<'_> {
        let crossing = &self.resolved.crossing;
        Transfer::of_record(crossing.original(), crossing.name(), &self.record)
    }
}

/// A route while this gateway carries traffic on it, and the tasks that do so.
///
/// A worker is stopped when its route is replaced, or when the gateway stands aside.
#[derive(Debug)]
pub(crate) struct RouteWorker {
    /// See [`route_id`].
    pub(crate) id: u64,
    pub(crate) route: Arc<Route>,
    pub(crate) near: JoinedRealm,
    pub(crate) far: JoinedRealm,
    /// The far realm's handle, acting for the near realm, so that access rules can select by it.
    pub(crate) target: RealmHandle,
    pub(crate) gateway: Arc<GatewayContext>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) limiter: RouteLimiter,
    pub(crate) resolver: Resolver,
    pub(crate) live_losses: live_losses::LiveLosses,
    pub(crate) stop: CancellationToken,
    tasks: TaskTracker,
}

impl RouteWorker {
    pub(crate) fn new(
        route: Arc<Route>,
        [near, far]: [JoinedRealm; 2],
        gateway: Arc<GatewayContext>,
        reporter: Arc<Reporter>,
        limiter: RouteLimiter,
        stop: CancellationToken,
    ) -> Self {
        Self {
            id: route_id(route.from(), route.to()),
            target: far.handle.acting_for(route.from()),
            resolver: Resolver::new(route.clone(), near.clone(), far.clone()),
            tasks: TaskTracker::new(),
            live_losses: Default::default(),
            route,
            near,
            far,
            gateway,
            reporter,
            limiter,
            stop,
        }
    }

    /// Runs a task that ends by itself soon after the worker is stopped.
    pub(crate) fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        // With one type for all tasks, tokio's task code is compiled only once.
        self.tasks.spawn(task.map(drop).boxed());
    }

    /// Runs a task that may be dropped at any `await` when the worker is stopped.
    pub(crate) fn spawn_cancellable(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// The result of `work`, or `None` if the worker is stopped first.
    pub(crate) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.stop.run_until_cancelled(work).await
    }

    /// Stops the worker, and waits for its tasks to end.
    pub(crate) async fn shutdown(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Calls `attempt` once a second until it succeeds, or returns `None` if the worker is stopped.
    /// Meanwhile the failure is the route's problem. An attempt is never cut short.
    pub(crate) async fn retry<T, E: Display, F: Future<Output = Result<T, E>>>(
        &self,
        activity: &'static str,
        attempt: impl Fn() -> F,
    ) -> Option<T> {
        let mut failed = false;
        loop {
            match attempt().await.map_err(|error| format!("cannot {activity}: {error}")) {
                Ok(done) => {
                    if failed {
                        self.reporter.set_problem(activity, None);
                    }
                    return Some(done);
                }
                Err(problem) => self.reporter.set_problem(activity, Some(problem)),
            }
            failed = true;
            self.unless_stopped(sleep(Duration::from_secs(1))).await?;
        }
    }

    /// The operation by which events cross.
    pub(crate) fn operation(&self) -> Operation {
        event_operation(&self.route)
    }

    /// The current keys for checking and making signatures. Fetch them once for each batch.
    pub(crate) fn keys(&self) -> Keys {
        let verifier = self.gateway.verifier.read().clone();
        Keys::new(verifier, self.near.identity.notary(), self.far.identity.notary())
    }

    /// The wire names of all topics that the route can produce on the far side.
    pub(crate) fn outputs(&self) -> Vec<Pattern> {
        self.far.patterns(self.route.outputs(), false)
    }

    /// Whether the route can produce a topic that matches one of `patterns`.
    pub(crate) fn can_produce(&self, patterns: &[Pattern]) -> bool {
        self.outputs().iter().any(|output| patterns.iter().any(|pattern| pattern.overlaps(output)))
    }

    /// The source under which the events of a near `source` appear on the far side.
    pub(crate) fn derive_source(&self, source: Source) -> Source {
        let (origin, epoch) = self.route.ids().source(source.origin, source.epoch);
        Source { origin, epoch }
    }

    /// Whether `source` can be one that came from the far realm, so that it must not be exported until one of its
    /// events has crossed. Only an event says which way it has come.
    pub(crate) fn could_loop(&self, source: Source) -> bool {
        source.origin.is_derived() && !self.route.is_direct_import()
    }

    /// How an event on the near topic `wire` crosses raw, if it does. A denial is reported.
    pub(crate) fn resolve(&self, wire: &Topic) -> Option<Arc<ResolvedRoute>> {
        match &*self.resolver.verdict(wire)? {
            Verdict::Crosses(resolved) => return Some(resolved.clone()),
            Verdict::Denied(name, why) => {
                self.reporter.denied(self.operation(), why.code(), name, 1);
            }
            Verdict::Feeds(..) => {}
        }
        None
    }

    /// Why the far realm would not take `content` on its topic `wire`, if it would not.
    pub(crate) fn far_refusal(&self, wire: &Topic, content: &Content) -> Option<&'static str> {
        let too_large = content.payload.len() > self.target.realm().max_message_size();
        let forbidden = self.target.may_publish(wire).is_err();
        forbidden.then_some("destination_rules").or(too_large.then_some("too_large"))
    }

    /// Returns an event as it crosses, if it does. A denial is reported.
    pub(crate) fn transform(
        &self,
        resolved: &ResolvedRoute,
        content: Content,
        timestamp: u64,
        keys: &Keys,
    ) -> Option<Content> {
        let name = resolved.crossing.original();
        let _span = span(Step::Cross, &content.headers, name.realm(), name.topic());
        (self.route.transform(&resolved.crossing, content, from_micros(timestamp), keys))
            .map_err(Denial::code)
            .and_then(|content| self.far_refusal(&resolved.wire, &content).map_or(Ok(content), Err))
            .inspect_err(|reason| self.reporter.denied(self.operation(), reason, name, 1))
            .ok()
    }

    /// Like [`transform`](Self::transform), for a stored event, which becomes an event of `source`.
    /// The record is built anew, so that no part of the original crosses unless it is named here.
    pub(crate) fn transform_record(
        &self,
        resolved: Arc<ResolvedRoute>,
        near: Record,
        source: Source,
        keys: &Keys,
    ) -> Option<OutboundRecord> {
        let attributes = restamp(&near, |producer| self.route.ids().producer(producer));
        let content = Content::new(near.headers, near.payload, near.key);
        let content = self.transform(&resolved, content, near.timestamp, keys)?;
        let mut record = Record::new(
            source,
            near.sequence,
            resolved.wire.clone(),
            resolved.offset(near.sequence, near.offset),
            near.timestamp,
            content.payload,
        );
        (record.headers, record.key, record.attributes) =
            (content.headers, content.key, attributes);
        Some(OutboundRecord { resolved, record })
    }

    /// Tells the far realm's subscribers of `topics` that `source` has grown to `through`. Returns
    /// `None` if the worker is stopped first.
    pub(crate) async fn announce(
        &self,
        source: Source,
        through: u64,
        topics: &[Topic],
    ) -> Option<()> {
        let announce = || self.target.announce(source, through, topics);
        self.unless_stopped(self.retry("tell subscribers", announce)).await?
    }

    /// Waits until the rate limit lets the first of `transfers` cross. Returns how many of them it
    /// has charged, which may then cross together, or `None` if the worker is stopped.
    pub(crate) async fn pace<'a>(
        &self,
        operation: Operation,
        transfers: impl Iterator<Item = Transfer<'a>>,
    ) -> Option<usize> {
        let (mut passed, mut first) = (0, None::<Instant>);
        for transfer in transfers {
            let mut waited = false;
            while let Err(wait) = self.limiter.acquire_one(transfer.original, transfer.size) {
                if first.is_some_and(|first| first.elapsed() + wait > GATHER) {
                    return Some(passed);
                }
                if !std::mem::replace(&mut waited, true) {
                    self.reporter.rate_limited(operation, "delayed", transfer.original);
                }
                self.unless_stopped(sleep(wait)).await?;
            }
            first.get_or_insert_with(Instant::now);
            passed += 1;
        }
        Some(passed).filter(|_| !self.stop.is_cancelled())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_routes_id_stays_the_same_since_it_is_stored() {
        assert_eq!(
            route_id(&"a".parse().unwrap(), &"b".parse().unwrap()).to_string(),
            "5257704712954054148"
        );
    }
}

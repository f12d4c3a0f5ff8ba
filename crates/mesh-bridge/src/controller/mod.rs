//! Controls one route at one gateway.
//!
//! A controller agrees on its role with the route's other gateways, starts and stops the worker and
//! its forwarders, and tells the far realm's members what the route offers. It lasts for as long as
//! its route's policy does.

mod adverts;
mod explain;
mod roles;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use mesh_gateway::{Operation, Route};
use mesh_realm::{Operations, RouteAdvert, RouteGuard};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::adverts::AdvertSet;
use self::roles::{Conflict, GatewayNote};
use crate::audit::Entries;
use crate::context::GatewayContext;
use crate::export_server::ExportServer;
use crate::forward::calls::{self, InFlight};
use crate::forward::live::{self, OriginShare, ParkedReader};
use crate::forward::proxy::PullProxy;
use crate::forward::{aggregates, stored};
use crate::realm::JoinedRealm;
use crate::worker::{Counters, Reporter, RouteLimiter, RouteWorker, route_id};
use crate::{RouteState, RouteStatus};

/// How long a route waits to join its near realm, and so to learn of other gateways, before it goes
/// on alone.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);

/// What a controller hands on to the one that replaces it for the same direction.
#[derive(Debug)]
struct DirectionState {
    counters: Arc<Counters>,
    parked_reader: Arc<ParkedReader>,
    in_flight: Arc<InFlight>,
    /// The task that makes the aggregates holds this while it uses the checkpoint.
    checkpoint_lock: Arc<tokio::sync::Mutex<()>>,
    /// The note to other gateways, in the near realm.
    note: AdvertSet,
    /// The offers to members, in the far realm.
    offers: AdvertSet,
}

impl DirectionState {
    fn new() -> Self {
        Self {
            counters: Arc::default(),
            parked_reader: Arc::default(),
            in_flight: Arc::default(),
            checkpoint_lock: Arc::default(),
            note: AdvertSet::new("find other gateways"),
            offers: AdvertSet::new("advertise"),
        }
    }
}

/// What a controller has while the gateway carries traffic on the route.
struct Running {
    worker: Arc<RouteWorker>,
    proxy: Arc<PullProxy>,
}

#[derive(Debug)]
pub(crate) struct RouteController {
    pub(crate) route: Arc<Route>,
    pub(crate) stop: CancellationToken,
    near: JoinedRealm,
    far: JoinedRealm,
    gateway: Arc<GatewayContext>,
    exports: Arc<ExportServer>,
    direction: Arc<DirectionState>,
    reporter: Arc<Reporter>,
    limiter: RouteLimiter,
    share: Arc<OriginShare>,
    state: watch::Sender<RouteState>,
    /// The note to other gateways, as it is when the gateway is healthy.
    note: GatewayNote,
    /// Whether the route is stopped only because the paths through partners have changed.
    rerouted: AtomicBool,
}

impl RouteController {
    /// `earlier` is the controller that this one replaces, if the direction had one.
    pub(crate) fn new(
        route: Route,
        [near, far]: [JoinedRealm; 2],
        exports: Arc<ExportServer>,
        gateway: Arc<GatewayContext>,
        stop: CancellationToken,
        earlier: Option<&Self>,
    ) -> Self {
        let route = Arc::new(route);
        let direction =
            earlier.map_or_else(|| Arc::new(DirectionState::new()), |it| it.direction.clone());
        let (counters, limiter) = (direction.counters.clone(), earlier.map(|it| &it.limiter));
        let same_key = earlier.filter(|earlier| earlier.note.key == route.key_fingerprint());
        Self {
            note: GatewayNote {
                route: route_id(route.from(), route.to()),
                since: same_key.map_or_else(mesh_rt::now_micros, |earlier| earlier.note.since),
                key: route.key_fingerprint(),
                fingerprint: route.fingerprint(),
                aggregates: route.aggregates(),
                auditing: true,
                connected: true,
            },
            reporter: Arc::new(Reporter::new(
                route.clone(),
                &near,
                &far,
                gateway.clone(),
                counters,
            )),
            limiter: RouteLimiter::new(
                route.rate_limiter(),
                near.clone(),
                gateway.started,
                limiter,
            ),
            share: Arc::new(OriginShare::new(near.handle.realm().id())),
            state: watch::Sender::new(RouteState::Starting),
            rerouted: AtomicBool::new(false),
            route,
            stop,
            near,
            far,
            gateway,
            exports,
            direction,
        }
    }

    pub(crate) fn status(&self) -> RouteStatus {
        let state = *self.state.borrow();
        self.reporter.status(state)
    }

    /// Says whether an event on `topic` would cross, and why.
    pub(crate) async fn explain(&self, topic: &Topic) -> (bool, String) {
        let (to, ends) = (self.route.to(), [&self.near, &self.far]);
        match explain::outcome(&self.route, ends, self.status(), self.can_audit(), topic).await {
            Ok(how) => (true, format!("it crosses to {to} {how}")),
            Err(why) => (false, format!("it does not cross to {to}: {why}")),
        }
    }

    /// Controls the route until [`stop`](Self::stop) is cancelled, and then waits for its tasks.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut running = None;
        self.stop.run_until_cancelled(Box::pin(self.control(&mut running))).await;
        if let Some(running) = running {
            running.worker.shutdown().await;
        }
        if !self.rerouted.load(SeqCst) {
            self.direction.in_flight.cancel().await;
        }
    }

    /// Waits until the route is no longer [starting](RouteState::Starting), or has stopped.
    pub(crate) async fn started(&self) {
        let mut state = self.state.subscribe();
        self.stop.run_until_cancelled(state.wait_for(|state| *state != RouteState::Starting)).await;
    }

    /// Prepares to be stopped for a change of paths. Calls under way will then go on.
    ///
    /// Returns the route's offers. The caller keeps them until the new routes have made theirs, so
    /// that a realm that moves to another route is offered throughout.
    pub(crate) fn hand_over(&self) -> Vec<RouteGuard> {
        self.rerouted.store(true, SeqCst);
        self.direction.offers.take()
    }

    /// Drops the live events that wait for a next worker, and reports them with `reason`.
    pub(crate) fn discard_buffered(&self, reason: &'static str) {
        self.direction.parked_reader.discard(&self.reporter, reason);
    }

    /// Leaves a stopped route to the other gateways, and tells members that this one is down.
    pub(crate) async fn retire(&self) {
        self.discard_buffered("stopped");
        drop(self.direction.note.take());
        if *self.state.borrow() != RouteState::Aside {
            // Members that have not heard by then will see the node leave.
            let _ = timeout(Duration::from_secs(2), self.offer(Operations::DOWN)).await;
        }
    }

    fn can_audit(&self) -> bool {
        self.gateway.trail.failure().is_none()
    }

    /// Keeps the worker and the adverts in line with this gateway's role and health. Returns once the
    /// node has shut down. The caller owns `running`, so that it can stop the worker after a cancel.
    async fn control(&self, running: &mut Option<Running>) -> Option<()> {
        let (near, mut changes) = (&self.near.handle, self.near.handle.changes());
        let (mut near_up, mut far_up) = (self.near.up.subscribe(), self.far.up.subscribe());
        if self.route.anonymises() || self.route.aggregates() {
            // The role depends on other gateways. Without them it can still serve what it has stored.
            let _ = timeout(JOIN_TIMEOUT, near.realm().ready()).await;
        }
        let (mut advertised_note, mut offered, mut certificate_generation) = (None, None, 0);
        let mut aggregating = None::<DropGuard>;
        loop {
            let note = GatewayNote {
                auditing: self.can_audit(),
                connected: self.far.is_up(),
                ..self.note
            };
            if advertised_note != Some(note) {
                let advert = vec![(Pattern::new("$realm").ok()?, Operations::default())];
                let encoded = codec::encode(&note);
                let done =
                    self.direction.note.replace(near, advert, &encoded, &self.reporter).await;
                advertised_note = done.then_some(note);
            }
            let state = match near.routes().await {
                Ok(adverts) => self.take_role(note, &adverts),
                Err(mesh_pubsub::Error::Closed) => return None,
                Err(_) => *self.state.borrow(),
            };
            if state == RouteState::Aside {
                if let Some(running) = running.take() {
                    running.worker.shutdown().await;
                }
                self.direction.in_flight.cancel().await;
                self.discard_buffered("stopped");
                drop(self.direction.offers.take());
                (offered, aggregating) = (None, None);
            } else if state != RouteState::Starting {
                if running.is_none() {
                    self.start_forwarders(running.insert(self.new_worker())).await?;
                }
                let Running { worker, proxy } = running.as_ref()?;
                if state == RouteState::Standby || !self.route.aggregates() {
                    aggregating = None;
                } else if aggregating.is_none() {
                    let (owned, lock) =
                        (worker.stop.child_token(), self.direction.checkpoint_lock.clone());
                    aggregating = Some(owned.clone().drop_guard());
                    aggregates::start(worker, self.exports.log.clone(), lock, owned).await?;
                }
                proxy.recall_readers();
                let working = self.can_audit() && self.near.is_up();
                let operations = adverts::available_operations(&self.route, working);
                if offered != Some(operations) {
                    offered = self.offer(operations).await.then_some(operations);
                }
                let generation = self.near.identity.generation();
                if std::mem::replace(&mut certificate_generation, generation) != generation {
                    worker.resolver.clear();
                }
            }
            if *self.state.borrow() != state {
                self.set_state(state).await;
            }
            tokio::select! {
                () = changes.next() => {}
                _ = near_up.changed() => {}
                _ = far_up.changed() => {}
                () = sleep(Duration::from_millis(500)) => {}
            }
        }
    }

    async fn set_state(&self, state: RouteState) {
        let (from, to, problem) = (self.route.from(), self.route.to(), self.status().problem);
        let entry = serde_json::json!({"kind": "route", "from": from, "to": to, "state": state.to_string(), "problem": problem});
        // If this write fails, so does that of every crossing, and those are reported.
        let _ = self.gateway.trail.write(Entries::of(&entry)).await;
        tracing::info!("route from {from} to {to}: {state}");
        self.state.send_replace(state);
    }

    /// Replaces the offers in the far realm, and returns whether it could.
    async fn offer(&self, operations: Operations) -> bool {
        let offers = adverts::offers(&self.route, &self.far, operations);
        self.direction.offers.replace(&self.far.handle, offers, &[], &self.reporter).await
    }

    /// Works out this gateway's role from the near realm's `adverts`, and reports any conflict.
    fn take_role(&self, own: GatewayNote, adverts: &[RouteAdvert]) -> RouteState {
        let id = self.near.handle.realm().id();
        let others = (adverts.iter())
            .filter(|advert| advert.pattern == *"$realm" && advert.node != id)
            .filter_map(|it| Some((it.node, codec::decode::<GatewayNote>(&it.note).ok()?)))
            .filter(|(_, note)| note.route == own.route);
        let role = roles::assign(id, own, others.collect());
        let name = |node: NodeId| {
            let claims = self.near.handle.claims_of(&node);
            claims.map_or(node.to_string(), |claims| claims.name().to_string())
        };
        let problem = role.conflict.map(|conflict| match conflict {
            Conflict::Key(node) => format!(
                "standing aside, since gateway {} serves it with another pseudonym key; give both the same `pseudonym_key_file`",
                name(node)
            ),
            Conflict::Policy(node) => format!(
                "gateway {} has another policy for it, so what crosses depends on the gateway; give both the same",
                name(node)
            ),
        });
        self.reporter.set_problem("agree", problem);
        self.share.set_gateways(role.live_gateways);
        role.state
    }

    fn new_worker(&self) -> Running {
        let worker = Arc::new(RouteWorker::new(
            self.route.clone(),
            [self.near.clone(), self.far.clone()],
            self.gateway.clone(),
            self.reporter.clone(),
            self.limiter.clone(),
            self.stop.child_token(),
        ));
        Running { proxy: Arc::new(PullProxy::new(worker.clone(), self.exports.clone())), worker }
    }

    /// Starts the forwarders that the route's operations call for, and returns once they are working.
    async fn start_forwarders(&self, Running { worker, proxy }: &Running) -> Option<()> {
        let DirectionState { parked_reader, in_flight, .. } = &*self.direction;
        self.exports.attach(worker, proxy);
        if !self.route.raw_inputs().is_empty() && self.route.allows(worker.operation()) {
            let stored = async {
                if self.route.allows(Operation::Publish) {
                    stored::start(worker, &self.exports.log).await
                } else {
                    proxy.start().await
                }
            };
            let (stored, live) =
                tokio::join!(stored, live::start(worker, &self.share, parked_reader));
            stored.and(live)?;
        } else {
            self.discard_buffered("policy_changed");
        }
        if self.route.allows(Operation::Call) {
            calls::start(worker, in_flight).await?;
        }
        if self.route.allows(Operation::Enqueue) {
            worker.spawn_cancellable(calls::mirror_queues(worker.clone(), in_flight.clone()));
        }
        Some(())
    }
}

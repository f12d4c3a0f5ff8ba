//! One route at one gateway: what it tells members and other gateways, and what part it takes.
//!
//! The gateways of a route find each other in the realm that it comes from, by a note that each
//! advertises. All of them work out the same parts from the same notes, so nothing is elected.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::{Limiter, Operation, Route};
use mesh_identity::Verifier;
use mesh_pubsub::port::{Operations, Posted, RouteAdvert};
use mesh_wire::{NodeId, Pattern, Realm, codec, scoped};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use xxhash_rust::xxh3::xxh3_64;

use crate::audit::{Lines, Setback, Trail};
use crate::calls::InFlight;
use crate::lane::Lane;
use crate::live::Parked;
use crate::outlet::Outlet;
use crate::side::Side;
use crate::status::{Counts, Stay};
use crate::{RouteState, RouteStatus, calls, export, live, proxy, windows};

/// How long a route waits to hear of its realm, and so of other gateways, before it goes on alone.
const SETTLE: Duration = Duration::from_secs(10);

/// What all routes of a gateway share.
#[derive(Debug)]
pub(crate) struct Hub {
    pub(crate) dir: PathBuf,
    pub(crate) trail: Trail,
    pub(crate) verifier: RwLock<Verifier>,
    pub(crate) started: Instant,
}

/// What a direction keeps from one policy to the next.
#[derive(Debug)]
pub(crate) struct Standing {
    pub(crate) counts: Counts,
    pub(crate) limiter: Mutex<Limiter>,
    pub(crate) parked: Mutex<Option<Parked>>,
    pub(crate) in_flight: InFlight,
    /// Held by the task that has the checkpoint.
    pub(crate) aggregating: tokio::sync::Mutex<()>,
    /// The note and the offers. They are replaced, so that there is no moment without any.
    adverts: Mutex<[Vec<Posted>; 2]>,
}

/// What one gateway tells the others of a route.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Note {
    route: u64,
    /// When it took up the route with this key.
    since: u64,
    key: Option<u64>,
    fingerprint: u64,
    aggregates: bool,
    auditing: bool,
    /// Whether it has joined the far realm.
    connected: bool,
}

#[derive(Debug)]
pub(crate) struct Post {
    /// The same for one direction at every gateway.
    pub(crate) id: u64,
    pub(crate) route: Route,
    pub(crate) near: Side,
    pub(crate) far: Side,
    pub(crate) outlet: Arc<Outlet>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) standing: Arc<Standing>,
    pub(crate) stop: CancellationToken,
    pub(crate) unlimited: bool,
    pub(crate) limits_tenants: bool,
    pub(crate) state: watch::Sender<RouteState>,
    /// Whether it was stopped only so that the same policy can go on with other ways through partners.
    rerouted: AtomicBool,
    since: u64,
    fingerprint: u64,
    /// The gateways that share the events that are not stored.
    sharing: RwLock<Vec<NodeId>>,
    problems: Mutex<BTreeMap<&'static str, String>>,
}

fn id_of(from: &Realm, to: &Realm) -> u64 {
    xxh3_64(format!("{from}/{to}").as_bytes())
}

impl Post {
    /// The operation that events cross by.
    pub(crate) fn operation(&self) -> Operation {
        if self.route.allows(Operation::Publish) {
            Operation::Publish
        } else {
            Operation::Subscribe
        }
    }

    pub(crate) fn stay(&self) -> Stay {
        Stay::begin(&self.standing.counts.transit)
    }

    pub(crate) fn lose(&self, reason: &'static str, count: u64) {
        self.standing.counts.dropped.add(count);
        self.hub
            .trail
            .tally(Setback::new("dropped", reason, &self.route, self.operation(), None), count);
    }

    /// `earlier` is the same direction under the last policy.
    pub(crate) fn new(
        route: Route,
        [near, far]: [Side; 2],
        outlet: Arc<Outlet>,
        hub: Arc<Hub>,
        stop: CancellationToken,
        earlier: Option<&Post>,
    ) -> Self {
        let mut limiter = route.limiter();
        let (unlimited, limits_tenants) = (limiter.is_unlimited(), limiter.limits_tenants());
        let standing = match earlier {
            Some(Post { standing, .. }) => {
                let mut current = standing.limiter.lock();
                limiter.succeed(&current);
                *current = limiter;
                standing.clone()
            }
            None => Arc::new(Standing {
                counts: Counts::default(),
                limiter: Mutex::new(limiter),
                parked: Mutex::default(),
                in_flight: InFlight::default(),
                aggregating: Default::default(),
                adverts: Mutex::default(),
            }),
        };
        let same_key =
            earlier.filter(|earlier| earlier.route.key_fingerprint() == route.key_fingerprint());
        Self {
            id: id_of(route.from(), route.to()),
            since: same_key.map_or_else(mesh_log::now, |earlier| earlier.since),
            fingerprint: route.fingerprint(),
            state: watch::Sender::new(RouteState::Starting),
            rerouted: AtomicBool::new(false),
            sharing: RwLock::default(),
            problems: Mutex::default(),
            route,
            near,
            far,
            outlet,
            hub,
            standing,
            stop,
            unlimited,
            limits_tenants,
        }
    }

    pub(crate) fn status(&self) -> RouteStatus {
        let Counts { crossed, denied, rate_limited, dropped, transit } = &self.standing.counts;
        let own = self.problems.lock().values().next().cloned();
        RouteStatus {
            from: self.route.from().clone(),
            to: self.route.to().clone(),
            state: *self.state.borrow(),
            problem: self.hub.trail.failure().map(|failure| failure.to_string()).or(own),
            crossed: crossed.get(),
            denied: denied.get(),
            rate_limited: rate_limited.get(),
            dropped: dropped.get(),
            backlog: transit.backlog.get(),
            delay: transit.delay.read(),
        }
    }

    /// Sets or clears the problem of one kind. A new one is logged.
    pub(crate) fn complain(&self, kind: &'static str, problem: Option<String>) {
        let mut problems = self.problems.lock();
        let known = problems.remove(kind);
        if let Some(problem) = problem {
            if known.as_ref() != Some(&problem) {
                tracing::warn!(
                    "route from {} to {}: {problem}",
                    self.route.from(),
                    self.route.to()
                );
            }
            problems.insert(kind, problem);
        }
    }

    /// Whether this gateway forwards the events of `origin` that are not stored.
    pub(crate) fn is_mine(&self, origin: &NodeId) -> bool {
        let lot =
            |gateway: &&NodeId| xxh3_64([*gateway.as_bytes(), *origin.as_bytes()].as_flattened());
        self.sharing
            .read()
            .iter()
            .max_by_key(lot)
            .is_none_or(|chosen| *chosen == self.near.port.realm().id())
    }

    /// Does the route's work until it is stopped.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut lane = None;
        self.stop.run_until_cancelled(Box::pin(self.serve(&mut lane))).await;
        if let Some(lane) = lane {
            lane.end().await;
        }
        if !self.rerouted.load(SeqCst) {
            self.standing.in_flight.end().await;
        }
    }

    /// Lets the calls under way go on after this stops, and gives up its offers to the caller. A realm
    /// that moves to another route is then offered throughout, if they are kept until that is in force.
    pub(crate) fn hand_over(&self) -> Vec<Posted> {
        self.rerouted.store(true, SeqCst);
        std::mem::take(&mut self.standing.adverts.lock()[1])
    }

    /// Waits until it is no longer [starting](RouteState::Starting), or has stopped.
    pub(crate) async fn started(&self) {
        let mut state = self.state.subscribe();
        self.stop.run_until_cancelled(state.wait_for(|state| *state != RouteState::Starting)).await;
    }

    /// Leaves the route to the other gateways, and tells members that this one is down.
    pub(crate) async fn retire(&self) {
        live::discard(self, "stopped");
        self.standing.adverts.lock()[0] = Vec::new();
        if *self.state.borrow() != RouteState::Aside {
            // Members that have not heard by then see the node leave.
            let _ =
                timeout(Duration::from_secs(2), self.post(1, self.offers(Operations::DOWN), &[]))
                    .await;
        }
    }

    async fn serve(self: &Arc<Self>, lane: &mut Option<Arc<Lane>>) -> Option<()> {
        let (near, mut changes) = (&self.near.port, self.near.port.changes());
        let (mut near_up, mut far_up) = (self.near.up.subscribe(), self.far.up.subscribe());
        if self.route.anonymises() || self.route.aggregates() {
            // Without its realm it can still serve what it has stored.
            let _ = timeout(SETTLE, near.realm().ready()).await;
        }
        let (mut told, mut offered, mut owning, mut generation) =
            (None, None, None::<DropGuard>, 0);
        loop {
            let note = self.note();
            if told != Some(note) {
                let posted = self
                    .post(
                        0,
                        [(Pattern::new("$realm").ok()?, Operations::default())],
                        &codec::encode(&note),
                    )
                    .await;
                told = posted.then_some(note);
            }
            let state = match near.routes().await {
                Ok(adverts) => self.take_part(note, &adverts),
                Err(mesh_pubsub::Error::Closed) => return None,
                Err(_) => *self.state.borrow(),
            };
            if state == RouteState::Aside {
                if let Some(lane) = lane.take() {
                    lane.end().await;
                }
                self.standing.in_flight.end().await;
                live::discard(self, "stopped");
                (self.standing.adverts.lock()[1], offered, owning) = (Vec::new(), None, None);
            } else if state != RouteState::Starting {
                if lane.is_none() {
                    open(lane.insert(Lane::new(self))).await?;
                }
                let lane = lane.as_ref()?;
                if state == RouteState::Standby || !self.route.aggregates() {
                    owning = None;
                } else if owning.is_none() {
                    let owned = lane.stop.child_token();
                    owning = Some(owned.clone().drop_guard());
                    windows::start(lane, owned).await?;
                }
                proxy::recover(lane);
                let operations = self.operations();
                if offered != Some(operations) {
                    offered =
                        self.post(1, self.offers(operations), &[]).await.then_some(operations);
                }
                if std::mem::replace(&mut generation, self.near.identity.generation()) != generation
                {
                    lane.forget_verdicts();
                }
            }
            if *self.state.borrow() != state {
                let (from, to, problem) =
                    (self.route.from(), self.route.to(), self.status().problem);
                let entry = serde_json::json!({"kind": "route", "from": from, "to": to, "state": state.to_string(), "problem": problem});
                // If this fails, so does every crossing, and that is reported.
                let _ = self.hub.trail.write(Lines::of(&entry)).await;
                tracing::info!("route from {from} to {to}: {state}");
                self.state.send_replace(state);
            }
            tokio::select! {
                () = changes.next() => {}
                _ = near_up.changed() => {}
                _ = far_up.changed() => {}
                () = sleep(Duration::from_millis(500)) => {}
            }
        }
    }

    fn note(&self) -> Note {
        Note {
            route: self.id,
            since: self.since,
            key: self.route.key_fingerprint(),
            fingerprint: self.fingerprint,
            aggregates: self.route.aggregates(),
            auditing: self.hub.trail.failure().is_none(),
            connected: self.far.is_up(),
        }
    }

    /// Replaces the note (0) or the offers (1), and waits until the realm has them.
    async fn post(
        &self,
        side: usize,
        adverts: impl IntoIterator<Item = (Pattern, Operations)>,
        note: &[u8],
    ) -> bool {
        let port = [&self.near.port, &self.far.port][side];
        let posted: Result<Vec<_>, _> = adverts
            .into_iter()
            .map(|(pattern, operations)| port.advertise(pattern, operations, note))
            .collect();
        self.complain(
            ["find other gateways", "advertise"][side],
            posted.as_ref().err().map(|error| format!("cannot advertise: {error}")),
        );
        let Ok(posted) = posted else { return false };
        join_all(posted.iter().map(Posted::confirmed)).await;
        self.standing.adverts.lock()[side] = posted;
        true
    }

    fn take_part(&self, own: Note, adverts: &[RouteAdvert]) -> RouteState {
        let realm = self.near.port.realm();
        let notes = adverts
            .iter()
            .filter(|advert| advert.pattern == *"$realm" && advert.node != realm.id());
        let notes = notes
            .filter_map(|advert| Some((advert.node, codec::decode::<Note>(&advert.note).ok()?)));
        let mut all: Vec<_> =
            notes.filter(|(_, note)| note.route == self.id).chain([(realm.id(), own)]).collect();
        all.sort_by_key(|(node, note)| (note.since, *node));
        let name = |node: &NodeId| {
            self.near
                .port
                .claims_of(node)
                .map_or(node.to_string(), |claims| claims.name().to_string())
        };

        let senior = all.iter().copied().find(|(_, note)| note.key.is_some());
        all.retain(|(_, note)| {
            note.key.is_none() || senior.is_some_and(|(_, senior)| senior.key == note.key)
        });
        let rival = senior.filter(|_| all.iter().all(|(node, _)| *node != realm.id()));
        self.complain("agree", match (rival, all.iter().find(|(_, note)| note.fingerprint != own.fingerprint)) {
            (Some((node, _)), _) => Some(format!(
                "standing aside, since gateway {} serves it with another pseudonym key; give both the same `pseudonym_key_file`", name(&node)
            )),
            (None, Some((node, _))) => Some(format!(
                "gateway {} has another policy for it, so what crosses depends on the gateway; give both the same", name(node)
            )),
            (None, None) => None,
        });
        let health = |note: &Note| (note.auditing, note.connected);
        let best = all.iter().map(|(_, note)| health(note)).max();
        *self.sharing.write() = all
            .iter()
            .filter(|(_, note)| Some(health(note)) == best)
            .map(|(node, _)| *node)
            .collect();
        // An owner that is cut off from the far realm keeps its results, so it stays the owner.
        let owner =
            all.iter().filter(|(_, note)| note.aggregates).min_by_key(|(_, note)| !note.auditing);
        match owner {
            _ if rival.is_some() => RouteState::Aside,
            Some((owner, _)) if own.aggregates && *owner != realm.id() => RouteState::Standby,
            _ => RouteState::Serving,
        }
    }

    fn operations(&self) -> Operations {
        let working = self.hub.trail.failure().is_none() && self.near.is_up();
        let bits = self.route.operations().iter().map(|operation| match operation {
            Operation::Publish => Operations::EVENTS,
            _ if !working => Operations::default(),
            Operation::Subscribe => Operations::EVENTS,
            Operation::Call => Operations::CALLS,
            Operation::Enqueue => Operations::ENQUEUE,
            _ => Operations::default(),
        });
        Operations(
            bits.fold(if working { 0 } else { Operations::DOWN.0 }, |all, operation| {
                all | operation.0
            }),
        )
    }

    fn offers(&self, operations: Operations) -> Vec<(Pattern, Operations)> {
        let mut patterns = self.far.patterns(self.route.landings(), false);
        if self.route.allows(Operation::Enqueue) {
            patterns.extend(self.far.patterns(self.route.landings(), true));
        }
        // This one offers nothing. It lets a member tell a name that is denied from a realm that has no route.
        let whole = Pattern::new("**")
            .and_then(|all| scoped::pattern(false, Some(self.route.from().as_str()), &all));
        let whole = whole
            .ok()
            .filter(|_| !self.route.hides_realm())
            .map(|pattern| (pattern, Operations(operations.0 & Operations::DOWN.0)));
        patterns.into_iter().map(|pattern| (pattern, operations)).chain(whole).collect()
    }
}

/// Sets going all that the route's operations call for, and returns once it is in force.
async fn open(lane: &Arc<Lane>) -> Option<()> {
    let allows = |operation| lane.route.allows(operation);
    lane.outlet.attach(lane);
    if !lane.route.raw_reads().is_empty() && allows(lane.operation()) {
        let stored = async {
            if allows(Operation::Publish) {
                export::start(lane).await
            } else {
                proxy::start(lane).await
            }
        };
        let (stored, live) = tokio::join!(stored, live::start(lane));
        stored.and(live)?;
    } else {
        live::discard(lane, "policy_changed");
    }
    if allows(Operation::Call) {
        calls::start(lane).await?;
    }
    if allows(Operation::Enqueue) {
        lane.spawn(lane.stop.clone().run_until_cancelled_owned(calls::mirror_queues(lane.clone())));
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_routes_id_stays_the_same_since_it_is_stored() {
        assert_eq!(
            id_of(&"a".parse().unwrap(), &"b".parse().unwrap()).to_string(),
            "5257704712954054148"
        );
    }
}

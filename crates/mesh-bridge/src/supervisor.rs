//! Keeps one controller running for each route of the policy in force.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use mesh_gateway::PseudonymKey;
use mesh_realm::RouteGuard;
use mesh_rt::blocking;
use mesh_wire::Realm;
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::audit::Entries;
use crate::context::GatewayContext;
use crate::controller::RouteController;
use crate::export_log::ExportLog;
use crate::export_server::ExportServer;
use crate::federation::Federation;
use crate::realm::JoinedRealm;
use crate::{Error, Policy, key_file};

/// The longest that a rerouted route's offers are kept for the routes that replace it.
const MAX_HANDOVER: Duration = Duration::from_secs(10);

/// The realms that a route leads from and to.
type Direction = (Realm, Realm);

/// The state behind a [`Gateway`](crate::Gateway). Dropping it stops all routes.
pub(crate) struct Supervisor {
    pub(crate) context: Arc<GatewayContext>,
    /// The joined realms, by the name that the policy uses. A partner's name maps to the link to
    /// that partner.
    pub(crate) realms: BTreeMap<Realm, JoinedRealm>,
    pub(crate) federation: Option<Arc<Federation>>,
    controllers: Mutex<BTreeMap<Direction, Arc<RouteController>>>,
    /// The offers that routes had before the last change of paths. They are kept until the new
    /// routes have made theirs.
    old_offers: Arc<Mutex<Vec<RouteGuard>>>,
    /// This lock is held for the whole of a change of policy.
    applied: tokio::sync::Mutex<Applied>,
    pub(crate) stop: CancellationToken,
}

/// What the policy in force has set going.
#[derive(Default)]
struct Applied {
    export_servers: BTreeMap<Realm, Arc<ExportServer>>,
    tasks: BTreeMap<Direction, JoinHandle<()>>,
    in_force: Option<Policy>,
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

impl Supervisor {
    /// Creates a supervisor that has no routes until a policy is applied.
    pub(crate) fn new(
        context: Arc<GatewayContext>,
        realms: BTreeMap<Realm, JoinedRealm>,
        federation: Option<Arc<Federation>>,
    ) -> Self {
        let (controllers, old_offers, applied, stop) = Default::default();
        Self { context, realms, federation, controllers, old_offers, applied, stop }
    }

    pub(crate) fn controllers(&self) -> Vec<Arc<RouteController>> {
        self.controllers.lock().values().cloned().collect()
    }

    /// Stops all routes, withdraws them, and closes the audit trail and the export logs.
    pub(crate) async fn shutdown(&self) {
        let Self { context, realms, controllers, applied, stop, .. } = self;
        stop.cancel();
        let Applied { export_servers, tasks, .. } = &mut *applied.lock().await;
        self.old_offers.lock().clear();
        let was_running = !tasks.is_empty();
        join_all(std::mem::take(tasks).into_values()).await;
        let controllers: Vec<_> =
            controllers.lock().values().filter(|_| was_running).cloned().collect();
        join_all(controllers.iter().map(|controller| controller.retire())).await;
        realms.values().for_each(|side| side.handle.export(None));
        // The trail logs its own failures.
        let _ = context.trail.write(Entries::of(&json!({"kind": "stopped"}))).await;
        let (context, export_servers) = (context.clone(), std::mem::take(export_servers));
        blocking(move || {
            context.trail.close();
            export_servers
                .values()
                .filter_map(|server| server.log.close().err())
                .for_each(|error| tracing::error!("{error}"));
        })
        .await;
    }

    /// The controllers of the running routes from `realm`.
    pub(crate) fn controllers_from(&self, realm: &Realm) -> Vec<Arc<RouteController>> {
        let is_from = |controller: &&Arc<RouteController>| {
            controller.route.from() == realm && !controller.stop.is_cancelled()
        };
        self.controllers.lock().values().filter(is_from).cloned().collect()
    }

    /// Puts a `new` policy in force. With `None`, it applies the current policy again, because the
    /// paths through partners have changed.
    ///
    /// Only the routes that differ are restarted. All that can fail comes before anything is
    /// changed.
    pub(crate) fn apply<'a>(&'a self, new: Option<&'a Policy>) -> BoxFuture<'a, Result<(), Error>> {
        // An `async fn` is compiled in each crate that awaits it, with all the tasks that it
        // starts. Behind this box, the routes' code is compiled once, here.
        Box::pin(self.apply_unboxed(new))
    }

    async fn apply_unboxed(&self, new: Option<&Policy>) -> Result<(), Error> {
        let Applied { export_servers, tasks, in_force } = &mut *self.applied.lock().await;
        let Some(policy) = &new.or(in_force.as_ref()).cloned() else { return Ok(()) };
        let (file, home) = (&policy.file, policy.file.federation().home(policy.file.realms()));
        if !self.federation.as_ref().map_or(file.partners().is_empty(), |federation| {
            federation.serves(home, file.partners())
        }) {
            return Err(Error::Invalid("partners are added and removed, and `federation.realm` is changed, only by a restart".into()));
        }
        if self.stop.is_cancelled() {
            return Err(Error::Invalid("the gateway has stopped".into()));
        }
        policy.check(self.realms.values().map(|side| &side.identity))?;
        let key = self.key(policy).await?;
        let mut wanted = BTreeMap::new();
        for mut route in file.routes(&key) {
            self.federation.iter().for_each(|federation| federation.narrow(&mut route));
            let side = |realm| {
                self.realms.get(realm).cloned().ok_or_else(|| {
                    Error::Invalid(format!("this gateway has no link to realm {realm}"))
                })
            };
            let ends = [side(route.from())?, side(route.to())?];
            if !export_servers.contains_key(route.to()) {
                let dir = self.context.dir.join("gateway/exports").join(route.to().as_str());
                let (id, max_bytes) = (ends[1].handle.realm().id(), file.max_export_bytes());
                // An exported name may belong to a tenant by the rules of the realm that it comes
                // from, or of the realm that it goes to.
                let realms = self.realms.values().map(|side| side.handle.realm());
                let tenants =
                    mesh_log::Tenants::union(realms.map(|realm: &mesh_pubsub::PubSub| {
                        realm.store().config().log.tenants.clone()
                    }));
                export_servers.insert(
                    route.to().clone(),
                    Arc::new(ExportServer::new(
                        blocking(move || ExportLog::open(&dir, id, max_bytes, tenants)).await?,
                    )),
                );
            }
            wanted.insert((route.from().clone(), route.to().clone()), (route, ends));
        }
        let current = self.controllers.lock().clone();
        let same = |direction: &Direction| {
            current
                .get(direction)
                .zip(wanted.get(direction))
                .is_some_and(|(controller, (route, _))| controller.route.is_equivalent(route))
        };
        let ending: Vec<_> = current.keys().filter(|direction| !same(direction)).cloned().collect();
        let beginning: Vec<_> =
            wanted.keys().filter(|direction| !same(direction)).cloned().collect();
        if new.is_none() && ending.is_empty() {
            return Ok(());
        }
        let entry = json!({"kind": if new.is_some() { "policy" } else { "rerouted" }, "digest": file.digest(), "routes": wanted.len(), "ended": ending, "begun": beginning});
        self.context
            .trail
            .write(Entries::of(&entry))
            .await
            .map_err(|error| Error::Invalid(error.to_string()))?;

        if new.is_none() {
            let rerouted = ending.iter().filter_map(|direction| current.get(direction));
            let offers = rerouted.flat_map(|controller| controller.hand_over());
            self.old_offers.lock().extend(offers);
        } else {
            self.old_offers.lock().clear();
        }

        // Every old route has stopped before any new one starts.
        ending
            .iter()
            .filter_map(|direction| current.get(direction))
            .for_each(|controller| controller.stop.cancel());
        join_all(ending.iter().filter_map(|direction| tasks.remove(direction))).await;
        for (_, controller) in
            current.iter().filter(|(direction, _)| !wanted.contains_key(*direction))
        {
            controller.discard_buffered("policy_changed");
        }
        self.context.trail.set_limits(file.audit_retention());
        *self.context.verifier.write() = self
            .realms
            .iter()
            .filter(|(realm, _)| !file.partners().contains(realm))
            .map(|(_, side)| side)
            .fold(policy.signers.clone(), |all, side| all.trust_realm_of(&side.identity));
        let mut controllers = self.controllers.lock();
        controllers.retain(|direction, _| !ending.contains(direction));
        for (direction, (route, ends)) in
            wanted.into_iter().filter(|(direction, _)| beginning.contains(direction))
        {
            let (exports, earlier) = (
                export_servers[&direction.1].clone(),
                current.get(&direction).map(|controller| &**controller),
            );
            let controller = Arc::new(RouteController::new(
                route,
                ends,
                exports,
                self.context.clone(),
                self.stop.child_token(),
                earlier,
            ));
            tasks.insert(direction.clone(), tokio::spawn(controller.clone().run()));
            controllers.insert(direction, controller);
        }
        if new.is_none() {
            tokio::spawn(withdraw_once_started(
                self.old_offers.clone(),
                controllers.values().cloned().collect(),
            ));
        }
        if new.is_some() {
            self.federation
                .iter()
                .for_each(|federation| federation.set_plan(file.federation(), file.routes(&key)));
            file.warnings()
                .iter()
                .for_each(|warning| tracing::warn!("the gateway policy, {warning}"));
            *in_force = Some(policy.clone());
        }
        Ok(())
    }

    /// The policy's shared pseudonym key, or else this gateway's own, which is made on first use.
    async fn key(&self, policy: &Policy) -> Result<PseudonymKey, Error> {
        let (path, shared) = (self.context.dir.join("pseudonym.key"), policy.key.clone());
        blocking(move || match shared {
            Some(key) => Ok(key),
            None if path.symlink_metadata().is_ok() => key_file::read(&path),
            None => key_file::create_pseudonym_key(&path),
        })
        .await
    }
}

/// Withdraws the offers of earlier routes, once `controllers` have made their own. If one of those
/// is stopped first, the change that stopped it takes the offers over.
async fn withdraw_once_started(
    offers: Arc<Mutex<Vec<RouteGuard>>>,
    controllers: Vec<Arc<RouteController>>,
) {
    let started =
        timeout(MAX_HANDOVER, join_all(controllers.iter().map(|controller| controller.started())))
            .await;
    if started.is_err() || controllers.iter().all(|controller| !controller.stop.is_cancelled()) {
        offers.lock().clear();
    }
}

//! Starting a gateway, and the handle on a running one.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use mesh_identity::Identity;
use mesh_pubsub::PubSub;
use mesh_rt::blocking;
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::audit::Trail;
use crate::context::GatewayContext;
use crate::federation::Federation;
use crate::realm::JoinedRealm;
use crate::reload::follow_files;
use crate::supervisor::Supervisor;
use crate::{Error, Policy, RouteStatus};

/// A gateway between the realms of one node. Clones share it, and dropping the last one stops it.
///
/// ```no_run
/// # use mesh_identity::Identity;
/// # use mesh_pubsub::PubSub;
/// use mesh_bridge::{Gateway, Policy};
///
/// # async fn run(plant: (Identity, PubSub), cloud: (Identity, PubSub)) -> Result<(), mesh_bridge::Error> {
/// // In both realms the node has the role `gateway`, storage, and `Isolation::Gateway`.
/// let gateway = Gateway::start(Policy::load("policy.yaml")?, &[plant, cloud], "data".as_ref()).await?;
/// gateway.ready().await;
/// for route in gateway.routes() {
///     println!("{} to {}: {}", route.from, route.to, route.state);
/// }
/// gateway.shutdown().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Gateway(Arc<Supervisor>);

impl Gateway {
    /// Starts moving events between `realms`, as `policy` says. The audit trail, the exported events
    /// and a pseudonym key that is not shared are kept under `data_dir`.
    pub async fn start(
        policy: Policy,
        realms: &[(Identity, PubSub)],
        data_dir: &Path,
    ) -> Result<Self, Error> {
        Self::start_with_links(policy, realms, &[], data_dir).await
    }

    /// Like [`start`](Self::start), for a policy with partners. `links` has a running realm for
    /// each of [`Policy::links`], in the same order.
    pub async fn start_with_links(
        policy: Policy,
        realms: &[(Identity, PubSub)],
        links: &[(Identity, PubSub)],
        data_dir: &Path,
    ) -> Result<Self, Error> {
        policy.check(realms.iter().map(|(identity, _)| identity))?;
        let (dir, limits) = (data_dir.join("audit"), policy.file().audit_retention());
        let trail = blocking(move || Trail::open(&dir, limits)).await?;
        // A realm that the policy leaves out need not be fit for a gateway.
        let mut joined = BTreeMap::new();
        for (identity, realm) in realms {
            match JoinedRealm::new(identity, realm) {
                Ok(side) => _ = joined.insert(realm.realm().clone(), side),
                Err(error) if policy.file().realms().contains(realm.realm()) => return Err(error),
                Err(_) => {}
            }
        }
        let context = Arc::new(GatewayContext {
            dir: data_dir.into(),
            trail,
            verifier: RwLock::default(),
            started: Instant::now(),
        });
        let partners =
            policy.file().partners().iter().zip(links).map(|(partner, (identity, link))| {
                Ok((partner.clone(), JoinedRealm::new(identity, link)?))
            });
        let partners = partners.collect::<Result<Vec<_>, Error>>()?;
        let home = policy
            .file()
            .federation()
            .home(policy.file().realms())
            .and_then(|home| joined.get(home))
            .filter(|_| !partners.is_empty());
        let federation =
            home.map(|home| Federation::new(home, context.clone(), partners.iter().cloned()));
        joined.extend(partners);
        let gateway = Self(Arc::new(Supervisor::new(context, joined, federation)));
        gateway.0.apply(Some(&policy)).await?;
        for (realm, side) in &gateway.0.realms {
            let (supervisor, realm) = (Arc::downgrade(&gateway.0), realm.clone());
            side.handle.explain_with(move |topic| {
                let controllers =
                    supervisor.upgrade().map(|supervisor| supervisor.controllers_from(&realm));
                async move {
                    join_all(
                        controllers.iter().flatten().map(|controller| controller.explain(&topic)),
                    )
                    .await
                }
            });
        }
        if let Some(federation) = &gateway.0.federation {
            let supervisor = Arc::downgrade(&gateway.0);
            federation.start(&gateway.0.stop, move || {
                let supervisor = supervisor.upgrade();
                // This runs in a task, so that it cannot be cancelled half way.
                let rerouted = tokio::spawn(async move { supervisor?.apply(None).await.ok() });
                async { matches!(rerouted.await, Ok(Some(()))) }
            });
        }
        if let Some(path) = policy.path.clone() {
            tokio::spawn(gateway.0.stop.clone().run_until_cancelled_owned(follow_files(
                Arc::downgrade(&gateway.0),
                path,
                policy,
            )));
        }
        Ok(gateway)
    }

    /// Puts `policy` in force, on routes that are in use too, and waits until it is. On an error
    /// nothing changes.
    pub async fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        let supervisor = self.0.clone();
        // This runs in a task, so that a caller who stops waiting cannot leave it half done.
        let applied = tokio::spawn(async move { supervisor.apply(Some(&policy)).await }).await;
        applied.map_err(|_| Error::Invalid("the gateway has stopped".into()))??;
        self.ready().await;
        Ok(())
    }

    /// Waits until no route is [starting](crate::RouteState::Starting).
    pub async fn ready(&self) {
        for controller in self.0.controllers() {
            controller.started().await;
        }
    }

    /// How each route is doing. A gateway that has stopped has none.
    pub fn routes(&self) -> Vec<RouteStatus> {
        let running = !self.0.stop.is_cancelled();
        self.0
            .controllers()
            .iter()
            .filter(|_| running)
            .map(|controller| controller.status())
            .collect()
    }

    /// Finishes what is being written, saves open windows, and withdraws its routes.
    pub async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("realms", &self.0.realms.keys()).finish_non_exhaustive()
    }
}

//! A running gateway, and changes to its policy.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::PseudonymKey;
use mesh_identity::{Identity, Watch};
use mesh_pubsub::PubSub;
use mesh_pubsub::port::Posted;
use mesh_wire::Realm;
use parking_lot::{Mutex, RwLock};
use serde_json::json;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::audit::{Lines, Trail};
use crate::federation::Federation;
use crate::outlet::Outlet;
use crate::post::{Hub, Post};
use crate::side::Side;
use crate::{Error, Policy, RouteStatus, blocking, key_file};

/// The longest that a rerouted route's offers are kept for the routes that replace it.
const MAX_HANDOVER: Duration = Duration::from_secs(10);

type Direction = (Realm, Realm);

/// A gateway between the realms of one node. Clones share it, and dropping the last one stops it.
#[derive(Clone)]
pub struct Gateway(Arc<Inner>);

struct Inner {
    hub: Arc<Hub>,
    /// A partner's is the link to it.
    sides: BTreeMap<Realm, Side>,
    federation: Option<Arc<Federation>>,
    posts: Mutex<BTreeMap<Direction, Arc<Post>>>,
    /// What routes offered before the last rerouting, until those that replace them are in force.
    old_offers: Arc<Mutex<Vec<Posted>>>,
    /// Held for the whole of a change of policy.
    work: tokio::sync::Mutex<Work>,
    stop: CancellationToken,
}

#[derive(Default)]
struct Work {
    outlets: BTreeMap<Realm, Arc<Outlet>>,
    tasks: BTreeMap<Direction, JoinHandle<()>>,
    in_force: Option<Policy>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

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

    /// The same, given a running realm for each of [`Policy::links`].
    #[doc(hidden)]
    pub async fn start_with_links(
        policy: Policy,
        realms: &[(Identity, PubSub)],
        links: &[(Identity, PubSub)],
        data_dir: &Path,
    ) -> Result<Self, Error> {
        policy.check(realms.iter().map(|(identity, _)| identity))?;
        let (dir, limits) = (data_dir.join("audit"), policy.file.audit_files());
        let trail = blocking(move || Trail::open(&dir, limits)).await?;
        // A realm that the policy leaves out need not be fit for a gateway.
        let mut sides = BTreeMap::new();
        for (identity, realm) in realms {
            match Side::new(identity, realm) {
                Ok(side) => _ = sides.insert(realm.realm().clone(), side),
                Err(error) if policy.file.realms().contains(realm.realm()) => return Err(error),
                Err(_) => {}
            }
        }
        let hub = Arc::new(Hub {
            dir: data_dir.into(),
            trail,
            verifier: RwLock::default(),
            started: Instant::now(),
        });
        let partners =
            policy.file.partners().iter().zip(links).map(|(partner, (identity, link))| {
                Ok((partner.clone(), Side::new(identity, link)?))
            });
        let partners = partners.collect::<Result<Vec<_>, Error>>()?;
        let home = policy
            .file
            .federation()
            .home(policy.file.realms())
            .and_then(|home| sides.get(home))
            .filter(|_| !partners.is_empty());
        let federation =
            home.map(|home| Federation::new(home, hub.clone(), partners.iter().cloned()));
        sides.extend(partners);
        let gateway = Self(Arc::new(Inner {
            hub,
            sides,
            federation,
            posts: Mutex::default(),
            old_offers: Arc::default(),
            work: Default::default(),
            stop: CancellationToken::new(),
        }));
        gateway.0.apply(Some(&policy)).await?;
        for (realm, side) in &gateway.0.sides {
            let (inner, realm) = (Arc::downgrade(&gateway.0), realm.clone());
            side.port.explain_with(move |topic| {
                let posts = inner.upgrade().map(|inner| inner.posts_from(&realm));
                async move { join_all(posts.iter().flatten().map(|post| post.explain(&topic))).await }
            });
        }
        if let Some(federation) = &gateway.0.federation {
            let inner = Arc::downgrade(&gateway.0);
            federation.start(&gateway.0.stop, move || {
                let inner = inner.upgrade();
                // In a task, for the same reason as a change of policy.
                let rerouted = tokio::spawn(async move { inner?.apply(None).await.ok() });
                async { matches!(rerouted.await, Ok(Some(()))) }
            });
        }
        if let Some(path) = policy.path.clone() {
            tokio::spawn(gateway.0.stop.clone().run_until_cancelled_owned(follow(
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
        let inner = self.0.clone();
        // In a task, so that a caller who stops waiting cannot leave it half done.
        let applied = tokio::spawn(async move { inner.apply(Some(&policy)).await }).await;
        applied.map_err(|_| Error::Invalid("the gateway has stopped".into()))??;
        self.ready().await;
        Ok(())
    }

    /// Waits until no route is [starting](crate::RouteState::Starting).
    pub async fn ready(&self) {
        let posts: Vec<_> = self.0.posts.lock().values().cloned().collect();
        for post in posts {
            post.started().await;
        }
    }

    /// How each route is doing. A gateway that has stopped has none.
    pub fn routes(&self) -> Vec<RouteStatus> {
        let running = !self.0.stop.is_cancelled();
        self.0.posts.lock().values().filter(|_| running).map(|post| post.status()).collect()
    }

    /// Finishes what is being written, saves open windows, and withdraws its routes.
    pub async fn shutdown(&self) {
        let Inner { hub, sides, posts, work, stop, .. } = &*self.0;
        stop.cancel();
        let Work { outlets, tasks, .. } = &mut *work.lock().await;
        self.0.old_offers.lock().clear();
        let was_running = !tasks.is_empty();
        join_all(std::mem::take(tasks).into_values()).await;
        let posts: Vec<_> = posts.lock().values().filter(|_| was_running).cloned().collect();
        join_all(posts.iter().map(|post| post.retire())).await;
        sides.values().for_each(|side| side.port.export(None));
        // A trail that cannot be written has said so already.
        let _ = hub.trail.write(Lines::of(&json!({"kind": "stopped"}))).await;
        let (hub, outlets) = (hub.clone(), std::mem::take(outlets));
        blocking(move || {
            hub.trail.close();
            outlets
                .values()
                .filter_map(|outlet| outlet.copies.0.close().err())
                .for_each(|error| tracing::error!("{error}"));
        })
        .await;
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("realms", &self.0.sides.keys()).finish_non_exhaustive()
    }
}

impl Inner {
    fn posts_from(&self, realm: &Realm) -> Vec<Arc<Post>> {
        let is_from = |post: &&Arc<Post>| post.route.from() == realm && !post.stop.is_cancelled();
        self.posts.lock().values().filter(is_from).cloned().collect()
    }

    /// Puts a policy in force, or else the same one again for new ways through partners. All that can
    /// fail comes before anything is changed.
    async fn apply(&self, new: Option<&Policy>) -> Result<(), Error> {
        let Work { outlets, tasks, in_force } = &mut *self.work.lock().await;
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
        policy.check(self.sides.values().map(|side| &side.identity))?;
        let key = self.key(policy).await?;
        let mut wanted = BTreeMap::new();
        for mut route in file.routes(&key) {
            self.federation.iter().for_each(|federation| federation.narrow(&mut route));
            let side = |realm| {
                self.sides.get(realm).cloned().ok_or_else(|| {
                    Error::Invalid(format!("this gateway has no link to realm {realm}"))
                })
            };
            let ends = [side(route.from())?, side(route.to())?];
            if !outlets.contains_key(route.to()) {
                let dir = self.hub.dir.join("gateway/exports").join(route.to().as_str());
                let (id, max_bytes) = (ends[1].port.realm().id(), file.max_export_bytes());
                // An exported name is a tenant's by the rules of the realm that it comes from or goes to.
                let realms = self.sides.values().map(|side| side.port.realm());
                let tenants = mesh_log::Tenants::union(realms.map(mesh_pubsub::port::tenants));
                outlets.insert(
                    route.to().clone(),
                    Arc::new(blocking(move || Outlet::open(&dir, id, max_bytes, tenants)).await?),
                );
            }
            wanted.insert((route.from().clone(), route.to().clone()), (route, ends));
        }
        let current = self.posts.lock().clone();
        let same = |direction: &Direction| {
            current
                .get(direction)
                .zip(wanted.get(direction))
                .is_some_and(|(post, (route, _))| post.route.is_same(route))
        };
        let ending: Vec<_> = current.keys().filter(|direction| !same(direction)).cloned().collect();
        let beginning: Vec<_> =
            wanted.keys().filter(|direction| !same(direction)).cloned().collect();
        if new.is_none() && ending.is_empty() {
            return Ok(());
        }
        let entry = json!({"kind": if new.is_some() { "policy" } else { "rerouted" }, "digest": file.digest(), "routes": wanted.len(), "ended": ending, "begun": beginning});
        self.hub
            .trail
            .write(Lines::of(&entry))
            .await
            .map_err(|error| Error::Invalid(error.to_string()))?;

        if new.is_none() {
            let rerouted = ending.iter().filter_map(|direction| current.get(direction));
            let offers = rerouted.flat_map(|post| post.hand_over());
            self.old_offers.lock().extend(offers);
        } else {
            self.old_offers.lock().clear();
        }

        // Every old route has stopped before any new one starts.
        ending
            .iter()
            .filter_map(|direction| current.get(direction))
            .for_each(|post| post.stop.cancel());
        join_all(ending.iter().filter_map(|direction| tasks.remove(direction))).await;
        for (_, post) in current.iter().filter(|(direction, _)| !wanted.contains_key(*direction)) {
            crate::live::discard(post, "policy_changed");
        }
        self.hub.trail.set_limits(file.audit_files());
        *self.hub.verifier.write() = self
            .sides
            .iter()
            .filter(|(realm, _)| !file.partners().contains(realm))
            .map(|(_, side)| side)
            .fold(policy.signers.clone(), |all, side| all.trust_realm_of(&side.identity));
        let mut posts = self.posts.lock();
        posts.retain(|direction, _| !ending.contains(direction));
        for (direction, (route, ends)) in
            wanted.into_iter().filter(|(direction, _)| beginning.contains(direction))
        {
            let (outlet, earlier) =
                (outlets[&direction.1].clone(), current.get(&direction).map(|post| &**post));
            let post = Arc::new(Post::new(
                route,
                ends,
                outlet,
                self.hub.clone(),
                self.stop.child_token(),
                earlier,
            ));
            tasks.insert(direction.clone(), tokio::spawn(post.clone().run()));
            posts.insert(direction, post);
        }
        if new.is_none() {
            tokio::spawn(withdraw_once_started(
                self.old_offers.clone(),
                posts.values().cloned().collect(),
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

    async fn key(&self, policy: &Policy) -> Result<PseudonymKey, Error> {
        let (path, shared) = (self.hub.dir.join("pseudonym.key"), policy.key.clone());
        blocking(move || match shared {
            Some(key) => Ok(key),
            None if path.symlink_metadata().is_ok() => key_file::read(&path),
            None => key_file::create(&path),
        })
        .await
    }
}

/// Withdraws the offers of earlier routes, once `posts` have made theirs. If one of those is stopped
/// first, the change that stopped it sees to them.
async fn withdraw_once_started(offers: Arc<Mutex<Vec<Posted>>>, posts: Vec<Arc<Post>>) {
    let started = timeout(MAX_HANDOVER, join_all(posts.iter().map(|post| post.started()))).await;
    if started.is_err() || posts.iter().all(|post| !post.stop.is_cancelled()) {
        offers.lock().clear();
    }
}

/// Takes in changes to the policy's files.
///
/// They are read again while the last reading was refused, since that may have been for another
/// file that is yet to come, and after each new watch. Unless the watch says that they have stood
/// still, two readings in a row must agree: half a policy may be valid, and lack its denials.
async fn follow(gateway: Weak<Inner>, path: PathBuf, first: Policy) -> Option<()> {
    let (mut watch, mut in_force, mut look) = (Watch::new(first.files()), first.stamp(), true);
    let (mut seen, mut refusal) = (None, None);
    loop {
        sleep(Duration::from_millis(500)).await;
        let file = path.clone();
        let (still, loaded);
        (watch, still, loaded) = blocking(move || {
            let still = watch.poll();
            (watch, still, (still || look).then(|| Policy::load(&file)))
        })
        .await;
        let Some(loaded) = loaded else { continue };
        let stamp = loaded.as_ref().map(Policy::stamp).map_err(Error::to_string);
        look = true;
        if seen.replace(stamp.clone()) != Some(stamp) && !still {
            continue;
        }
        let gateway = gateway.upgrade()?;
        let outcome = match loaded {
            Ok(policy) if policy.stamp() == in_force => {
                (look, seen) = (false, None);
                Ok(())
            }
            Ok(policy) => gateway.apply(Some(&policy)).await.map(|()| {
                (watch, in_force) = (Watch::new(policy.files()), policy.stamp());
                tracing::info!("the gateway policy is reloaded");
            }),
            Err(error) => Err(error),
        };
        let problem = outcome.err().map(|error| error.to_string());
        if let Some(problem) = problem.as_ref().filter(|problem| refusal.as_ref() != Some(*problem))
        {
            tracing::error!("{problem}; the gateway keeps its last policy");
            // A trail that cannot be written has said so already.
            let _ = gateway
                .hub
                .trail
                .write(Lines::of(&json!({"kind": "policy_refused", "problem": problem})))
                .await;
        }
        refusal = problem;
    }
}

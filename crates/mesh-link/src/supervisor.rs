//! One task for each peer, which keeps exactly one link to it for as long as one is needed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::OptionFuture;
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use mesh_wire::frame::FrameType;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::config::{Config, DialBackoff};
use crate::driver::{Handover, LinkDriver};
use crate::error::{LinkError, Refusal};
use crate::handshake::{Candidate, Offer, OfferSink};
use crate::hello::duplicate_name;
use crate::link::{Link, REPLACED};
use crate::peer::Peer;
use crate::status::{LinkEvent, Path};
use crate::traffic::PeerTraffic;

/// A link that lasted this long counts as stable, and its end resets the back-off.
const STABLE: Duration = Duration::from_secs(5);

type Peers = HashMap<NodeId, Peer>;

/// The supervisors of one realm. Each starts when its peer is first asked for or offers a link.
pub(crate) struct Supervisors {
    /// The peers whose supervisors are running. The members' lock may be taken under this one, and
    /// never the other way round.
    peers: Mutex<Peers>,
    pub(crate) driver: LinkDriver,
}

impl Supervisors {
    pub(crate) fn new(driver: LinkDriver) -> Self {
        Self { peers: Mutex::default(), driver }
    }

    /// The peer `id`, if its supervisor is running.
    pub(crate) fn get(&self, id: &NodeId) -> Option<Peer> {
        self.peers.lock().get(id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Peer> {
        self.peers.lock().values().cloned().collect()
    }

    /// The peer `id`, whose supervisor is started if need be.
    pub(crate) fn get_or_start(self: &Arc<Self>, id: NodeId) -> Peer {
        self.entry(&mut self.peers.lock(), id).clone()
    }

    fn entry<'a>(self: &Arc<Self>, peers: &'a mut Peers, id: NodeId) -> &'a Peer {
        peers.entry(id).or_insert_with(|| {
            let (LinkDriver { local, monitor, tasks, .. }, (sender, offers)) =
                (&self.driver, mpsc::channel(4));
            let peer = Peer::new(PeerTraffic::new(id, &local.config, monitor.clone()), sender);
            let supervisor = Supervisor {
                realm: self.clone(),
                peer: peer.clone(),
                current: None,
                previous: Weak::new(),
                handover: Handover::default(),
                direct: DialState::new(&local.config),
                relayed: DialState::new(&local.config),
                waiting_since: None,
            };
            tasks.spawn_tracked(supervisor.run(offers));
            peer
        })
    }
}

impl OfferSink for Supervisors {
    fn offer(self: Arc<Self>, offer: Offer) -> bool {
        // The offer is queued under the lock. A supervisor stops only while it holds that lock and
        // has no offers, so none is lost.
        let (id, mut peers) = (offer.candidate.remote.claims().id(), self.peers.lock());
        self.entry(&mut peers, id).supervisor.offers.try_send(offer).is_ok()
    }
}

/// The state of the dials to one peer over one kind of path: direct, or relayed.
struct DialState {
    running: Option<AbortOnDropHandle<Result<NodeId, LinkError>>>,
    not_before: Instant,
    backoff: DialBackoff,
    last_error: Option<LinkError>,
}

impl DialState {
    fn new(config: &Config) -> Self {
        let not_before = Instant::now() + config.first_wait();
        Self { running: None, not_before, backoff: config.backoff(), last_error: None }
    }

    /// Starts a dial if none is running, and both `earliest` and the back-off have passed. If no
    /// dial is running afterwards, it returns when one will be due.
    fn start<F>(&mut self, earliest: Instant, dial: impl FnOnce() -> F) -> Option<Instant>
    where
        F: Future<Output = Result<NodeId, LinkError>> + Send + 'static,
    {
        let due = self.not_before.max(earliest);
        if self.running.is_none() && due <= Instant::now() {
            self.running = Some(AbortOnDropHandle::new(tokio::spawn(dial())));
        }
        self.running.is_none().then_some(due)
    }

    fn back_off(&mut self) {
        self.not_before = Instant::now() + self.backoff.next_delay();
    }

    /// Waits for the running dial. Returns its error, unless the one before failed the same way.
    async fn finished(&mut self) -> Option<LinkError> {
        let Some(running) = &mut self.running else { return std::future::pending().await };
        let error = running.await.ok().and_then(Result::err);
        self.running = None;
        self.back_off();
        let previous = std::mem::replace(&mut self.last_error, error.clone());
        error.filter(|error| Some(error) != previous.as_ref())
    }
}

/// Whether `candidate` comes from a new run of the peer at the same address as `link`. Two
/// processes cannot share a socket, so the old one must be gone.
fn is_restart_of(candidate: &Candidate, link: &Link) -> bool {
    !candidate.relayed
        && link.remote.run() != candidate.remote.run()
        && link.path() == Path::Direct(candidate.control.connection.remote_address())
}

/// Dials one peer, chooses among its connections, and keeps the current link.
struct Supervisor {
    realm: Arc<Supervisors>,
    peer: Peer,
    current: Option<Arc<Link>>,
    /// The link that ended last, for as long as it is still draining.
    previous: Weak<Link>,
    handover: Handover,
    direct: DialState,
    relayed: DialState,
    /// Since when events or channels have been waiting with no link.
    waiting_since: Option<Instant>,
}

impl Supervisor {
    async fn run(mut self, mut offers: mpsc::Receiver<Offer>) {
        while !self.is_done(&offers) {
            let next_dial = self.dial();
            let ending = self.current.as_ref().map(|link| link.ending.cancelled());
            tokio::select! {
                biased;
                () = self.realm.driver.tasks.closing.cancelled() => break,
                Some(()) = OptionFuture::from(ending) => self.link_ended(),
                Some(Offer { mut candidate, verdict }) = offers.recv() => {
                    let _ = verdict.send(match self.consider(&mut candidate).await {
                        Ok(old_answers) => {
                            self.install(candidate, old_answers);
                            Ok(())
                        }
                        Err(error) => Err(candidate.control.refuse(error)),
                    });
                }
                error = self.direct.finished() => self.report("directly", error),
                error = self.relayed.finished() => self.report("through relays", error),
                () = self.peer.supervisor.wake.notified() => {}
                () = self.peer.traffic.outbox.needs_link.notified() => {}
                Some(()) = OptionFuture::from(next_dial.map(sleep_until)) => {}
            }
        }
        self.peer.traffic.outbox.close();
        self.peer.supervisor.link.send_replace(None);
        if let Some(link) = self.current.clone() {
            // Direct links stay open until the relayed ones have closed, because they carry the
            // relayed links' goodbyes.
            if !link.relayed {
                self.realm.driver.router.relayed_links_closed().await;
            }
            link.retire("the node is shutting down");
            link.closed().await;
            self.link_ended();
        }
    }

    /// Removes the peer and returns `true` if it is not a member, and has no link and no offer.
    fn is_done(&self, offers: &mpsc::Receiver<Offer>) -> bool {
        let mut peers = self.realm.peers.lock();
        let id = self.peer.id();
        let done =
            self.current.is_none() && offers.is_empty() && !self.realm.driver.members.contains(&id);
        done && peers.remove(&id).is_some()
    }

    /// Starts the dials that are due. Returns when the next one is.
    fn dial(&mut self) -> Option<Instant> {
        let LinkDriver { local, members, dialer, .. } = &self.realm.driver;
        let (id, now) = (self.peer.id(), Instant::now());
        if self.peer.supervisor.reset_backoff.swap(false, Relaxed) {
            self.direct = DialState::new(&local.config);
            self.relayed = DialState::new(&local.config);
        }
        let (address, in_overlay) = members.address(&id)?;
        let needed = || self.peer.traffic.outbox.has_work() || self.peer.traffic.has_channels();
        let waiting = self.current.is_none() && needed();
        self.waiting_since = waiting.then(|| self.waiting_since.unwrap_or(now));

        let wanted = waiting || in_overlay || self.peer.supervisor.dial_once.load(Relaxed);
        let wants_direct = self.current.as_ref().map_or(wanted, |link| link.relayed);
        let direct = wants_direct.then(|| {
            let dialer = dialer.clone();
            self.direct.start(now, || async move { dialer.direct(&address, Some(id)).await })
        });
        if self.current.is_some() || self.direct.running.is_some() {
            self.peer.supervisor.dial_once.store(false, Relaxed);
        }
        let relayed = self.waiting_since.map(|since| {
            let failed = self.direct.last_error.is_some();
            let earliest = if failed { now } else { since + local.config.relay_after };
            let dialer = dialer.clone();
            self.relayed.start(earliest, || async move { dialer.relayed(id).await })
        });
        direct.flatten().into_iter().chain(relayed.flatten()).min()
    }

    fn report(&self, how: &str, error: Option<LinkError>) {
        let id = self.peer.id();
        match error {
            Some(error) if error.refusal().is_some() => {
                tracing::warn!("cannot link to node {id:?} {how}: {error}");
            }
            Some(error) => tracing::info!("cannot link to node {id:?} {how}: {error}"),
            None => {}
        }
    }

    /// Decides whether `candidate` becomes the link, and agrees on that with the peer. On success
    /// it returns whether the link to be replaced still answers.
    async fn consider(&self, candidate: &mut Candidate) -> Result<bool, LinkError> {
        let local = &self.realm.driver.local;
        let deciding = local.id > self.peer.id();
        let mut old_answers = false;
        if let Some(link) = &self.current {
            // A direct link beats a relayed one. Between equals, the one that the higher id dialled
            // wins.
            let rank = |relayed: bool, outbound: bool| (!relayed, outbound == deciding);
            let worse = rank(candidate.relayed, candidate.control.connection.side().is_client())
                < rank(link.relayed, link.is_outbound());
            // Only the old link can show what the candidate is. If the old link is silent, this is
            // a reconnect or a restart. If it answers for another run, two live nodes share a name.
            old_answers = link.is_healthy()
                && !is_restart_of(candidate, link)
                && link.answers(local.config.handshake_timeout / 2).await;
            if link.remote.run() != candidate.remote.run() && old_answers {
                return Err(duplicate_name(link.remote.claims()));
            }
            if deciding && worse && old_answers {
                return Err(Refusal::Redundant.because("the nodes are linked already"));
            }
        }
        let agreed = local.handshake_step(candidate.deadline, async {
            candidate.control.write_frame(FrameType::ACCEPT, &[]).await?;
            if deciding {
                candidate.control.expect(FrameType::ACCEPT).await?;
            }
            Ok(old_answers)
        });
        agreed.await
    }

    fn install(&mut self, candidate: Candidate, old_answers: bool) {
        let link =
            self.realm.driver.start(candidate, self.peer.traffic.clone(), &mut self.handover);
        self.peer.traffic.links_made.fetch_add(1, Relaxed);
        self.realm.driver.router.insert(link.clone());
        let name = link.remote.claims().name();
        match link.path() {
            Path::Direct(address) if self.current.as_ref().is_some_and(|old| old.relayed) => {
                tracing::info!("the link to {name} is direct now, at {address}");
            }
            Path::Direct(address) => tracing::debug!("linked to {name} at {address}"),
            Path::Relayed => tracing::info!("linked to {name} through relays"),
        }
        // The new link's events wait for the old link's, so an old link that cannot drain is failed
        // at once.
        let run = link.remote.run();
        self.peer.supervisor.link.send_replace(Some(link.clone()));
        match self.current.replace(link).or_else(|| self.previous.upgrade()) {
            Some(old) if old.remote.run() == run && (old_answers || old.ending.is_cancelled()) => {
                old.retire(REPLACED);
            }
            Some(old) => old.fail(LinkError::lost(REPLACED)),
            None => {}
        }
        self.realm.driver.monitor.emit(LinkEvent::Healthy(self.peer.id()));
    }

    fn link_ended(&mut self) {
        let Some(link) = self.current.take() else { return };
        self.previous = Arc::downgrade(&link);
        self.peer.supervisor.link.send_replace(None);
        self.realm.driver.router.remove(&self.peer.id());
        let (name, reason) = (link.remote.claims().name(), link.reason());
        if reason.refusal().is_some() {
            tracing::warn!("closed the link to {name}: {reason}");
        } else {
            tracing::debug!("the link to {name} has ended: {reason}");
        }
        for dials in [&mut self.direct, &mut self.relayed] {
            if link.started.elapsed() >= STABLE {
                dials.backoff = self.realm.driver.local.config.backoff();
            }
            dials.back_off();
        }
        self.realm.driver.monitor.emit(LinkEvent::Disconnected(self.peer.id(), reason));
    }
}

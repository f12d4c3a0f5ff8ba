//! One task for each peer, which keeps exactly one link to it for as long as one is needed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::OptionFuture;
use mesh_wire::NodeId;
use mesh_wire::frame::FrameType;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::config::Backoff;
use crate::handshake::{Candidate, Offer};
use crate::hello::duplicate_name;
use crate::link::{Handover, Link};
use crate::links::Shared;
use crate::outbox::Outbox;
use crate::peer::PeerState;
use crate::{Config, LinkError, LinkEvent, Path, Peer, Refusal, dial};

/// A link that lasted this long was no flap, and the back-off starts afresh.
const STABLE: Duration = Duration::from_secs(5);

pub(crate) fn spawn(shared: &Arc<Shared>, id: NodeId) -> Peer {
    let (offers, offered) = mpsc::channel(4);
    let peer = Peer(Arc::new(PeerState {
        id,
        outbox: Outbox::new(id, &shared.config, shared.tally.clone()),
        offers,
        link: watch::Sender::new(None),
        channels: Arc::default(),
        room: crate::room::Room::new(&shared.config),
        wake: Notify::new(),
        links_made: Default::default(),
        events_received: Default::default(),
        forgiven: AtomicBool::new(false),
        sought: AtomicBool::new(false),
    }));
    let supervisor = Supervisor {
        shared: shared.clone(),
        peer: peer.clone(),
        current: None,
        previous: Weak::new(),
        handover: Handover::default(),
        direct: Dialler::new(&shared.config),
        relayed: Dialler::new(&shared.config),
        waiting_since: None,
    };
    shared.tasks.spawn_on(supervisor.run(offered), &shared.runtime);
    peer
}

/// The dials over one kind of path.
struct Dialler {
    running: Option<AbortOnDropHandle<Result<NodeId, LinkError>>>,
    not_before: Instant,
    backoff: Backoff,
    last_error: Option<LinkError>,
}

impl Dialler {
    fn new(config: &Config) -> Self {
        let not_before = Instant::now() + config.first_wait();
        Self { running: None, not_before, backoff: config.backoff(), last_error: None }
    }

    /// Starts a dial if one is due by `earliest` and the back-off. Otherwise returns when to ask again.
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

/// Whether `candidate` is another run at the very address of `link`. Two cannot have one socket.
fn succeeds(candidate: &Candidate, link: &Link) -> bool {
    !candidate.relayed
        && link.remote.run() != candidate.remote.run()
        && link.path() == Path::Direct(candidate.control.connection.remote_address())
}

struct Supervisor {
    shared: Arc<Shared>,
    peer: Peer,
    current: Option<Arc<Link>>,
    /// The link that ended last, for as long as it is still draining.
    previous: Weak<Link>,
    handover: Handover,
    direct: Dialler,
    relayed: Dialler,
    /// Since when events have been waiting with no link.
    waiting_since: Option<Instant>,
}

impl Supervisor {
    async fn run(mut self, mut offers: mpsc::Receiver<Offer>) {
        while !self.is_done(&offers) {
            let next_dial = self.dial();
            let ending = self.current.as_ref().map(|link| link.ending.cancelled());
            tokio::select! {
                biased;
                () = self.shared.closing.cancelled() => break,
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
                () = self.peer.0.wake.notified() => {}
                () = self.peer.0.outbox.needs_link.notified() => {}
                Some(()) = OptionFuture::from(next_dial.map(sleep_until)) => {}
            }
        }
        self.peer.0.outbox.close();
        self.peer.0.link.send_replace(None);
        if let Some(link) = self.current.clone() {
            // A relayed link needs the direct ones to say its goodbye.
            if !link.relayed {
                self.shared.relayed_links_closed().await;
            }
            link.retire("the node is shutting down");
            link.closed().await;
            self.link_ended();
        }
    }

    /// A node that is neither a member nor linked needs no supervisor.
    fn is_done(&self, offers: &mpsc::Receiver<Offer>) -> bool {
        let mut book = self.shared.book.lock();
        let id = self.peer.id();
        let done = self.current.is_none() && offers.is_empty() && !book.addresses.contains_key(&id);
        done && book.peers.remove(&id).is_some()
    }

    /// Starts the dials that are due. Returns when the next one is.
    fn dial(&mut self) -> Option<Instant> {
        let (shared, id, now) = (&self.shared, self.peer.id(), Instant::now());
        if self.peer.0.forgiven.swap(false, Relaxed) {
            self.direct = Dialler::new(&shared.config);
            self.relayed = Dialler::new(&shared.config);
        }
        let (address, in_overlay) = {
            let book = shared.book.lock();
            (book.addresses.get(&id)?.clone(), book.overlay.contains(&id))
        };
        let needed = || self.peer.0.outbox.has_work() || self.peer.0.channels.load(Relaxed) > 0;
        let waiting = self.current.is_none() && needed();
        self.waiting_since = waiting.then(|| self.waiting_since.unwrap_or(now));

        let wanted = waiting || in_overlay || self.peer.0.sought.load(Relaxed);
        let wants_direct = self.current.as_ref().map_or(wanted, |link| link.relayed);
        let direct = wants_direct.then(|| {
            let shared = shared.clone();
            self.direct
                .start(now, || async move { dial::direct(&shared, &address, Some(id)).await })
        });
        if self.current.is_some() || self.direct.running.is_some() {
            self.peer.0.sought.store(false, Relaxed);
        }
        let relayed = self.waiting_since.map(|since| {
            let failed = self.direct.last_error.is_some();
            let earliest = if failed { now } else { since + shared.config.relay_after };
            let shared = shared.clone();
            self.relayed.start(earliest, || async move { dial::relayed(&shared, id).await })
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

    /// Decides that `candidate` becomes the link, and agrees on that with the peer. Returns whether
    /// the link that it replaces still answers.
    async fn consider(&self, candidate: &mut Candidate) -> Result<bool, LinkError> {
        let deciding = self.shared.id > self.peer.id();
        let mut old_answers = false;
        if let Some(link) = &self.current {
            // A direct link beats a relayed one, and then the one that the higher id dialled.
            let rank = |relayed: bool, outbound: bool| (!relayed, outbound == deciding);
            let worse = rank(candidate.relayed, candidate.control.connection.side().is_client())
                < rank(link.relayed, link.is_outbound());
            // Whether this is a reconnect, or a restart rather than a namesake, only the old link
            // can tell.
            old_answers = link.is_healthy()
                && !succeeds(candidate, link)
                && link.answers(self.shared.config.handshake_timeout / 2).await;
            if link.remote.run() != candidate.remote.run() && old_answers {
                return Err(duplicate_name(link.remote.claims()));
            }
            if deciding && worse && old_answers {
                return Err(Refusal::Redundant.because("the nodes are linked already"));
            }
        }
        let agreed = self.shared.by(candidate.deadline, async {
            candidate.control.say(FrameType::ACCEPT, &[]).await?;
            if deciding {
                candidate.control.expect(FrameType::ACCEPT).await?;
            }
            Ok(old_answers)
        });
        agreed.await
    }

    fn install(&mut self, candidate: Candidate, old_answers: bool) {
        let link = Link::start(&self.shared, &self.peer, candidate, &mut self.handover);
        self.peer.0.links_made.fetch_add(1, Relaxed);
        self.shared.reroute(|book| drop(book.links.insert(self.peer.id(), link.clone())));
        let name = link.remote.claims().name();
        match link.path() {
            Path::Direct(address) if self.current.as_ref().is_some_and(|old| old.relayed) => {
                tracing::info!("the link to {name} is direct now, at {address}");
            }
            Path::Direct(address) => tracing::debug!("linked to {name} at {address}"),
            Path::Relayed => tracing::info!("linked to {name} through relays"),
        }
        // The new link's events wait for the old one's, so one that cannot drain must not linger.
        let run = link.remote.run();
        self.peer.0.link.send_replace(Some(link.clone()));
        match self.current.replace(link).or_else(|| self.previous.upgrade()) {
            Some(old) if old.remote.run() == run && (old_answers || old.ending.is_cancelled()) => {
                old.retire(crate::link::REPLACED);
            }
            Some(old) => old.fail(LinkError::lost(crate::link::REPLACED)),
            None => {}
        }
        self.shared.emit(LinkEvent::Healthy(self.peer.id()));
    }

    fn link_ended(&mut self) {
        let Some(link) = self.current.take() else { return };
        self.previous = Arc::downgrade(&link);
        self.peer.0.link.send_replace(None);
        self.shared.reroute(|book| drop(book.links.remove(&self.peer.id())));
        let (name, reason) = (link.remote.claims().name(), link.reason());
        if reason.refusal().is_some() {
            tracing::warn!("closed the link to {name}: {reason}");
        } else {
            tracing::debug!("the link to {name} has ended: {reason}");
        }
        for dialler in [&mut self.direct, &mut self.relayed] {
            if link.started.elapsed() >= STABLE {
                dialler.backoff = self.shared.config.backoff();
            }
            dialler.back_off();
        }
        self.shared.emit(LinkEvent::Disconnected(self.peer.id(), reason));
    }
}

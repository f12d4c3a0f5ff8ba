//! Runs the protocol state machines on tokio: feeds them messages and time, and does what they say.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mesh_link::{Inbox, LinkEvent, Refusal};
use mesh_wire::{NodeId, Pattern, Protocol};
use tokio::sync::{broadcast, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::Instrument;

use crate::clock::MAX_LEAD;
use crate::control::{Control, Metadata, Output};
use crate::directory::{Advert, Meaning, Prefix};

use crate::handle::Shared;
use crate::{Confirmation, Error, Gap, GapCause};

/// A prefix that no publish has used for one to two of these is no longer watched in the DHT.
const WATCH_SWEEP: Duration = Duration::from_secs(15 * 60);

/// The clock adverts that are kept. Beyond it they start afresh.
const MAX_CLOCKS: usize = 4096;

/// The state machines, and the callers who wait for them.
pub(crate) struct Machine {
    pub(crate) control: Control,
    confirming: HashMap<u64, oneshot::Sender<Confirmation>>,
    next_token: u64,
    watching: HashMap<Prefix, Vec<oneshot::Sender<bool>>>,
    /// The latest clock advert of each pattern, and when it was made.
    clocks: HashMap<Pattern, (Advert, Instant)>,
    closed: bool,
}

impl Machine {
    pub(crate) fn new(control: Control) -> Self {
        let (confirming, watching, clocks) = Default::default();
        Self { control, confirming, next_token: 0, watching, clocks, closed: false }
    }

    /// Withdraws the clock adverts that are older than `age`.
    fn expire_clocks(&mut self, age: Duration) {
        let now = Instant::now();
        for (_, (advert, _)) in self.clocks.extract_if(|_, (_, made)| now - *made >= age) {
            self.control.withdraw(now, &advert);
        }
    }

    /// Fails all who wait, now and later.
    pub(crate) fn close(&mut self) {
        self.closed = true;
        self.confirming.clear();
        self.watching.clear();
    }
}

pub(crate) fn spawn(shared: &Arc<Shared>, inbox: Inbox) {
    let link_events = shared.links.events();
    shared.config.seeds.iter().for_each(|seed| shared.links.add_seed(seed));
    shared.spawn(run(shared.clone(), inbox, link_events));
}

async fn run(
    shared: Arc<Shared>,
    mut inbox: Inbox,
    mut link_events: broadcast::Receiver<LinkEvent>,
) {
    let mut other_seeds: BTreeSet<_> = shared.config.seeds.iter().cloned().collect();
    let mut expiry = interval((shared.config.client_linger / 8).min(Duration::from_secs(1)));
    let mut sweep = interval(WATCH_SWEEP);
    expiry.set_missed_tick_behavior(MissedTickBehavior::Delay);
    sweep.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut timer = std::pin::pin!(sleep_until(tokio::time::Instant::now()));
    loop {
        let deadline = shared.pump(&mut shared.machine.lock()).into();
        if timer.deadline() != deadline || timer.is_elapsed() {
            timer.as_mut().reset(deadline);
        }
        tokio::select! {
            // Link changes first: an answer needs the link that its question came by.
            biased;
            event = link_events.recv() => {
                if let Ok(LinkEvent::Failed(address, error)) = &event {
                    let itself = error.refusal() == Some(Refusal::Itself);
                    if itself && other_seeds.remove(address) && other_seeds.is_empty() {
                        shared.set_ready();
                    }
                } else {
                    let neighbours = shared.links.neighbours();
                    shared.machine.lock().control.set_neighbours(Instant::now(), &neighbours);
                }
            }
            () = &mut timer => shared.machine.lock().control.handle_timeout(Instant::now()),
            Some(envelope) = inbox.next() => {
                let (protocol, from) = (envelope.protocol, envelope.source);
                let handled = match protocol {
                    Protocol::STORE => shared.handle_notice(from, &envelope.payload),
                    _ => shared.machine.lock().control.handle(Instant::now(), protocol, from, &envelope.payload),
                };
                // Only this message is dropped: the link that brought it may just have passed it on.
                if let Err(error) = handled {
                    tracing::debug!(?protocol, ?from, ?error, "dropped a control message");
                }
            }
            () = shared.wake.notified() => {}
            now = expiry.tick() => {
                if let Some(cutoff) = now.checked_sub(shared.config.client_linger) {
                    shared.sessions.lock().expire(cutoff);
                }
                shared.machine.lock().expire_clocks(Duration::from_micros(MAX_LEAD));
                shared.review_own_claims();
            }
            _ = sweep.tick() => {
                let control = &mut shared.machine.lock().control;
                let unused = shared.local.table.write().sweep_watches();
                unused.iter().for_each(|prefix| control.unwatch(Instant::now(), prefix));
            }
        }
    }
}

impl Shared {
    /// Runs `task` until it ends or the realm closes.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let span = tracing::info_span!(parent: None, "realm", name = %self.local.realm);
        self.runtime
            .spawn(self.closing.clone().run_until_cancelled_owned(Box::pin(task).instrument(span)));
    }

    pub(crate) fn is_live(&self, id: &NodeId) -> bool {
        self.machine.lock().control.member(id).is_some_and(|member| member.state().is_live())
    }

    /// Without this node.
    pub(crate) fn live_members(&self) -> Vec<NodeId> {
        let control = &self.machine.lock().control;
        let live = control.members().filter(|member| member.state().is_live());
        live.map(|member| member.id()).filter(|id| *id != self.id).collect()
    }

    /// Gives the state machines an input, and has the driver see to what follows.
    pub(crate) fn control<T>(&self, input: impl FnOnce(&mut Control, Instant) -> T) -> T {
        let outcome = input(&mut self.machine.lock().control, Instant::now());
        self.wake.notify_one();
        outcome
    }

    /// Has the nodes that publish under `pattern` stamp all from now on later than `time`. The advert
    /// stays for as long as a clock may lag, for the nodes that join meanwhile.
    pub(crate) fn advertise_clock(&self, pattern: &Pattern, time: u64) -> Result<Advert, Error> {
        let (machine, now) = (&mut *self.machine.lock(), Instant::now());
        if machine.clocks.len() >= MAX_CLOCKS {
            machine.expire_clocks(Duration::ZERO);
        }
        // Of two subscribers that race, the later time must stay.
        let advert = Advert::clock(pattern.clone(), time.max(self.local.clock.now()));
        machine.control.advertise(now, advert.clone())?;
        if let Some((earlier, _)) = machine.clocks.insert(pattern.clone(), (advert.clone(), now)) {
            machine.control.withdraw(now, &earlier);
        }
        self.wake.notify_one();
        Ok(advert)
    }

    /// Waits for the nodes that should know of `advert` to confirm it.
    pub(crate) fn confirm(
        &self,
        advert: &Advert,
    ) -> impl Future<Output = Result<Confirmation, Error>> + use<> {
        let (done, confirmed) = oneshot::channel();
        let mut machine = self.machine.lock();
        if !machine.closed {
            machine.next_token += 1;
            let token = machine.next_token;
            machine.confirming.insert(token, done);
            machine.control.confirm(Instant::now(), advert, token);
            self.wake.notify_one();
        }
        async { confirmed.await.map_err(|_| Error::Closed) }
    }

    /// Waits until the subscribers under `prefixes` are in the routing table.
    pub(crate) async fn watch(&self, prefixes: Vec<Prefix>) -> Result<(), Error> {
        let mut answers = Vec::new();
        for prefix in prefixes {
            let (done, answer) = oneshot::channel();
            answers.push(answer);
            let mut machine = self.machine.lock();
            if !machine.closed {
                machine.control.watch(Instant::now(), prefix.clone());
                machine.watching.entry(prefix).or_default().push(done);
            }
        }
        self.wake.notify_one();
        for answer in answers {
            if !answer.await.map_err(|_| Error::Closed)? {
                return Err(Error::DirectoryTimeout);
            }
        }
        Ok(())
    }

    /// Queues this node's farewell on its links.
    pub(crate) fn leave(self: &Arc<Self>) {
        let mut machine = self.machine.lock();
        machine.control.leave(Instant::now());
        self.pump(&mut machine);
    }

    fn set_ready(&self) {
        if !self.local.table.read().closed {
            self.ready.send_replace(true);
        }
    }

    /// Carries out all that the state machines want, in their order. Returns their next deadline.
    fn pump(self: &Arc<Self>, machine: &mut Machine) -> Instant {
        while let Some(output) = machine.control.poll(Instant::now()) {
            self.apply(machine, output);
        }
        machine.control.next_timeout()
    }

    fn apply(self: &Arc<Self>, machine: &mut Machine, output: Output) {
        match output {
            Output::Send { to, protocol, payload, path } => {
                // The links count what they drop, and the protocols allow for loss.
                self.links.send(to, protocol, payload, path);
            }
            Output::MemberUp { id, address, boot } => {
                self.links.set_member(id, &address, boot);
                self.apply(machine, Output::MemberChanged { id });
                self.member_up(
                    id,
                    &machine.control.member(&id).map(Metadata::of).unwrap_or_default(),
                );
            }
            Output::MemberChanged { id } => {
                if machine.control.member(&id).is_some_and(|member| self.access.set_peer(member)) {
                    self.decisions_changed();
                }
            }
            Output::MemberDown { id, died } => {
                self.crossings.member_down(id);
                if self.access.peer_gone(&id) {
                    self.decisions_changed();
                }
                self.links.remove_member(id, died);
                self.member_down(id);
                self.exchanges.member_down(id);
                self.channels.member_down(id);
            }
            Output::Seek(id) => self.links.seek(id),
            Output::Overlay { peers, keep_all } => self.links.set_overlay(&peers, keep_all),
            Output::Neighbourhood(neighbourhood) => self.links.set_neighbourhood(neighbourhood),
            Output::Advert { node, advert, present } => self.apply_advert(node, &advert, present),
            Output::Confirmed { token, confirmation } => {
                if let Some(done) = machine.confirming.remove(&token) {
                    let _ = done.send(confirmation);
                }
            }
            Output::Watched { prefix, found } => {
                let waiting = machine.watching.remove(&prefix).unwrap_or_default();
                let unwanted =
                    if found { self.local.table.write().watch(prefix) } else { vec![prefix] };
                unwanted.iter().for_each(|prefix| machine.control.unwatch(Instant::now(), prefix));
                for done in waiting {
                    let _ = done.send(found);
                }
            }
            Output::OutOfTouch(origin) => {
                let gap = Gap { cause: GapCause::Partition, origin, missed: None };
                let claims = origin.and_then(|id| self.access.claims_of(&id));
                self.local.table.read().report_to(&gap, |listener| {
                    claims.as_ref().is_none_or(|claims| listener.could_hear(&self.access, claims))
                });
            }
            Output::Ready => self.set_ready(),
            Output::BootRaised(boot) => drop(self.boot.send_replace(boot)),
        }
    }

    fn apply_advert(self: &Arc<Self>, node: NodeId, advert: &Advert, present: bool) {
        match advert.meaning() {
            Some(Meaning::Subscription(pattern)) => {
                self.local.table.write().set_remote(node, pattern, present);
                if present {
                    self.advert_arrived(node, pattern);
                }
            }
            Some(Meaning::Route(pattern, detail)) => {
                let gateway =
                    self.access.claims_of(&node).is_some_and(|claims| claims.is_gateway());
                self.set_route(node, pattern, detail, present && gateway);
            }
            Some(Meaning::Clock(time)) => self.local.clock.observe(time),
            Some(Meaning::Offered(pattern)) => self.calls.offer_queue(node, pattern, present),
            Some(Meaning::Procedure(pattern)) => self.calls.set_remote(node, pattern, present),
            // Gateways join no groups, and each seat would cost this node a queue.
            Some(Meaning::Seat { .. }) if self.access.is_link => {}
            Some(Meaning::Seat { key, terms }) => {
                let belongs = self.access.claims_of(&node).is_some_and(|it| key.is_open_to(&it));
                self.set_seat(&key, node, terms, present && belongs);
            }
            None => {}
        }
    }
}

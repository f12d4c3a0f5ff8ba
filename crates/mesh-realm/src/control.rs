//! The control plane's state machine behind a lock, and the callers that wait for its answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mesh_directory::{Advert, Control, Prefix};
use mesh_event::Confirmation;
use mesh_rt::HashMap;
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::clock::Clock;
use crate::error::Error;
use crate::watches::Watches;

/// The kind of an advert which says that a subscription begins at the time in its detail. A node that
/// confirms it has set its clock past that time, so all that it publishes afterwards is stamped later.
pub(crate) const CLOCK: u16 = 2;
/// The most clock adverts that are kept. When there are more, all are withdrawn.
const MAX_CLOCKS: usize = 4096;

pub(crate) struct State {
    pub(crate) control: Control,
    pub(crate) confirming: HashMap<u64, oneshot::Sender<Confirmation>>,
    next_token: u64,
    pub(crate) watching: HashMap<Prefix, Vec<oneshot::Sender<bool>>>,
    /// The latest clock advert of each pattern, and when it was made.
    clocks: HashMap<Pattern, (Advert, Instant)>,
    closed: bool,
}

impl State {
    /// Withdraws the clock adverts that are older than `age`.
    pub(crate) fn expire_clocks(&mut self, age: Duration) {
        let now = Instant::now();
        for (_, (advert, _)) in self.clocks.extract_if(|_, (_, made)| now - *made >= age) {
            self.control.withdraw(now, &advert);
        }
    }
}

pub(crate) struct ControlPlane {
    /// No protocol's code runs while this is held.
    pub(crate) state: Mutex<State>,
    /// Prefixes are added and removed only while `state` is held, so that the two agree.
    pub(crate) watches: Mutex<Watches>,
    /// Tells the driver that the state machine has new input.
    pub(crate) wake: Notify,
    clock: Arc<Clock>,
}

impl ControlPlane {
    pub(crate) fn new(control: Control, clock: Arc<Clock>) -> Self {
        let (confirming, watching, clocks) = Default::default();
        let state = State { control, confirming, next_token: 0, watching, clocks, closed: false };
        Self { state: Mutex::new(state), watches: Mutex::default(), wake: Notify::new(), clock }
    }

    /// Gives the state machine an input, and wakes the driver to carry out what follows.
    pub(crate) fn input<T>(&self, input: impl FnOnce(&mut Control, Instant) -> T) -> T {
        let outcome = input(&mut self.state.lock().control, Instant::now());
        self.wake.notify_one();
        outcome
    }

    pub(crate) fn member_state(&self, id: &NodeId) -> Option<mesh_swim::State> {
        self.state.lock().control.member(id).map(mesh_swim::Member::state)
    }

    pub(crate) fn is_live(&self, id: &NodeId) -> bool {
        self.member_state(id).is_some_and(mesh_swim::State::is_live)
    }

    /// The advert stays for as long as a clock may lag, for the nodes that join meanwhile.
    pub(crate) fn advertise_clock(&self, pattern: &Pattern, time: u64) -> Result<Advert, Error> {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        if state.clocks.len() >= MAX_CLOCKS {
            state.expire_clocks(Duration::ZERO);
        }
        // If two subscribers race, the later time must stay.
        let time = time.max(self.clock.now());
        let advert = Advert::new(CLOCK, pattern.clone(), time.to_le_bytes().to_vec());
        state.control.advertise(now, advert.clone())?;
        if let Some((earlier, _)) = state.clocks.insert(pattern.clone(), (advert.clone(), now)) {
            state.control.withdraw(now, &earlier);
        }
        self.wake.notify_one();
        Ok(advert)
    }

    /// Waits for the nodes that should know of `advert` to confirm it.
    fn confirm(
        &self,
        advert: &Advert,
    ) -> impl Future<Output = Result<Confirmation, Error>> + use<> {
        let (done, confirmed) = oneshot::channel();
        let mut state = self.state.lock();
        if !state.closed {
            state.next_token += 1;
            let token = state.next_token;
            state.confirming.insert(token, done);
            state.control.confirm(Instant::now(), advert, token);
            self.wake.notify_one();
        }
        async { confirmed.await.map_err(|_| Error::Closed) }
    }

    /// Waits until the protocols have been told of the adverts under `prefixes`.
    pub(crate) async fn watch(&self, prefixes: Vec<Prefix>) -> Result<(), Error> {
        let mut answers = Vec::new();
        for prefix in prefixes {
            let (done, answer) = oneshot::channel();
            answers.push(answer);
            let mut state = self.state.lock();
            if !state.closed {
                state.control.watch(Instant::now(), prefix.clone());
                state.watching.entry(prefix).or_default().push(done);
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

    /// Fails every caller that waits, now or later.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.confirming.clear();
        state.watching.clear();
    }
}

/// Keeps an advert in force at the other nodes. Dropping it withdraws the advert.
#[must_use = "the advert is withdrawn when this is dropped"]
pub struct AdvertGuard {
    control: Arc<ControlPlane>,
    advert: Advert,
}

impl AdvertGuard {
    pub(crate) fn new(control: &Arc<ControlPlane>, advert: Advert) -> Result<Self, Error> {
        control.input(|control, now| control.advertise(now, advert.clone()))?;
        Ok(Self { control: control.clone(), advert })
    }

    /// Waits until the nodes that should know of the advert have confirmed it, or
    /// [`confirm_timeout`](crate::Config::confirm_timeout) has passed.
    pub fn confirmed(&self) -> impl Future<Output = Result<Confirmation, Error>> + use<> {
        self.control.confirm(&self.advert)
    }

    /// Like [`confirmed`](Self::confirmed). If there is a `time`, the nodes that confirm have also set
    /// their clocks past it, so that all the events that they publish afterwards are stamped later.
    pub fn confirmed_since(
        &self,
        time: Option<u64>,
    ) -> Result<impl Future<Output = Result<Confirmation, Error>> + use<>, Error> {
        let pattern = self.advert.pattern();
        let clock = time.map(|time| self.control.advertise_clock(pattern, time)).transpose()?;
        Ok(self.control.confirm(clock.as_ref().unwrap_or(&self.advert)))
    }
}

impl Drop for AdvertGuard {
    fn drop(&mut self) {
        self.control.input(|control, now| control.withdraw(now, &self.advert));
    }
}

impl std::fmt::Debug for AdvertGuard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("AdvertGuard").field(&self.advert).finish()
    }
}

//! Runs real threads one at a time, in an order that the seed decides.
//!
//! A thread runs until it waits. It then takes events from the queue itself, moving the time on,
//! until one of them wakes a thread, and gives that thread its turn.

use std::any::Any;
use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::MachineClock;

/// The nanoseconds that reading a clock takes. A loop that waits for the time to pass thus ends.
const CLOCK_READ: u64 = 40;
/// A thread that reads a clock this often in one turn is taken to be in a busy loop.
const BUSY_LOOP: u64 = 50_000;
/// The process of the simulation's own threads, which is never paused or killed.
pub(crate) const DIRECTOR: usize = 0;

thread_local! {
    static CURRENT: Cell<Option<&'static Thread>> = const { Cell::new(None) };
    /// The process that the next thread which this one starts belongs to, if not its own.
    pub(crate) static NEXT_PROCESS: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The calling thread, if it is simulated.
pub(crate) fn current() -> Option<&'static Thread> {
    CURRENT.get()
}

/// Runs `work` with the system's own locks and clocks.
fn outside<T>(work: impl FnOnce() -> T) -> T {
    let thread = CURRENT.take();
    let outcome = work();
    CURRENT.set(thread);
    outcome
}

/// A simulated thread. Threads are never freed, since those of a killed process wait for ever.
pub(crate) struct Thread {
    pub(crate) scheduler: &'static Scheduler,
    id: usize,
    pub(crate) process: usize,
    has_turn: Mutex<bool>,
    turn_given: Condvar,
}

#[derive(Default)]
struct ThreadState {
    /// Rises whenever the thread is woken, which makes its other pending wake-ups stale.
    generation: u64,
    /// The address that the thread waits on, until another thread wakes it.
    waiting_on: Option<usize>,
    /// Whether the thread runs at once when it is woken.
    preempts: bool,
    exited: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Running,
    Paused,
    Dead,
}

struct ProcessState {
    machine: usize,
    status: Status,
    /// The wake-ups that fell due during a pause.
    deferred: Vec<Event>,
}

type Callback = Box<dyn FnOnce() + Send>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Wake {
        thread: usize,
        generation: u64,
    },
    /// Runs a callback, which may wake tasks on `machine`.
    Call {
        machine: usize,
        callback: u64,
    },
}

pub(crate) struct State {
    /// Nanoseconds since the simulation began.
    pub(crate) now: u64,
    /// Each event has its time, and a number that orders events of the same time.
    queue: BinaryHeap<Reverse<(u64, u64, Event)>>,
    /// Events that come before all of the queue. The last is next.
    urgent: Vec<Event>,
    callbacks: BTreeMap<u64, Callback>,
    scheduled: u64,
    threads: Vec<(&'static Thread, ThreadState)>,
    waiters: BTreeMap<usize, VecDeque<usize>>,
    /// The simulated thread of each `pthread_t`.
    pub(crate) handles: BTreeMap<usize, &'static Thread>,
    processes: Vec<ProcessState>,
    pub(crate) clocks: Vec<MachineClock>,
    pub(crate) rng: Xoshiro256PlusPlus,
    /// The source of the random bytes that programs ask for.
    entropy: Xoshiro256PlusPlus,
    /// The longest that a thread waits for a core, in nanoseconds. Most wait far less.
    pub(crate) max_delay: u64,
    pub(crate) hash: u64,
    pub(crate) turns: u64,
    /// How often a clock has been read in the present turn.
    clock_reads: u64,
}

pub(crate) struct Scheduler {
    state: Mutex<State>,
    /// A value that all threads of the simulation can find.
    shared: Box<dyn Any + Send + Sync>,
}

impl Scheduler {
    /// Makes a scheduler, and returns the thread that has the first turn and the thread that
    /// must [serve callbacks](Thread::serve_callbacks).
    pub(crate) fn start(seed: u64, shared: Box<dyn Any + Send + Sync>) -> [&'static Thread; 2] {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut state = State {
            now: 0,
            queue: BinaryHeap::new(),
            urgent: Vec::new(),
            callbacks: BTreeMap::new(),
            scheduled: 0,
            threads: Vec::new(),
            waiters: BTreeMap::new(),
            handles: BTreeMap::new(),
            processes: Vec::new(),
            clocks: vec![MachineClock::default()],
            entropy: Xoshiro256PlusPlus::from_rng(&mut rng),
            rng,
            max_delay: 100_000,
            hash: 0,
            turns: 0,
            clock_reads: 0,
        };
        state.add_process(0);
        let scheduler: &'static Self =
            Box::leak(Box::new(Self { state: Mutex::new(state), shared }));
        [(); 2].map(|()| scheduler.add_thread(DIRECTOR))
    }

    /// Nobody ever waits for this lock, because a thread releases it before it passes its turn on.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn shared<T: 'static>(&self) -> &T {
        self.shared.downcast_ref().expect("the shared value has this type")
    }

    fn add_thread(&'static self, process: usize) -> &'static Thread {
        let mut state = self.state();
        let (id, has_turn, turn_given) = (state.threads.len(), Mutex::new(false), Condvar::new());
        let thread =
            Box::leak(Box::new(Thread { scheduler: self, id, process, has_turn, turn_given }));
        state.threads.push((thread, ThreadState::default()));
        thread
    }

    /// Adds a thread that is ready to run. A real thread must then [enter](Thread::enter) it.
    pub(crate) fn spawn(&'static self, process: usize) -> &'static Thread {
        let thread = self.add_thread(process);
        self.state().make_ready(thread.id);
        thread
    }
}

/// The thread that runs the callbacks which the thread whose turn it is cannot.
const CALLBACK_THREAD: usize = 1;

impl State {
    pub(crate) fn add_process(&mut self, machine: usize) -> usize {
        let process = ProcessState { machine, status: Status::Running, deferred: Vec::new() };
        self.processes.push(process);
        self.processes.len() - 1
    }

    pub(crate) fn machine_of(&self, process: usize) -> usize {
        self.processes[process].machine
    }

    pub(crate) fn status(&self, process: usize) -> Status {
        self.processes[process].status
    }

    /// Pauses, resumes or kills a process. A dead one stays dead.
    pub(crate) fn set_status(&mut self, process: usize, status: Status) {
        let process = &mut self.processes[process];
        if process.status != Status::Dead {
            process.status = status;
        }
        for event in std::mem::take(&mut process.deferred) {
            let delay = self.scheduling_delay();
            self.schedule(delay, event);
        }
    }

    /// Has `callback` run after `delay` nanoseconds. It may wake tasks on `machine`, and must not wait.
    pub(crate) fn call_later(&mut self, delay: u64, machine: usize, callback: Callback) {
        self.callbacks.insert(self.scheduled, callback);
        self.schedule(delay, Event::Call { machine, callback: self.scheduled });
    }

    /// Adds `bytes` to the hash of the run.
    pub(crate) fn record(&mut self, bytes: &[u8]) {
        self.hash = xxh3_64_with_seed(bytes, self.hash ^ self.now);
    }

    fn schedule(&mut self, delay: u64, event: Event) {
        self.queue.push(Reverse((self.now.saturating_add(delay), self.scheduled, event)));
        self.scheduled += 1;
    }

    fn scheduling_delay(&mut self) -> u64 {
        let limit = if self.rng.random_ratio(1, 20) { self.max_delay } else { 20_000 };
        self.rng.random_range(0..=limit)
    }

    fn wake_up_of(&self, thread: usize) -> Event {
        Event::Wake { thread, generation: self.threads[thread].1.generation }
    }

    fn make_ready(&mut self, thread: usize) {
        let (delay, event) = (self.scheduling_delay(), self.wake_up_of(thread));
        self.schedule(delay, event);
    }

    /// Takes the next event that is still valid, and moves the time on to it.
    fn next_event(&mut self) -> Event {
        loop {
            let (time, event) = self.urgent.pop().map(|event| (0, event)).unwrap_or_else(|| {
                let Reverse((time, _, event)) =
                    self.queue.pop().expect("every thread waits for ever");
                (time, event)
            });
            if let Event::Wake { thread, .. } = event {
                let valid = event == self.wake_up_of(thread);
                let process = &mut self.processes[self.threads[thread].0.process];
                if valid && process.status == Status::Paused {
                    process.deferred.push(event);
                }
                if !valid || process.status != Status::Running {
                    continue;
                }
            }
            self.now = self.now.max(time);
            return event;
        }
    }
}

/// How long a thread waits at most.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Timeout {
    Never,
    /// Nanoseconds on the machine's clock.
    After(u64),
    /// A reading of the machine's monotonic clock.
    At(u64),
}

impl Thread {
    /// Makes the calling thread this one. It must have the turn.
    pub(crate) fn adopt(&'static self) {
        CURRENT.set(Some(self));
    }

    /// Waits for this thread's first turn, and makes the calling thread this one.
    pub(crate) fn enter(&'static self) {
        self.await_turn();
        self.adopt();
    }

    /// Ends the simulation. No other thread gets a turn again.
    pub(crate) fn leave(&self) {
        CURRENT.set(None);
    }

    /// Ends this thread, and passes its turn on.
    pub(crate) fn exit(&'static self) {
        self.scheduler.state().threads[self.id].1.exited = true;
        self.wake(self.exit_address(), usize::MAX);
        let next = self.next_thread();
        self.leave();
        next.give_turn();
    }

    /// Waits until `other` has exited.
    pub(crate) fn join(&'static self, other: &Thread) {
        if !self.scheduler.state().threads[other.id].1.exited {
            self.wait(other.exit_address(), Timeout::Never, false);
        }
    }

    fn exit_address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The body of the thread that only runs callbacks.
    pub(crate) fn serve_callbacks(&'static self) -> ! {
        self.enter();
        loop {
            self.pass_turn();
        }
    }

    /// Reads the machine's clock with `read`.
    pub(crate) fn read_clock(&self, read: fn(&MachineClock, u64) -> u64) -> u64 {
        let mut state = self.scheduler.state();
        state.now += CLOCK_READ;
        state.clock_reads += 1;
        if state.clock_reads == BUSY_LOOP {
            let second = state.now as f64 / 1e9;
            drop(state);
            panic!(
                "a thread is in a busy loop at {second:.3} s: it keeps reading the clock, and never waits"
            );
        }
        read(&state.clocks[state.machine_of(self.process)], state.now)
    }

    pub(crate) fn fill_random(&self, bytes: &mut [u8]) {
        self.scheduler.state().entropy.fill_bytes(bytes);
    }

    /// Lets other threads run for `span` nanoseconds of true time.
    pub(crate) fn sleep(&'static self, span: u64) {
        let mut state = self.scheduler.state();
        let event = state.wake_up_of(self.id);
        state.schedule(span, event);
        drop(state);
        self.pass_turn();
    }

    /// Waits until another thread [wakes](Self::wake) `address`. Returns `false` after a timeout.
    ///
    /// With `preempts`, the thread that wakes this one gives up its turn to it at once.
    pub(crate) fn wait(&'static self, address: usize, timeout: Timeout, preempts: bool) -> bool {
        let mut state = self.scheduler.state();
        let clock = state.clocks[state.machine_of(self.process)];
        let span = match timeout {
            Timeout::Never => None,
            Timeout::After(span) => Some(span),
            Timeout::At(time) => Some(time.saturating_sub(clock.monotonic(state.now))),
        };
        if let Some(span) = span {
            let (delay, event) = (state.scheduling_delay(), state.wake_up_of(self.id));
            state.schedule(clock.true_span(span).saturating_add(delay), event);
        }
        state.waiters.entry(address).or_default().push_back(self.id);
        let own = &mut state.threads[self.id].1;
        assert!(own.waiting_on.replace(address).is_none(), "a callback must not wait");
        own.preempts = preempts;
        drop(state);

        self.pass_turn();
        let mut state = self.scheduler.state();
        let timed_out = state.threads[self.id].1.waiting_on.take().is_some();
        if timed_out && let Some(waiters) = state.waiters.get_mut(&address) {
            waiters.retain(|waiter| *waiter != self.id);
        }
        !timed_out
    }

    /// Wakes up to `count` of the threads that wait on `address`, and returns how many it woke.
    pub(crate) fn wake(&'static self, address: usize, count: usize) -> usize {
        let mut state = self.scheduler.state();
        let Some(mut waiters) = state.waiters.remove(&address) else { return 0 };
        let woken: Vec<_> = waiters.drain(..count.min(waiters.len())).collect();
        if !waiters.is_empty() {
            state.waiters.insert(address, waiters);
        }
        let mut preempted = false;
        for &thread in &woken {
            let waiter = &mut state.threads[thread].1;
            (waiter.waiting_on, waiter.generation) = (None, waiter.generation + 1);
            if !waiter.preempts {
                state.make_ready(thread);
                continue;
            }
            let (own, other) = (state.wake_up_of(self.id), state.wake_up_of(thread));
            if !std::mem::replace(&mut preempted, true) {
                state.urgent.push(own);
            }
            state.urgent.push(other);
        }
        drop(state);
        if preempted {
            self.pass_turn();
        }
        woken.len()
    }

    /// Lets others run, and returns when it is this thread's turn again.
    pub(crate) fn pass_turn(&'static self) {
        let next = self.next_thread();
        if next.id != self.id {
            outside(|| {
                next.give_turn();
                self.await_turn();
            });
        }
    }

    /// Runs callbacks until a thread is due, and returns that thread.
    fn next_thread(&self) -> &'static Thread {
        loop {
            let mut state = self.scheduler.state();
            match state.next_event() {
                Event::Wake { thread, .. } => {
                    (state.turns, state.clock_reads) = (state.turns + 1, 0);
                    state.record(&thread.to_le_bytes());
                    state.threads[thread].1.generation += 1;
                    return state.threads[thread].0;
                }
                // If a runtime's own thread wakes one of its tasks, tokio takes that thread to be awake.
                event @ Event::Call { machine, .. }
                    if machine == state.machine_of(self.process) =>
                {
                    state.urgent.push(event);
                    return state.threads[CALLBACK_THREAD].0;
                }
                Event::Call { callback, .. } => {
                    let callback = state.callbacks.remove(&callback);
                    drop(state);
                    callback.expect("each callback is scheduled once")();
                }
            }
        }
    }

    fn give_turn(&self) {
        *self.has_turn.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.turn_given.notify_one();
    }

    fn await_turn(&self) {
        let has_turn = self.has_turn.lock().unwrap_or_else(PoisonError::into_inner);
        let has_turn = self.turn_given.wait_while(has_turn, |has_turn| !*has_turn);
        *has_turn.unwrap_or_else(PoisonError::into_inner) = false;
    }
}

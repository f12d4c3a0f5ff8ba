//! Starts a simulation, and holds what its machines share.

use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use mesh_rt::sim::{FileSystem, Network, Platform};

use crate::files::{DISK, Files};
use crate::machine::{Machine, MachineState, Owner};
use crate::routes::{Conditions, Routes};
use crate::scheduler::{self, DIRECTOR, Scheduler, Thread};
use crate::{tcp, udp};

/// The machines and their network. Its lock is taken before the scheduler's, and no thread waits or
/// wakes a task while it holds it.
pub(crate) struct World {
    pub(crate) machines: Vec<MachineState>,
    pub(crate) routes: Routes,
    pub(crate) udp: udp::Ports,
    pub(crate) tcp: tcp::Connections,
}

impl World {
    pub(crate) fn machine_at(&self, ip: IpAddr) -> Option<Machine> {
        (0..self.machines.len()).map(Machine).find(|machine| machine.ip() == ip)
    }
}

pub(crate) fn thread() -> &'static Thread {
    scheduler::current().expect("this can only be called inside a simulation")
}

pub(crate) fn scheduler() -> MutexGuard<'static, scheduler::State> {
    thread().scheduler.state()
}

pub(crate) fn world() -> MutexGuard<'static, World> {
    thread().scheduler.shared::<Mutex<World>>().lock().unwrap_or_else(PoisonError::into_inner)
}

/// The machine of the calling thread.
pub(crate) fn this_machine() -> Machine {
    Machine(scheduler().machine_of(thread().process))
}

pub(crate) fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

struct Devices;

impl Platform for Devices {
    fn file_system(&self, path: &Path) -> Option<Arc<dyn FileSystem>> {
        scheduler::current().filter(|_| path.starts_with(DISK))?;
        Some(Arc::new(Files(this_machine())))
    }

    fn network(&self) -> Option<Arc<dyn Network>> {
        let process = scheduler::current()?.process;
        Some(Arc::new(Owner { machine: this_machine(), process }))
    }
}

/// Runs `director` in a new simulation, and returns its result. The director makes [`Machine`]s,
/// starts programs on them and breaks them. Time passes only while it waits.
///
/// The programs' threads stay behind, asleep, and their memory is not freed. tokio also seeds
/// `select!` from a counter of the whole process. So to repeat a run, give it a process of its own.
///
/// # Panics
///
/// If `director` panics, or the system is not [supported](crate::SUPPORTED).
pub fn run<T: Send + 'static>(seed: u64, director: impl FnOnce() -> T + Send + 'static) -> T {
    if !crate::SUPPORTED {
        panic!("the simulator needs Linux with glibc");
    }
    // Simulations in one process would meet in the global tables of libraries, so they take turns.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    mesh_rt::sim::install(&Devices);
    // A new thread has drawn no random numbers from the system yet.
    let simulation = std::thread::spawn(move || {
        // Waking a thread on another core takes many times as long.
        stay_on_core(None);
        let machines = vec![MachineState::new("director")];
        let world = World {
            machines,
            routes: Routes::default(),
            udp: udp::Ports::default(),
            tcp: tcp::Connections::default(),
        };
        let [first, callbacks] = Scheduler::start(seed, Box::new(Mutex::new(world)));
        std::thread::spawn(move || callbacks.serve_callbacks());
        first.adopt();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(director));
        first.leave();
        outcome
    });
    simulation.join().flatten().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Keeps the calling thread, and the threads and processes that it starts, on one of the cores that it
/// may use: number `choice` among them, or else the one that it is on. A simulation stays on one core,
/// so those that run side by side should each be given their own.
pub fn stay_on_core(choice: Option<usize>) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::interpose::stay_on_core(choice);
    let _unused_elsewhere = choice;
}

/// The true time since the simulation began. No machine's clock affects it.
pub fn now() -> Duration {
    Duration::from_nanos(scheduler().now)
}

/// Blocks the calling thread for `span` of true time.
pub fn sleep(span: Duration) {
    thread().sleep(nanos(span));
}

/// The name of the calling thread's machine, or `None` for the director and outside a simulation.
pub fn machine_name() -> Option<Arc<str>> {
    scheduler::current().filter(|thread| thread.process != DIRECTOR)?;
    Some(this_machine().name())
}

/// Sets the longest time that a thread waits for a core. One wait in twenty can be that long.
pub fn set_scheduling_delay(longest: Duration) {
    scheduler().max_delay = nanos(longest);
}

/// Sets how the network treats packets from now on.
pub fn set_conditions(conditions: Conditions) {
    world().routes.conditions = conditions;
}

/// Drops all packets from `from` to `to`. The other direction is not affected.
pub fn block(from: Machine, to: Machine) {
    world().routes.blocked.insert((from, to));
}

/// Undoes every [`block`].
pub fn heal() {
    world().routes.blocked.clear();
}

/// A summary of all that has happened in a simulation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Trace {
    /// A hash of which thread ran when, and of every byte that was sent.
    pub hash: u64,
    /// How many times a thread was given a turn.
    pub turns: u64,
}

/// Summarises the simulation so far.
pub fn trace() -> Trace {
    let state = scheduler();
    Trace { hash: state.hash, turns: state.turns }
}

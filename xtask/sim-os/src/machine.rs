//! Machines, the processes on them, and the ways in which both can stop.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mesh_sim_disk::Disk;
use rand::RngExt;
use tokio::runtime;

use crate::clock::MachineClock;
use crate::files::DiskSpeed;
use crate::scheduler::{NEXT_PROCESS, Status};
use crate::simulation::{scheduler, thread, world};

pub(crate) struct MachineState {
    name: Arc<str>,
    pub(crate) disk: Disk,
    pub(crate) disk_speed: DiskSpeed,
    /// The number of the latest process, which may be dead.
    process: Option<usize>,
    pub(crate) has_power: bool,
    /// After how many more changes to the disk the power fails.
    pub(crate) changes_until_power_cut: Option<u32>,
}

impl MachineState {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            disk: Disk::default(),
            disk_speed: DiskSpeed::default(),
            process: None,
            has_power: true,
            changes_until_power_cut: None,
        }
    }
}

/// A computer with a clock, a disk and an address. It runs one process at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine(pub(crate) usize);

impl Machine {
    /// Adds a machine with an empty disk and a correct clock.
    pub fn new(name: &str) -> Self {
        let mut world = world();
        world.machines.push(MachineState::new(name));
        scheduler().clocks.push(MachineClock::default());
        Self(world.machines.len() - 1)
    }

    /// The machine that the director runs on. It has a clock, and must not be started or stopped.
    pub fn director() -> Self {
        Self(0)
    }

    /// The name that it was given.
    pub fn name(self) -> Arc<str> {
        world().machines[self.0].name.clone()
    }

    /// Its address, which is in a range that is reserved for tests.
    pub fn ip(self) -> IpAddr {
        Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + self.0 as u32).into()
    }

    /// Switches the machine on, and starts a process with a tokio runtime that has no tasks yet.
    ///
    /// # Panics
    ///
    /// If its last process is still alive.
    pub fn start(self) -> Process {
        assert!(!self.is_running(), "{} is already running a process", self.name());
        let id = scheduler().add_process(self.0);
        let mut world = world();
        (world.machines[self.0].process, world.machines[self.0].has_power) = (Some(id), true);
        drop(world);
        let (sender, handle) = mpsc::sync_channel(1);
        NEXT_PROCESS.set(Some(id));
        std::thread::spawn(move || {
            // The runtime's timers count from when it is built, so that must be by this machine's clock.
            let runtime = runtime::Builder::new_current_thread().enable_time().build();
            let runtime = runtime.expect("a runtime without I/O needs nothing of the system");
            _ = sender.send(runtime.handle().clone());
            runtime.block_on(std::future::pending::<()>());
        });
        Process { id, runtime: handle.recv().expect("the thread sends it first") }
    }

    /// Whether it has a process that is alive, even if that is paused.
    pub fn is_running(self) -> bool {
        let process = world().machines[self.0].process;
        process.is_some_and(|process| scheduler().status(process) != Status::Dead)
    }

    /// Freezes its process, like SIGSTOP. The clocks go on, and packets wait in the sockets.
    pub fn pause(self) {
        self.set_status(Status::Paused);
    }

    /// Undoes a [`pause`](Self::pause).
    pub fn resume(self) {
        self.set_status(Status::Running);
    }

    /// Ends its process, like SIGKILL. The disk keeps its cache, and connections are closed. A thread
    /// that kills its own process does not return.
    pub fn kill(self) {
        if let Some(process) = self.set_status(Status::Dead) {
            let mut world = world();
            world.udp.close_all(process);
            crate::tcp::close_all(&mut world, process);
        }
        if scheduler().status(thread().process) == Status::Dead {
            thread().pass_turn();
        }
    }

    /// Ends its process without a word to its peers, and loses or tears the unsynced writes.
    pub fn cut_power(self) {
        let disk = self.disk();
        let mut state = disk.state();
        let mut scheduler = scheduler();
        state.contents =
            state.contents.after_power_cut(|bound| scheduler.rng.random_range(..bound));
        drop((state, scheduler));
        let mut world = world();
        world.machines[self.0].has_power = false;
        world.machines[self.0].changes_until_power_cut = None;
        drop(world);
        self.kill();
    }

    /// Has the power fail just before the disk's change number `count`, from now and from 0. `None`
    /// calls that off.
    pub fn cut_power_at_change(self, count: Option<u32>) {
        world().machines[self.0].changes_until_power_cut = count;
    }

    /// Its disk, which programs find at [`DISK`](crate::DISK).
    pub fn disk(self) -> Disk {
        world().machines[self.0].disk.clone()
    }

    /// Puts in another disk.
    ///
    /// # Panics
    ///
    /// If the machine is running.
    pub fn replace_disk(self, disk: Disk) {
        assert!(!self.is_running(), "{} is using its disk", self.name());
        world().machines[self.0].disk = disk;
    }

    /// Sets how long the disk takes.
    pub fn set_disk_speed(self, speed: DiskSpeed) {
        world().machines[self.0].disk_speed = speed;
    }

    /// Sets the wall clock `seconds` ahead of where it would be, or behind if that is negative.
    pub fn set_clock_error(self, seconds: f64) {
        scheduler().clocks[self.0].error = (seconds * 1e9) as i64;
    }

    /// Makes both its clocks run fast by `millionths`, or slow if that is negative.
    ///
    /// # Panics
    ///
    /// If the machine is running, since its monotonic clock would jump.
    pub fn set_clock_drift(self, millionths: i64) {
        assert!(!self.is_running(), "{} is using its clock", self.name());
        scheduler().clocks[self.0].drift = millionths;
    }

    fn set_status(self, status: Status) -> Option<usize> {
        let process = world().machines[self.0].process?;
        scheduler().set_status(process, status);
        Some(process)
    }
}

/// Who has a socket.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) machine: Machine,
    pub(crate) process: usize,
}

/// One run of a program on a [`Machine`].
#[derive(Debug, Clone)]
pub struct Process {
    id: usize,
    runtime: runtime::Handle,
}

impl Process {
    /// Whether it has not been killed.
    pub fn is_alive(&self) -> bool {
        scheduler().status(self.id) != Status::Dead
    }

    /// Adds a task. A dead process never runs it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(Box::pin(task) as std::pin::Pin<Box<dyn Future<Output = ()> + Send>>);
    }

    /// Adds a task, and blocks the calling thread until it has its result. Returns `None` if that
    /// takes longer than `limit`; the task then goes on.
    pub fn call<T: Send + 'static>(
        &self,
        limit: Duration,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.spawn(async move { drop(sender.send(task.await)) });
        result.recv_timeout(limit).ok()
    }
}

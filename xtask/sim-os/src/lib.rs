//! Simulated machines for real programs. One seed decides all that happens on them.
//!
//! The programs' threads are real, but only one runs at a time, until it waits. The scheduler then
//! moves virtual time on to the next event. A program that is killed never runs again, not even its
//! destructors.
//!
//! | a program uses | it gets | through |
//! | --- | --- | --- |
//! | threads, locks, timers | a turn from the scheduler | the C library's functions, which this crate replaces |
//! | clocks | its machine's, which can drift and jump | the same |
//! | randomness | bytes from the seed | the same |
//! | files under [`DISK`] | its machine's disk | [`mesh_rt::fs`] |
//! | UDP and TCP | a network that loses, delays and partitions | [`mesh_rt::sim`] |
//!
//! Simulated programs get a tokio runtime without an I/O driver, so a real socket makes them panic.
//! This works on Linux with glibc.
//!
//! ```
//! use std::time::{Duration, Instant};
//!
//! # if !mesh_sim_os::SUPPORTED { return; }
//! let slept = mesh_sim_os::run(1, || {
//!     let process = mesh_sim_os::Machine::new("a").start();
//!     process.call(Duration::from_secs(7200), async {
//!         let start = Instant::now();
//!         tokio::time::sleep(Duration::from_secs(3600)).await;
//!         start.elapsed()
//!     })
//! });
//! assert_eq!(slept.map(|slept| slept.as_secs()), Some(3600));
//! ```

mod clock;
mod files;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
mod interpose;
mod machine;
mod network;
mod routes;
mod scheduler;
mod simulation;
mod tcp;
mod udp;

pub use files::{DISK, DiskSpeed};
pub use machine::{Machine, Process};
pub use routes::Conditions;
pub use simulation::{
    Trace, block, heal, machine_name, now, run, set_conditions, set_scheduling_delay, sleep,
    stay_on_core, trace,
};

/// Whether this system can run a simulation.
pub const SUPPORTED: bool = cfg!(all(target_os = "linux", target_env = "gnu"));

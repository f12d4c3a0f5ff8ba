//! Runs whole nodes and their clients on simulated machines, under faults that a seed picks, and checks
//! what the clients saw.
//!
//! A [`Scenario`] builds a cluster and gives its hosts programs to run. The programs and the faults are
//! recorded in a history. After all is healed and has settled, the checks read that history.

mod check;
mod cluster;
mod faults;
mod history;
mod host;
pub mod linearizability;
mod scenario;
mod session;
mod workload;

use std::fmt;
use std::time::Duration;

pub use check::Violation;
pub use scenario::{SCENARIOS, Scenario};

/// The outcome of one seed.
#[derive(Debug)]
pub struct Report {
    /// The promises that were broken.
    pub violations: Vec<Violation>,
    /// A hash of the order of all events and of all bytes that were sent.
    pub hash: u64,
    /// How much virtual time passed.
    pub duration: Duration,
    /// What happened and what was excused, each with its count.
    pub counts: Vec<(String, usize)>,
}

impl Scenario {
    /// Runs one seed. A process can [repeat](mesh_sim_os::run) only its first run exactly.
    ///
    /// # Panics
    ///
    /// If there is no temporary folder for the certificates and policies.
    pub fn run(&self, seed: u64) -> Report {
        let files = tempfile::tempdir().expect("the system has a temporary folder");
        let (play, folder) = (self.play, files.path().to_owned());
        let (history, hash, duration) = mesh_sim_os::run(seed, move || {
            (play(&folder), mesh_sim_os::trace().hash, mesh_sim_os::now())
        });
        let (violations, counts) = check::all(&history);
        Report { violations, hash, duration, counts }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, count) in &self.counts {
            writeln!(f, "{count:>8}  {name}")?;
        }
        writeln!(f, "{:>8}  virtual seconds", self.duration.as_secs())?;
        writeln!(f, "trace {:016x}", self.hash)?;
        self.violations.iter().try_for_each(|violation| writeln!(f, "{violation}"))
    }
}

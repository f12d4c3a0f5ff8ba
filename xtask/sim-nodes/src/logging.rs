//! Logs with the virtual time and the machine of each line.

use std::fmt;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;

/// Reads no clock of a machine, since that would move the time on and so change the run.
struct TimeAndMachine;

impl FormatTime for TimeAndMachine {
    fn format_time(&self, out: &mut Writer<'_>) -> fmt::Result {
        let machine = mesh_sim_os::machine_name().unwrap_or_default();
        write!(out, "{:9.4} {machine:8}", mesh_sim_os::now().as_secs_f64())
    }
}

pub(crate) fn start(filter: Targets) {
    let lines = tracing_subscriber::fmt::layer().with_ansi(false).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines.with_timer(TimeAndMachine)).with(filter).init();
}

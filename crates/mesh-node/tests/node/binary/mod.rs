//! The `mesh` binary, run as its users run it.

mod certificates;
mod clients;
mod crashes;
mod environment;
mod failover;
#[cfg(target_os = "linux")]
mod floods;
mod manual;
mod metrics;
mod mistakes;
mod partners;
mod policies;
mod queues;
mod realm;
mod rules;
mod site;
mod spans;
mod trace;

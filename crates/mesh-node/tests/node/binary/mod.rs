//! The `mesh` binary, run as its users run it.

mod certificates;
mod clients;
#[cfg(target_os = "linux")]
mod clocks;
#[cfg(target_os = "linux")]
mod commands;
mod crashes;
mod environment;
mod failover;
#[cfg(target_os = "linux")]
mod floods;
mod groups;
mod losses;
mod manual;
mod metrics;
mod mistakes;
mod partners;
mod policies;
mod providers;
mod queues;
mod realm;
mod reloading;
mod rules;
mod site;
mod spans;
mod trace;

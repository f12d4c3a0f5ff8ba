//! Checks a run's history against the promises of the manual.

mod boundaries;
mod calls;
mod completeness;
mod excuse;
mod facts;
mod gaps;
mod groups;
mod integrity;
mod keys;
mod live;
mod queues;
mod registers;
#[cfg(all(test, target_os = "linux", target_env = "gnu"))]
mod tests;

use std::collections::BTreeMap;
use std::fmt;

use self::excuse::Excuse;
use self::facts::Facts;
use crate::history::History;

/// A promise that a run broke.
#[derive(Debug, Clone)]
pub struct Violation {
    /// The promise.
    pub promise: &'static str,
    /// The first case of it.
    pub details: String,
    /// How many cases there were.
    pub count: usize,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FAILED: {}: {}", self.promise, self.details)?;
        if self.count > 1 { write!(f, " (and {} more)", self.count - 1) } else { Ok(()) }
    }
}

#[derive(Default)]
struct Findings {
    violations: Vec<Violation>,
    counts: BTreeMap<String, usize>,
}

impl Findings {
    fn fail(&mut self, promise: &'static str, details: String) {
        match self.violations.iter_mut().find(|violation| violation.promise == promise) {
            Some(violation) => violation.count += 1,
            None => self.violations.push(Violation { promise, details, count: 1 }),
        }
    }

    /// Fails unless there is an `excuse`, which is counted.
    fn fail_unless(
        &mut self,
        excuse: Option<Excuse>,
        promise: &'static str,
        details: impl FnOnce() -> String,
    ) {
        match excuse {
            Some(excuse) => self.count(format!("excused: {}", excuse.limit()), 1),
            None => self.fail(promise, details()),
        }
    }

    fn count(&mut self, name: impl Into<String>, count: usize) {
        if count > 0 {
            *self.counts.entry(name.into()).or_default() += count;
        }
    }
}

/// Runs every check. Returns the violations, and counts of what happened and what was excused.
pub(crate) fn all(history: &History) -> (Vec<Violation>, Vec<(String, usize)>) {
    let (facts, mut findings) = (Facts::new(history), Findings::default());
    let checks = [
        boundaries::check,
        integrity::check,
        completeness::check,
        gaps::check,
        keys::check,
        live::check,
        groups::check,
        queues::check,
        calls::check,
        registers::check,
    ];
    checks.iter().for_each(|check| check(&facts, &mut findings));
    history.problems.iter().for_each(|(promise, details)| findings.fail(promise, details.clone()));

    history.faults.iter().for_each(|fault| findings.count(format!("faults: {:?}", fault.kind), 1));
    let acknowledged = history.publishes.iter().filter(|event| event.acknowledged().is_some());
    findings.count("events acknowledged", acknowledged.count());
    for reader in &history.readers {
        findings.count("events read", reader.events().count());
        reader
            .gaps()
            .for_each(|(.., gap)| findings.count(format!("gaps: {}", gap.cause.as_str()), 1));
    }
    findings.count("messages sent", history.sends.len());
    findings.count("messages received", history.leases.len());
    findings.count("calls", history.calls.len());
    (findings.violations, findings.counts.into_iter().collect())
}

//! The result table.

use std::fmt;
use std::time::Duration;

const WIDEST_FIGURE: usize = 40;

/// What a run measured, and whether that was good enough.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    scenario: &'static str,
    nodes: usize,
    seed: u64,
    rows: Vec<Row>,
    pub(crate) hash: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Row {
    label: String,
    value: String,
    /// What is demanded, and whether it holds.
    check: Option<(String, bool)>,
}

impl Report {
    /// An empty report on a run with these arguments.
    pub fn new(scenario: &'static str, nodes: usize, seed: u64) -> Self {
        Self { scenario, nodes, seed, rows: Vec::new(), hash: 0 }
    }

    /// Adds a figure that nothing is demanded of.
    pub fn note(&mut self, label: &str, value: impl fmt::Display) {
        self.rows.push(Row { label: label.into(), value: value.to_string(), check: None });
    }

    /// Adds a figure, what is demanded of it, and whether that holds.
    pub fn check(&mut self, label: &str, value: impl fmt::Display, demand: &str, holds: bool) {
        let check = Some((demand.into(), holds));
        self.rows.push(Row { label: label.into(), value: value.to_string(), check });
    }

    /// Demands that there were some cases, and that all of them were `good`.
    pub fn check_all(&mut self, label: &str, good: usize, cases: usize) {
        self.check(label, format!("{good} of {cases}"), "all", cases > 0 && good == cases);
    }

    /// Demands that something never happened.
    pub fn check_none(&mut self, label: &str, count: usize) {
        self.check(label, count, "none", count == 0);
    }

    /// Demands that `wait`, given a limit of `seconds`, returns how long something took.
    pub fn within(
        &mut self,
        label: &str,
        seconds: u64,
        wait: impl FnOnce(Duration) -> Option<Duration>,
    ) {
        let took = wait(Duration::from_secs(seconds));
        let value = took.map_or("not yet".into(), |took| format!("{:.1} s", took.as_secs_f64()));
        self.check(label, value, &format!("within {seconds} s"), took.is_some());
    }

    /// Whether every check holds.
    pub fn passed(&self) -> bool {
        self.rows.iter().filter_map(|row| row.check.as_ref()).all(|(_, holds)| *holds)
    }

    /// The hash of the run's [`Trace`](crate::Trace).
    pub fn hash(&self) -> u64 {
        self.hash
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scenario, nodes, seed, rows, hash } = self;
        writeln!(f, "{scenario}: {nodes} nodes, seed {seed}, trace {hash:016x}")?;
        let labels = rows.iter().map(|row| row.label.len()).max().unwrap_or(0);
        // The account of a failure is a sentence, which would push every figure off the screen.
        let widths = rows.iter().map(|row| row.value.len());
        let values = widths.filter(|width| *width <= WIDEST_FIGURE).max().unwrap_or(0);
        for Row { label, value, check } in rows {
            write!(f, "  {label:labels$}  {value:>values$}")?;
            match check {
                Some((demand, true)) => writeln!(f, "  ok ({demand})")?,
                Some((demand, false)) => writeln!(f, "  FAILED ({demand})")?,
                None => writeln!(f)?,
            }
        }
        if !self.passed() {
            writeln!(f, "to repeat: cargo xtask sim {scenario} --nodes {nodes} --seed {seed}")?;
        }
        Ok(())
    }
}

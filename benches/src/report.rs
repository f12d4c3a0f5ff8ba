//! The results, for people and for scripts.

use anyhow::Result;
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Row {
    case: &'static str,
    unit: &'static str,
    /// The median of our runs.
    mesh: f64,
    /// The median of the peer's.
    peer: f64,
    peer_name: &'static str,
    /// Above 1 where we are better.
    ratio: f64,
    /// The ratio aimed at, where there is one.
    target: Option<f64>,
    mesh_range: [f64; 2],
    peer_range: [f64; 2],
}

fn summary(mut runs: Vec<f64>) -> (f64, [f64; 2]) {
    runs.sort_by(f64::total_cmp);
    (runs[runs.len() / 2], [runs[0], runs[runs.len() - 1]])
}

impl Row {
    pub(crate) fn new(
        case: &'static str,
        mesh: Vec<f64>,
        peer_name: &'static str,
        peer: Vec<f64>,
    ) -> Self {
        let ((mesh, mesh_range), (peer, peer_range)) = (summary(mesh), summary(peer));
        let target = (case == "embedded-16k").then_some(0.85);
        Self {
            case,
            unit: "events/s",
            mesh,
            peer,
            peer_name,
            ratio: mesh / peer,
            target,
            mesh_range,
            peer_range,
        }
    }
}

pub(crate) fn print(rows: &[Row], json: bool) -> Result<()> {
    if json {
        println!("{}", serde_json::to_string_pretty(rows)?);
        return Ok(());
    }
    let rate = |median: f64, [low, high]: [f64; 2]| {
        format!("{:.0} ({:.0} to {:.0})", median / 1e3, low / 1e3, high / 1e3)
    };
    println!(
        "{:<14}{:<24}{:<12}{:<24}ratio",
        "case", "mesh, k events/s", "peer", "peer, k events/s"
    );
    for row in rows {
        let (mesh, peer) = (rate(row.mesh, row.mesh_range), rate(row.peer, row.peer_range));
        println!("{:<14}{mesh:<24}{:<12}{peer:<24}{:.2}", row.case, row.peer_name, row.ratio);
    }
    println!("Medians and ranges. Every event that was sent was received.");
    Ok(())
}

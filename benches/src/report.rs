//! The results, for people and for scripts.

use anyhow::Result;
use serde::Serialize;

use crate::cases::{Case, Unit};

#[derive(Serialize)]
pub(crate) struct Row {
    pub(crate) case: String,
    unit: &'static str,
    /// The median of our runs.
    mesh: f64,
    /// The median of the peer's.
    peer: Option<f64>,
    pub(crate) peer_name: Option<&'static str>,
    /// Above 1 where we are better.
    pub(crate) ratio: Option<f64>,
    /// The ratio aimed at, where there is one.
    pub(crate) target: Option<f64>,
    mesh_range: [f64; 2],
    peer_range: Option<[f64; 2]>,
}

/// The median and the range of each run's figure at `index`.
fn summary(runs: &[Vec<f64>], index: usize) -> Option<(f64, [f64; 2])> {
    let mut figures: Vec<_> = runs.iter().map(|run| run[index]).collect();
    figures.sort_by(f64::total_cmp);
    Some((*figures.get(figures.len() / 2)?, [figures[0], figures[figures.len() - 1]]))
}

pub(crate) fn rows(case: &Case, ours: &[Vec<f64>], theirs: &[Vec<f64>]) -> Vec<Row> {
    let kind = case.ours.unit();
    let (unit, suffixes) = kind.spelling();
    let row = |(index, suffix)| {
        let ((mesh, mesh_range), (peer, peer_range)) =
            (summary(ours, index)?, summary(theirs, index).unzip());
        Some(Row {
            case: format!("{}{suffix}", case.name),
            unit,
            mesh,
            peer,
            peer_name: case.peer.as_ref().map(|(name, _)| *name).filter(|_| peer.is_some()),
            ratio: peer.map(|peer| if kind == Unit::Rate { mesh / peer } else { peer / mesh }),
            target: case.target,
            mesh_range,
            peer_range,
        })
    };
    suffixes.iter().enumerate().filter_map(row).collect()
}

/// The table is Markdown.
pub(crate) fn print(rows: &[Row], json: bool) -> Result<()> {
    if json {
        println!("{}", serde_json::to_string_pretty(rows)?);
        return Ok(());
    }
    println!("| case | unit | mesh | against | its figure | ratio | target |");
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for row in rows {
        let (scale, unit) = if row.unit == "events/s" { (1e3, "k/s") } else { (1.0, row.unit) };
        let figure = |(median, [low, high]): (f64, [f64; 2])| {
            let digits = usize::from(median / scale < 100.0);
            let [median, low, high] =
                [median, low, high].map(|it| format!("{:.digits$}", it / scale));
            format!("{median} ({low} to {high})")
        };
        let missed =
            if row.ratio.is_some_and(|ratio| Some(ratio) < row.target) { ", missed" } else { "" };
        println!(
            "| {} | {unit} | {} | {} | {} | {} | {} |",
            row.case,
            figure((row.mesh, row.mesh_range)),
            row.peer_name.unwrap_or_default(),
            row.peer.zip(row.peer_range).map(figure).unwrap_or_default(),
            row.ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default(),
            row.target.map(|target| format!("{target}{missed}")).unwrap_or_default(),
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_of_medians_and_above_1_where_we_are_better() {
        let ratios = |name: &str| {
            let case = crate::cases::named(&[name.into()]).unwrap().remove(0);
            let ours = [vec![90.0, 1.0], vec![2.0, 1.0], vec![1.0, 1.0]];
            rows(&case, &ours, &[vec![4.0, 3.0]]).iter().map(|row| row.ratio).collect::<Vec<_>>()
        };
        assert_eq!(ratios("sdk"), [Some(0.5)]);
        assert_eq!(ratios("round-trip"), [Some(2.0), Some(3.0)]);
    }
}

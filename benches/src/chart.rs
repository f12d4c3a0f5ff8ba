//! The ratios that have a target, as bars.

use crate::report::Row;

const LEFT: f64 = 290.0;
const BARS: f64 = 430.0;
const TOP: usize = 44;
const STEP: usize = 24;

pub(crate) fn draw(rows: &[Row]) -> String {
    let bars: Vec<_> = rows.iter().filter_map(|row| Some((row, row.ratio?, row.target?))).collect();
    let most = bars.iter().map(|(_, ratio, target)| ratio.max(*target)).fold(1.0, f64::max).ceil();
    let (x, bottom) = (|ratio: f64| LEFT + ratio / most * BARS, TOP + bars.len() * STEP);
    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {}" font-family="sans-serif" font-size="13" fill="#222">"##,
            bottom + 28
        ),
        r##"<rect width="100%" height="100%" fill="#fff"/>"##.into(),
        r#"<text x="12" y="24" font-weight="bold">How many times better mesh is than its peer. A tick marks the target; an orange bar misses it.</text>"#.into(),
    ];
    for line in (0..=most as usize).step_by(most as usize / 10 + 1) {
        let (x, colour) = (x(line as f64), if line == 1 { "#777" } else { "#ddd" });
        parts.push(format!(
            r#"<path d="M{x:.0} {TOP}V{bottom}" stroke="{colour}"/><text x="{x:.0}" y="{}" text-anchor="middle">{line}</text>"#,
            bottom + 18
        ));
    }
    for (index, (row, ratio, target)) in bars.into_iter().enumerate() {
        let (y, colour) = (TOP + index * STEP, if ratio < target { "#d9822b" } else { "#2b6cb0" });
        let (peer, middle) = (row.peer_name.unwrap_or_default(), y + 16);
        parts.extend([
            format!(r##"<text x="12" y="{middle}">{}</text><text x="130" y="{middle}" fill="#666">{peer}</text>"##, row.case),
            format!(r#"<rect x="{LEFT}" y="{}" width="{:.0}" height="16" fill="{colour}"/>"#, y + 4, x(ratio) - LEFT),
            format!(r##"<path d="M{:.0} {}v22" stroke="#000" stroke-width="2"/>"##, x(target), y + 1),
            format!(r#"<text x="{:.0}" y="{middle}">{ratio:.2}</text>"#, x(ratio.max(target)) + 6.0),
        ]);
    }
    parts.join("\n") + "\n</svg>\n"
}

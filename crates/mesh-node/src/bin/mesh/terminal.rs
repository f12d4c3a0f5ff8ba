//! Terminal output. Text from events, files or peers is escaped, so that it cannot control the
//! terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

/// The reader of standard output has closed it, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct PipeClosed;

/// Whether `c` is a control character, a line separator, or one that reorders text.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns `text` with its unsafe characters written as escapes.
pub(crate) fn escaped(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let escape = |c: char| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect::<String>().into()
}

/// Rewrites JSON as one line with the same value, and with nothing in it that a terminal would act
/// on.
pub(crate) fn json_line(json: &str) -> String {
    let mut line = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        match c {
            // In JSON these three appear unescaped only between tokens, and other unsafe characters
            // only inside strings.
            '\n' | '\r' | '\t' => line.push(' '),
            _ if is_unsafe(c) => line.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => line.push(c),
        }
    }
    line + "\n"
}

/// Whether standard output is a terminal.
pub(crate) fn stdout_is_terminal() -> bool {
    io::stdout().is_terminal()
}

/// Shows a progress line on standard error, if it is `wanted` and standard error is a terminal. The
/// line is cleared when it is dropped.
pub(crate) fn progress(template: &str, wanted: bool) -> ProgressBar {
    match ProgressStyle::with_template(template) {
        Ok(style) if wanted => ProgressBar::no_length().with_style(style),
        _ => ProgressBar::hidden(),
    }
}

/// Writes bytes to standard output, without escaping them.
pub(crate) fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(PipeClosed.into()),
        written => Ok(written?),
    }
}

/// Writes a JSON value to standard output, on one line.
pub(crate) fn print_json(json: &str) -> Result<()> {
    write(json_line(json).as_bytes())
}

/// Writes one line to standard output.
pub(crate) fn say(line: &str) -> Result<()> {
    write(format!("{}\n", escaped(line)).as_bytes())
}

/// Writes one line to standard error. A failure is ignored, since there is nowhere left to report
/// it.
pub(crate) fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", escaped(line));
}

/// Writes rows with their columns lined up.
pub(crate) fn table<const N: usize>(titles: [&str; N], rows: Vec<[String; N]>) -> Result<()> {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    // A very long cell overflows its column, and does not widen it.
    let lengths = |column: usize| rows.iter().map(move |row| row[column].chars().count());
    let width = |column| lengths(column).filter(|length| *length <= 255).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say(cells.join("  ").trim_end())
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cell_wider_than_format_can_pad_is_no_panic() {
        super::table(["", ""], vec![[String::new(), " ".repeat(70_000)]]).unwrap();
    }

    #[test]
    fn control_characters_become_escapes_and_other_text_stays() {
        assert_eq!(
            super::escaped("größe \"1\"\n\x1b[2J\u{9b}\u{202e}"),
            r#"größe "1"\n\u{1b}[2J\u{9b}\u{202e}"#
        );
    }
}

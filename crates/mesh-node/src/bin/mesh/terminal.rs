//! Output that cannot be steered by the text in it.

use std::borrow::Cow;
use std::io::{self, Write};

use anyhow::Result;

/// The reader of standard output has gone, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct PipeClosed;

/// Control characters, and those that reorder text.
pub(crate) fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with its unsafe characters written as escapes.
pub(crate) fn escaped(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let escape = |c: char| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect::<String>().into()
}

/// Writes to standard output as it is.
pub(crate) fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(PipeClosed.into()),
        written => Ok(written?),
    }
}

/// Writes one line to standard output.
pub(crate) fn say(line: &str) -> Result<()> {
    write(format!("{}\n", escaped(line)).as_bytes())
}

/// Writes one line to standard error. If that fails there is nowhere left to say so.
pub(crate) fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", escaped(line));
}

/// Writes rows with their columns lined up.
pub(crate) fn table<const N: usize>(titles: [&str; N], rows: Vec<[String; N]>) -> Result<()> {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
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
    fn control_characters_become_escapes_and_other_text_stays() {
        assert_eq!(
            super::escaped("größe \"1\"\n\x1b[2J\u{9b}\u{202e}"),
            r#"größe "1"\n\u{1b}[2J\u{9b}\u{202e}"#
        );
    }
}

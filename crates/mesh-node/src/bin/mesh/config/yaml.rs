//! Reads YAML, and turns its errors into messages of one line.

use std::path::Path;

use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;
use serde_saphyr::Error;

/// Reads a file. An empty one gives the default.
pub(super) fn read<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    let text = mesh_rt::read_text(path)?;
    let parsed = serde_saphyr::from_str::<Option<T>>(&text);
    parsed.map(Option::unwrap_or_default).map_err(|error| {
        let line = error.location().map_or(String::new(), |at| format!(", line {}", at.line()));
        let hint = mesh_rt::space_hint(&text, error.location().map_or(0, |at| at.line()));
        anyhow!("{}{line}: {}{hint}", path.display(), explain(error.without_snippet()))
    })
}

/// Reads a value that is not in a file.
pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_saphyr::from_str(text).map_err(|error| anyhow!(explain(error.without_snippet())))
}

pub(super) fn unknown_key(key: &str, known: &[&str]) -> String {
    let likeness = |other: &str| strsim::jaro_winkler(&key.to_lowercase(), other);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    format!(
        "unknown key `{}`; the nearest known key is `{}`",
        key.escape_debug(),
        nearest.unwrap_or(&"")
    )
}

fn explain(error: &Error) -> String {
    if let Error::SerdeUnknownField { field, expected, .. } = error {
        return unknown_key(field, expected);
    }
    if let Error::InvalidScalar { ty, .. } = error
        && let Some(bits) = ty.strip_prefix('u').and_then(|bits| bits.parse::<u32>().ok())
    {
        let most = u64::MAX >> 64_u32.saturating_sub(bits);
        let range = if bits < 64 { format!(" up to {most}") } else { String::new() };
        return format!(
            "give a whole number{range}, with no sign, unit or quotes, as in 10 or 1_000"
        );
    }
    let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    // Drop the library's own mention of the line, since our message begins with it.
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).into()
}

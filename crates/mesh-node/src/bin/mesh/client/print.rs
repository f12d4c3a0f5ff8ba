//! Events on standard output, one a line.

use std::borrow::Cow;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mesh_client::{Event, Gap};

use crate::terminal::{escaped, json_line, note};

pub(super) fn warn_of_gap(gap: &Gap) {
    note(&format!("warning: {gap}"));
}

/// Formats a payload as text that is safe on a terminal, or as base64 if it is not UTF-8.
pub(super) fn payload_text(payload: &[u8]) -> Cow<'_, str> {
    str::from_utf8(payload)
        .map_or_else(|_| format!("base64:{}", STANDARD.encode(payload)).into(), escaped)
}

/// Formats an event as one line: the HTTP API's JSON, or else its topic and payload.
pub(super) fn event_line(event: &Event, json: bool) -> Result<String> {
    Ok(match json {
        true => json_line(&mesh_api::to_json::event(event)),
        false => format!("{} {}\n", escaped(event.topic().as_str()), payload_text(event.payload())),
    })
}

//! Events on standard output, one a line.

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::terminal::{escaped, json_line};

#[derive(Deserialize)]
struct Event<'a> {
    topic: String,
    #[serde(borrow, default, deserialize_with = "even_null")]
    payload: Option<&'a RawValue>,
    #[serde(default)]
    payload_base64: String,
}

fn even_null<'de, D: Deserializer<'de>>(from: D) -> Result<Option<&'de RawValue>, D::Error> {
    <&RawValue>::deserialize(from).map(Some)
}

#[derive(PartialEq, Deserialize)]
pub(super) struct Gap {
    detail: String,
}

impl Gap {
    pub(super) fn report(&self) {
        crate::terminal::note(&format!("warning: {}", self.detail));
    }
}

/// The line for an event as the API gave it: its JSON, or else its topic and payload.
pub(super) fn event_line(event: &str, json: bool) -> Result<String> {
    if json {
        return Ok(json_line(event));
    }
    let Event { topic, payload, payload_base64 } = serde_json::from_str(event)?;
    let payload = match payload {
        Some(json) => json.get().to_owned(),
        None => String::from_utf8(STANDARD.decode(&payload_base64)?)
            .unwrap_or(format!("base64:{payload_base64}")),
    };
    Ok(format!("{} {}\n", escaped(&topic), escaped(&payload)))
}

//! Events on standard output, one a line.

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::terminal::escaped;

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

/// The same JSON value on one line, with nothing in it that a terminal would act on.
pub(super) fn json_line(json: &str) -> String {
    let mut line = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        match c {
            // JSON has these raw only between tokens, and those below only inside strings.
            '\n' | '\r' | '\t' => line.push(' '),
            _ if crate::terminal::is_unsafe(c) => {
                line.push_str(&format!("\\u{:04x}", u32::from(c)))
            }
            _ => line.push(c),
        }
    }
    line + "\n"
}

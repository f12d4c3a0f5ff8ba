//! Values as the JSON that the HTTP API gives for them, for programs that print the same shapes.
//!
//! A payload appears byte for byte under `payload` if it is JSON, and otherwise under
//! `payload_base64`. A result may therefore span several lines.
//!
//! ```
//! assert_eq!(mesh_api::to_json::payload(b"[1, 2]"), r#"{"payload":[1, 2]}"#);
//! assert_eq!(mesh_api::to_json::payload(b"\xff"), r#"{"payload_base64":"/w=="}"#);
//! ```

use mesh_pubsub::{Event, Receipt};
use mesh_queue::{Job, QueueInfo, QueueStatus};
use serde::Serialize;

use crate::json::{self, EventJson, PayloadJson, ReceiptJson};
use crate::queues::{JobJson, ListJson, StatusJson};

fn text(value: &impl Serialize) -> String {
    let mut out = Vec::new();
    json::write(&mut out, value);
    String::from_utf8(out).expect("serde_json writes UTF-8")
}

/// An event, as in the event stream.
pub fn event(event: &Event) -> String {
    text(&EventJson::new(event, |_| true))
}

/// The receipt of a published event.
pub fn receipt(receipt: &Receipt) -> String {
    text(&ReceiptJson::new(receipt))
}

/// A payload by itself, as in the reply to a call.
pub fn payload(payload: &[u8]) -> String {
    text(&PayloadJson::new(payload, |_| true))
}

/// A message that was received from a queue.
pub fn job(job: &Job) -> String {
    text(&JobJson::new(job))
}

/// A list of queues.
pub fn queues(queues: &[QueueInfo]) -> String {
    text(&ListJson::new(queues))
}

/// A queue's settings, and how much it holds.
pub fn queue_status(status: &QueueStatus) -> String {
    text(&StatusJson::new(status))
}

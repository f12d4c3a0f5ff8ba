//! What a client did and saw, in its own order.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Who {
    pub(crate) name: String,
    pub(crate) realm: String,
    pub(crate) tenant: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Record {
    Subscribed,
    /// Written before the event goes out. Each client numbers its events upwards.
    Sent {
        number: u64,
        topic: String,
        stored: bool,
    },
    Acked {
        number: u64,
    },
    Failed {
        number: u64,
        code: String,
    },
    Received {
        realm: String,
        topic: String,
        origin: String,
        payload: String,
    },
    Gap {
        cause: String,
    },
    /// It publishes no more, and every publish has its outcome.
    Stopped,
}

#[derive(Debug, Clone)]
pub(crate) struct History {
    pub(crate) who: Who,
    pub(crate) records: Vec<Record>,
}

/// Sizes vary, so that some events span packets.
pub(crate) fn payload(name: &str, number: u64) -> String {
    let repeats = if number % 31 == 30 { 100 } else { 1 };
    format!("{name} {number} ").repeat(repeats)
}

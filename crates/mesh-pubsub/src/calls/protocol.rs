//! The frames of a call's channel.

use bytes::Bytes;
use mesh_event::internal::Reply;
use mesh_wire::{Headers, Topic, codec};
use serde::{Deserialize, Serialize};

use crate::Fault;
use mesh_auth::{Action, Resource};

/// Opens the channel: an [`Offer`].
pub(crate) const OFFER: u8 = 16;
/// The node has a provider with room. Otherwise it answers [`Reply::Undelivered`].
pub(super) const ACCEPT: u8 = 17;
/// The request's payload, on which the call runs.
pub(super) const PAYLOAD: u8 = 18;
/// The caller has taken parts that cost this much.
pub(super) const CREDIT: u8 = 19;
const PART: u8 = 20;
const LAST: u8 = 21;
const END: u8 = 22;
const FAULT: u8 = 23;
const LOST: u8 = 24;
const UNDELIVERED: u8 = 25;
/// The payload is over this limit of the node's.
pub(super) const TOO_LARGE: u8 = 26;

/// The cost of the parts that may be on their way to a caller.
pub(super) const WINDOW: u32 = 256 << 10;

/// At most half the window, so that any part can be sent while credit is held back.
pub(super) fn cost(part: &Bytes) -> u32 {
    (part.len() + 64).min(WINDOW as usize / 2) as u32
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Offer {
    pub(super) procedure: Topic,
    pub(super) headers: Headers,
    pub(super) size: u32,
    /// The time left, since clocks differ.
    pub(super) millis: u32,
    pub(super) streamed: bool,
}

/// The header of a call to a queue that says what its caller was checked for.
pub(super) const ACTION: &str = "mesh-action";

impl Offer {
    pub(super) fn resource(&self) -> Resource {
        match crate::access::resource_of(Action::Call, self.procedure.as_str()) {
            Resource::Rpc if self.streamed => Resource::Stream,
            other => other,
        }
    }

    /// What its caller must be allowed.
    pub(super) fn action(&self) -> Option<Action> {
        if self.resource() != Resource::Queue {
            return Some(Action::Call);
        }
        let named = self.headers.get(ACTION)?;
        [Action::Publish, Action::Subscribe, Action::Register]
            .into_iter()
            .find(|action| action.to_string() == named)
    }
}

pub(super) fn frame_of(reply: Reply) -> (u8, Bytes) {
    match reply {
        Reply::Part(payload) => (PART, payload),
        Reply::Last(payload) => (LAST, payload),
        Reply::End => (END, Bytes::new()),
        Reply::Fault(fault) => (FAULT, codec::encode(&fault)),
        Reply::Lost => (LOST, Bytes::new()),
        Reply::Undelivered => (UNDELIVERED, Bytes::new()),
    }
}

/// `None` for a frame that is no reply.
pub(super) fn reply_of(kind: u8, body: Bytes) -> Option<Reply> {
    Some(match kind {
        PART => Reply::Part(body),
        LAST => Reply::Last(body),
        END => Reply::End,
        FAULT => codec::decode(&body).map_or(Reply::Lost, |fault: Fault| {
            Reply::Fault(Fault::new(fault.code(), fault.message()))
        }),
        LOST => Reply::Lost,
        UNDELIVERED => Reply::Undelivered,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_keep_their_bytes() {
        let headers = Headers::new().with("h", "v").unwrap();
        let offer = Offer {
            procedure: "p".parse().unwrap(),
            headers,
            size: 3,
            millis: 200,
            streamed: true,
        };
        assert_eq!(codec::encode(&offer), [1, b'p', 4, 1, b'h', 1, b'v', 3, 200, 1][..]);
        assert_eq!(
            frame_of(Reply::Fault(Fault::new("c", "m"))),
            (23, Bytes::from(vec![1, b'c', 1, b'm']))
        );
    }
}

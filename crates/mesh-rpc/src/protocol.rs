//! The frames of a call's channel.

use bytes::Bytes;
use mesh_event::call::Reply;
use mesh_wire::{Headers, Topic, codec};
use serde::{Deserialize, Serialize};

use mesh_auth::{Action, Resource};
use mesh_event::Fault;

/// The kind of an advert which says that the node serves the procedures that match its pattern.
pub(crate) const PROCEDURE: u16 = 3;
/// The kind of an advert which says that gateways may offer the node's queue of that name to other realms.
pub(crate) const OFFERED_QUEUE: u16 = 16;

/// Opens the channel: an [`Offer`].
pub(crate) const OFFER: u8 = 16;
/// The node has a provider with room. Otherwise it answers [`Reply::Undelivered`].
pub(crate) const ACCEPT: u8 = 17;
/// The request's payload, on which the call runs.
pub(crate) const PAYLOAD: u8 = 18;
/// The caller has taken parts that cost this much.
pub(crate) const CREDIT: u8 = 19;
const PART: u8 = 20;
const LAST: u8 = 21;
const END: u8 = 22;
const FAULT: u8 = 23;
const LOST: u8 = 24;
const UNDELIVERED: u8 = 25;
/// The payload is over this limit of the node's.
pub(crate) const TOO_LARGE: u8 = 26;

/// The cost of the parts that may be on their way to a caller.
pub(crate) const WINDOW: u32 = 256 << 10;

/// At most half the window, so that any part can be sent while credit is held back.
pub(crate) fn cost(part: &Bytes) -> u32 {
    (part.len() + 64).min(WINDOW as usize / 2) as u32
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) procedure: Topic,
    pub(crate) headers: Headers,
    pub(crate) size: u32,
    /// The time left, since clocks differ.
    pub(crate) millis: u32,
    pub(crate) streamed: bool,
}

/// The header of a call to a queue that says what its caller was checked for.
pub(crate) const ACTION: &str = "mesh-action";

impl Offer {
    pub(crate) fn resource(&self) -> Resource {
        match mesh_realm::access::resource_of(Action::Call, self.procedure.as_str()) {
            Resource::Rpc if self.streamed => Resource::Stream,
            other => other,
        }
    }

    /// What its caller must be allowed.
    pub(crate) fn action(&self) -> Option<Action> {
        if self.resource() != Resource::Queue {
            return Some(Action::Call);
        }
        let named = self.headers.get(ACTION)?;
        [Action::Publish, Action::Subscribe, Action::Register]
            .into_iter()
            .find(|action| action.to_string() == named)
    }
}

pub(crate) fn frame_of(reply: Reply) -> (u8, Bytes) {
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
pub(crate) fn reply_of(kind: u8, body: Bytes) -> Option<Reply> {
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

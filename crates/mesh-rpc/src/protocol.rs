//! The adverts of calls, and the frames of a call's channel.

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_event::Fault;
use mesh_event::call::Reply;
use mesh_realm::Error;
use mesh_wire::{Headers, Topic, codec};
use serde::{Deserialize, Serialize};

/// The kind of an advert which says that the node serves the procedures that match its pattern.
pub(crate) const PROCEDURE: u16 = 3;
/// The kind of an advert which says that gateways may offer the node's queue of that name to other realms.
pub(crate) const OFFERED_QUEUE: u16 = 16;

/// Opens the channel. The body is an [`Offer`].
pub(crate) const OFFER: u8 = 16;
/// The node has a provider and the memory for the call. Otherwise it answers [`Reply::Undelivered`].
pub(crate) const ACCEPT: u8 = 17;
/// The request's payload. The call cannot run before this has arrived.
pub(crate) const PAYLOAD: u8 = 18;
/// The caller returns this much [credit](crate::window).
pub(crate) const CREDIT: u8 = 19;
// Each of these frames carries the `Reply` of the same name.
const PART: u8 = 20;
const LAST: u8 = 21;
const END: u8 = 22;
const FAULT: u8 = 23;
const LOST: u8 = 24;
const UNDELIVERED: u8 = 25;
/// The payload is too large for the provider's node. The body is that node's limit.
pub(crate) const TOO_LARGE: u8 = 26;

/// The most bytes in a frame without a payload, such as a fault. It holds however low the limit on payloads is.
pub(crate) const MAX_CONTROL_FRAME: usize = 8 << 10;

/// A call without its payload.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) procedure: Topic,
    pub(crate) headers: Headers,
    /// The length of the payload.
    pub(crate) size: u32,
    /// The time until the deadline. It is relative, since the nodes' clocks differ.
    pub(crate) millis: u32,
    pub(crate) streamed: bool,
}

/// In a call to a queue, this header names the action that the caller must be allowed.
pub(crate) const ACTION_HEADER: &str = "mesh-action";

impl Offer {
    /// The kind of resource whose access rules apply to the call.
    pub(crate) fn resource(&self) -> Resource {
        match mesh_realm::access::resource_of(Action::Call, self.procedure.as_str()) {
            Resource::Rpc if self.streamed => Resource::Stream,
            other => other,
        }
    }

    /// The action that the caller must be allowed. `None` if a call to a queue names no valid one.
    pub(crate) fn action(&self) -> Option<Action> {
        if self.resource() != Resource::Queue {
            return Some(Action::Call);
        }
        let named = self.headers.get(ACTION_HEADER)?;
        [Action::Publish, Action::Subscribe, Action::Register]
            .into_iter()
            .find(|action| action.to_string() == named)
    }
}

/// Replaces a reply of over `limit` bytes with a fault that says so.
pub(crate) fn enforce_size(reply: Reply, limit: usize) -> Reply {
    match reply {
        Reply::Part(payload) | Reply::Last(payload) if payload.len() > limit => {
            Reply::Fault(Fault::new("reply_too_large", Error::too_large(payload.len(), limit)))
        }
        other => other,
    }
}

/// The type and body of the frame that carries `reply`.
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

/// The reply in a frame, or `None` if the frame is of another type.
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

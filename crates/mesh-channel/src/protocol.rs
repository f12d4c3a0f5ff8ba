//! The frames of a subscription's stream. A reader skips the types that it does not know.

use bytes::Bytes;
use mesh_auth::ChannelName;
use mesh_wire::codec;
use serde::{Deserialize, Serialize};

use crate::error::ChannelRefusal;

/// Opens the stream. The body is a [`Subscribe`].
pub(crate) const SUBSCRIBE: u8 = 40;
/// The subscriber is on the roster. The body is the publisher's token, or empty.
pub(crate) const ACCEPTED: u8 = 41;
/// The subscriber is not, or no longer, on the roster. The body is a code, and a reason in words.
pub(crate) const REFUSED: u8 = 42;
/// A payload.
pub(crate) const MESSAGE: u8 = 43;
/// A payload that is to be acknowledged.
pub(crate) const RELIABLE: u8 = 44;
/// Acknowledges the oldest [`RELIABLE`] that is not acknowledged yet.
pub(crate) const ACK: u8 = 45;
/// The subscriber returns this much [credit](crate::window).
pub(crate) const CREDIT: u8 = 46;
/// Messages were left out before the next one.
pub(crate) const GAP: u8 = 47;
/// The subscriber asks to be taken off the roster.
pub(crate) const UNSUBSCRIBE: u8 = 48;
/// The subscriber is off the roster, as it asked or because the channel has closed.
pub(crate) const ENDED: u8 = 49;

/// The largest frame that is not a payload.
pub(crate) const MAX_CONTROL_FRAME: usize = 9 << 10;

/// A node's request to be put on a channel's roster.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Subscribe {
    pub(crate) name: ChannelName,
    /// The subscriber's token, or empty.
    pub(crate) token: String,
    /// The largest payload that the subscriber's node takes.
    pub(crate) max_size: u64,
}

impl ChannelRefusal {
    pub(crate) fn encode(&self) -> Bytes {
        codec::encode(&match self {
            Self::UnknownChannel => (0u8, ""),
            Self::NotAuthorized(reason) => (1, &**reason),
            Self::TooManyChannels => (2, ""),
        })
    }

    /// The reason comes from another node, so only its first 512 printable ASCII characters are kept.
    pub(crate) fn decode(body: &[u8]) -> Self {
        match codec::decode::<(u8, String)>(body).unwrap_or((1, String::new())) {
            (0, _) => Self::UnknownChannel,
            (2, _) => Self::TooManyChannels,
            (_, reason) => Self::NotAuthorized(
                reason.chars().filter(|c| matches!(c, ' '..='~')).take(512).collect(),
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_keep_their_bytes_and_a_reason_stays_text() {
        let subscribe = Subscribe { name: "c".parse().unwrap(), token: "t".into(), max_size: 9 };
        assert_eq!(codec::encode(&subscribe), [1, b'c', 1, b't', 9][..]);
        let refusal = |reason: &str| ChannelRefusal::NotAuthorized(reason.into());
        assert_eq!(refusal("r").encode(), [1, 1, b'r'][..]);
        assert_eq!(ChannelRefusal::decode(&refusal("a\x1b\nb").encode()), refusal("ab"));
    }
}

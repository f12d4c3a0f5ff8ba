//! The frames of a subscription's stream. A reader skips the types that it does not know.

use bytes::Bytes;
use mesh_auth::ChannelName;
use mesh_wire::codec;
use serde::{Deserialize, Serialize};

use crate::ChannelRefusal;

/// Opens the stream: a [`Subscribe`].
pub(crate) const SUBSCRIBE: u8 = 40;
/// The subscriber is on the roster. The body is the publisher's token, or empty.
pub(crate) const ACCEPTED: u8 = 41;
/// The subscriber is not, or no longer, on the roster: a code, and a reason in words.
pub(crate) const REFUSED: u8 = 42;
/// A payload.
pub(crate) const MESSAGE: u8 = 43;
/// A payload that is to be acknowledged.
pub(crate) const RELIABLE: u8 = 44;
/// Acknowledges the oldest [`RELIABLE`] that has not been.
pub(crate) const ACK: u8 = 45;
/// The subscriber's reader has taken messages that cost this much.
pub(crate) const CREDIT: u8 = 46;
/// Messages were left out before the next one.
pub(crate) const GAP: u8 = 47;
pub(crate) const UNSUBSCRIBE: u8 = 48;
/// The subscriber is off the roster, as it asked or because the channel has closed.
pub(crate) const ENDED: u8 = 49;

/// The largest frame that is not a payload.
pub(crate) const MAX_NOTE: usize = 9 << 10;
/// The cost of the messages that may be between a publisher and one reader.
pub(crate) const WINDOW: u32 = 1 << 20;
/// The most messages that fit in the window.
pub(crate) const MAX_MESSAGES: usize = WINDOW as usize / 64;

/// At most half the window, so that any message can be sent while credit is held back.
pub(crate) fn cost(payload: &Bytes) -> u32 {
    (payload.len() + 64).min(WINDOW as usize / 2) as u32
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Subscribe {
    pub(crate) name: ChannelName,
    pub(crate) token: String,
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

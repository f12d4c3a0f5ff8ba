//! What can go wrong with a channel.

use mesh_auth::{ChannelConfigError, ChannelName, ChannelNameError, Denied, TokenError};

use crate::PublishReport;
use mesh_realm::Error;

/// Why a publishing node refused a subscription, or ended it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelRefusal {
    /// It has no such channel open.
    #[error("it has no such channel open; check the name and the node")]
    UnknownChannel,
    /// This node may not subscribe, for the reason that the publishing node gives.
    #[error("not authorised: {0}")]
    NotAuthorized(String),
    /// This node has as many subscriptions there as it may.
    #[error(
        "too many channels for this peer; unsubscribe from one, or raise `max_channels_per_peer` in its program"
    )]
    TooManyChannels,
}

/// Why an operation on a channel failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelError {
    /// The name is invalid.
    #[error(transparent)]
    Name(#[from] ChannelNameError),
    /// The settings are invalid.
    #[error(transparent)]
    Config(#[from] ChannelConfigError),
    /// The token is invalid.
    #[error(transparent)]
    Token(#[from] TokenError),
    /// This node or its client may not do that.
    #[error(transparent)]
    Denied(#[from] Denied),
    /// By this node's rules, the node at the other end may not be there.
    #[error("the other node is not authorised: {0}")]
    PeerDenied(String),
    /// The publishing node refused the subscription, or ended it.
    #[error("the publishing node refused: {0}")]
    Refused(ChannelRefusal),
    /// The publishing node did not answer.
    #[error("the publishing node did not answer in time; try again")]
    Timeout,
    /// The publishing node is not a live member.
    #[error("the publishing node is not a live member of the realm; subscribe once it is")]
    NodeGone,
    /// The channel has a publisher on this node.
    #[error("channel {0} is already open on this node; clone its publisher")]
    AlreadyOpen(ChannelName),
    /// The channel is at this rate limit, so nothing was sent.
    #[error("the channel is at its limit of {0} messages a second; slow down")]
    RateLimited(u32),
    /// More subscribers missed the message than [`OnFailure`](super::OnFailure) allows.
    #[error("{} of {} subscribers may not have the message; the report says why", .0.failures().count(), .0.peers().len())]
    Undelivered(PublishReport),
    /// As on a topic: a quota, a limit, or a node that has shut down.
    #[error(transparent)]
    Node(Error),
}

impl From<Error> for ChannelError {
    fn from(error: Error) -> Self {
        if let Error::Denied(denied) = error { Self::Denied(denied) } else { Self::Node(error) }
    }
}

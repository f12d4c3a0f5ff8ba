//! What can go wrong with a channel.

use mesh_auth::{ChannelConfigError, ChannelName, ChannelNameError, Denied, TokenError};
use mesh_realm::Error;

use crate::report::PublishReport;

/// Why a publishing node refused a subscription, or ended it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelRefusal {
    /// The publishing node has no such channel open.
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
    /// This node or its client is not allowed to publish or subscribe.
    #[error(transparent)]
    Denied(#[from] Denied),
    /// This node's rules do not allow the other node to be at its end of the channel.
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
    /// The channel already has a publisher on this node.
    #[error("channel {0} is already open on this node; clone its publisher")]
    AlreadyOpen(ChannelName),
    /// The channel is at this rate limit, so nothing was sent.
    #[error("the channel is at its limit of {0} messages a second; slow down")]
    RateLimited(u32),
    /// More subscribers missed the message than [`OnFailure`](crate::OnFailure) allows.
    #[error("{} of {} subscribers may not have the message; the report says why", .0.failures().count(), .0.peers().len())]
    Undelivered(PublishReport),
    /// An error that is not specific to channels, such as a quota, a limit, or a node that has shut down.
    #[error(transparent)]
    Node(Error),
}

/// Gives the subscriber the details only if the fault is its own.
impl From<ChannelError> for ChannelRefusal {
    fn from(error: ChannelError) -> Self {
        Self::NotAuthorized(match error {
            ChannelError::PeerDenied(reason) => reason,
            _ => "the publisher may no longer publish on the channel".into(),
        })
    }
}

impl From<Error> for ChannelError {
    fn from(error: Error) -> Self {
        if let Error::Denied(denied) = error { Self::Denied(denied) } else { Self::Node(error) }
    }
}

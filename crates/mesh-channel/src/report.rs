//! The outcome of one publish, for each subscriber.

use mesh_wire::NodeId;

/// When a publish that some subscribers missed is an error.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Only if there are subscribers and all of them failed.
    #[default]
    BestEffort,
    /// At the first failure, which abandons the rest.
    FailFast,
    /// Never: the report says who failed.
    Collect,
}

/// Why one subscriber may not have a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    /// The subscriber's reader is too far behind. The message was not sent.
    #[error("the subscriber is too far behind, so the message was not sent")]
    Lagging,
    /// The message is over the limit of the subscriber's node, and was not sent.
    #[error("the message is over the subscriber's max_message_size")]
    TooLarge,
    /// The subscriber may no longer subscribe. The message was not sent.
    #[error("the subscriber is no longer authorised")]
    NotAuthorized,
    /// The subscriber did not acknowledge in time. The message may still arrive.
    #[error("the subscriber did not acknowledge in time")]
    Timeout,
    /// The subscription ended. The message may have arrived.
    #[error("the subscription has ended")]
    Gone,
    /// Another subscriber failed first, under [`OnFailure::FailFast`]. The message may have arrived.
    #[error("abandoned, since another subscriber failed")]
    Abandoned,
}

/// The outcome of one publish for each subscriber.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublishReport(pub(crate) Vec<(NodeId, Result<(), PeerError>)>);

impl PublishReport {
    /// Each subscriber's node, in the order of the roster, and its outcome. Success is an
    /// acknowledgement from that node if the publisher is reliable, and otherwise being queued.
    pub fn peers(&self) -> &[(NodeId, Result<(), PeerError>)] {
        &self.0
    }

    /// The number of subscribers for which the publish succeeded.
    pub fn delivered(&self) -> usize {
        self.0.len() - self.failures().count()
    }

    /// The subscribers for which the publish failed, each with the reason.
    pub fn failures(&self) -> impl Iterator<Item = (NodeId, PeerError)> {
        self.0.iter().filter_map(|&(node, outcome)| Some((node, outcome.err()?)))
    }
}

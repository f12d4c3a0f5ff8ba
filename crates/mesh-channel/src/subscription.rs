//! The subscribing end of a channel, as its user sees it.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use futures_core::future::BoxFuture;
use futures_util::StreamExt;
use mesh_auth::{Action, ChannelConfig, ChannelName, ChannelNameError};
use mesh_wire::NodeId;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::channels::Channels;
use crate::gate::{Pass, Role};
use crate::protocol::{MAX_MESSAGES, cost};
use crate::subscriber::{Item, Subscriber};
use crate::{ChannelError, Tie};
use mesh_realm::{Error, Handle};

/// One message of a channel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelMessage {
    /// What was published.
    pub payload: Bytes,
    /// Whether messages before it were left out, or may have been lost with a link.
    pub after_gap: bool,
}

/// A request for a [`ChannelSubscription`]. Await it.
#[derive(Debug)]
#[must_use = "nothing is subscribed until this is awaited"]
pub struct SubscribeChannel {
    channels: Arc<Channels>,
    realm: Handle,
    node: NodeId,
    name: Result<ChannelName, ChannelNameError>,
    token: Option<String>,
    timeout: Duration,
}

impl SubscribeChannel {
    pub(crate) fn new(channels: Arc<Channels>, realm: Handle, node: NodeId, name: &str) -> Self {
        Self {
            channels,
            realm,
            node,
            name: name.parse(),
            token: None,
            timeout: Duration::from_secs(5),
        }
    }

    /// This node's token from `mesh token channel --subscribe`.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// How long the publishing node has to answer: now, after a broken link, and when
    /// unsubscribing. Default 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    async fn start(self) -> Result<ChannelSubscription, ChannelError> {
        let Self { channels, realm, node, name, token, timeout } = self;
        let name = name?;
        if node == channels.id {
            return Err(Error::Invalid("a channel is subscribed to from another node").into());
        }
        let role = Arc::new(Role::new(
            &channels,
            realm.actor(),
            Action::Subscribe,
            ChannelConfig::new(name.clone()),
            token,
        )?);
        Pass::new(&channels, &role, None).check()?;
        let tie = Tie::new(&channels, node, false)
            .filter(|_| channels.context.is_live(&node))
            .ok_or(ChannelError::NodeGone)?;
        let ((queue, items), leave) = (mpsc::channel(MAX_MESSAGES + 1), CancellationToken::new());
        let subscriber = Subscriber { tie, role, timeout, queue, leave: leave.clone() };
        let line =
            channels.context.until_closed(subscriber.connect()).await.ok_or(Error::Closed)??;
        channels.context.spawn(subscriber.run(line));
        Ok(ChannelSubscription { realm, name, items, leave: leave.drop_guard() })
    }
}

impl IntoFuture for SubscribeChannel {
    type Output = Result<ChannelSubscription, ChannelError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;
    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.start())
    }
}

/// The messages of one channel at one node, in order. Dropping it unsubscribes.
///
/// It ends when the channel closes or this node shuts down. For any other cause its last item is
/// an error.
pub struct ChannelSubscription {
    realm: Handle,
    name: ChannelName,
    items: mpsc::Receiver<Item>,
    leave: DropGuard,
}

impl ChannelSubscription {
    /// The channel.
    pub fn name(&self) -> &ChannelName {
        &self.name
    }

    /// The next message. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<ChannelMessage, ChannelError>> {
        self.next().await
    }

    /// Unsubscribes, and waits until the publishing node has taken it off the roster.
    pub async fn unsubscribe(self) -> Result<(), ChannelError> {
        let Self { realm: _realm, mut items, leave, .. } = self;
        drop(leave);
        while let Some(item) = items.recv().await {
            item?;
        }
        Ok(())
    }
}

impl Stream for ChannelSubscription {
    type Item = Result<ChannelMessage, ChannelError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Poll::Ready(ready!(self.items.poll_recv(cx)).map(|item| {
            let (message, credit) = item?;
            credit.add(cost(&message.payload));
            Ok(message)
        }))
    }
}

impl fmt::Debug for ChannelSubscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChannelSubscription").field(&self.name).finish()
    }
}

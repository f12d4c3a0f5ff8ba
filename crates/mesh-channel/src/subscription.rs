//! The subscribing end of a channel, as its user sees it.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use mesh_auth::{Action, ChannelConfig, ChannelName, ChannelNameError};
use mesh_realm::{Error, Handle};
use mesh_wire::NodeId;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::authorizer::{Authorizer, ChannelGrant, Participant};
use crate::error::ChannelError;
use crate::inbound::{ChannelMessage, Inbound, Received};
use crate::slots::{SlotDirection, SlotTable};
use crate::window::{MAX_MESSAGES, cost};

/// A request for a [`ChannelSubscription`]. Await it.
#[must_use = "nothing is subscribed until this is awaited"]
pub struct SubscribeChannel {
    authorizer: Arc<Authorizer>,
    slots: Arc<SlotTable>,
    handle: Handle,
    node: NodeId,
    name: Result<ChannelName, ChannelNameError>,
    token: Option<String>,
    timeout: Duration,
}

impl SubscribeChannel {
    pub(crate) fn new(
        authorizer: Arc<Authorizer>,
        slots: Arc<SlotTable>,
        handle: Handle,
        node: NodeId,
        name: &str,
    ) -> Self {
        Self {
            authorizer,
            slots,
            handle,
            node,
            name: name.parse(),
            token: None,
            timeout: Duration::from_secs(5),
        }
    }

    /// Sets this node's token from `mesh token channel --subscribe`.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Sets how long the publishing node has to answer: now, after a broken link, and when
    /// unsubscribing. Default 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    async fn start(self) -> Result<ChannelSubscription, ChannelError> {
        let Self { authorizer, slots, handle, node, name, token, timeout } = self;
        let (name, context) = (name?, handle.context());
        if node == context.id() {
            return Err(Error::Invalid("a channel is subscribed to from another node").into());
        }
        let config = ChannelConfig::new(name.clone());
        let participant =
            Arc::new(Participant::new(context, handle.actor(), Action::Subscribe, config, token)?);
        ChannelGrant::new(&authorizer, &participant, None).check()?;
        let slot = slots
            .acquire(node, SlotDirection::Inbound)
            .filter(|_| context.is_live(&node))
            .ok_or(ChannelError::NodeGone)?;
        let ((queue, items), leave) = (mpsc::channel(MAX_MESSAGES + 1), CancellationToken::new());
        let inbound = Inbound {
            context: context.clone(),
            authorizer,
            slot,
            participant,
            timeout,
            queue,
            leave: leave.clone(),
        };
        let stream = context.until_closed(inbound.connect()).await.ok_or(Error::Closed)??;
        context.spawn(inbound.run(stream));
        Ok(ChannelSubscription { handle, name, items, leave: leave.drop_guard() })
    }
}

impl fmt::Debug for SubscribeChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("SubscribeChannel");
        fields.field("node", &self.node).field("name", &self.name).finish_non_exhaustive()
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
///
/// ```no_run
/// # use mesh_channel::{ChannelError, Channels};
/// # async fn example(channels: &Channels, node: &mesh_realm::Handle, publisher: mesh_wire::NodeId) -> Result<(), ChannelError> {
/// let mut prices = channels.subscribe(node, publisher, "prices").await?;
/// while let Some(message) = prices.recv().await {
///     println!("{:?}", message?.payload);
/// }
/// # Ok(()) }
/// ```
pub struct ChannelSubscription {
    /// Keeps the node in its realm.
    handle: Handle,
    name: ChannelName,
    items: mpsc::Receiver<Received>,
    leave: DropGuard,
}

impl ChannelSubscription {
    /// The channel's name.
    pub fn name(&self) -> &ChannelName {
        &self.name
    }

    /// The next message. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<ChannelMessage, ChannelError>> {
        self.next().await
    }

    /// Unsubscribes, and waits until the publishing node has taken it off the roster.
    pub async fn unsubscribe(self) -> Result<(), ChannelError> {
        let Self { handle: _handle, mut items, leave, .. } = self;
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

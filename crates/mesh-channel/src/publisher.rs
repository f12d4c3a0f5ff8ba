//! The publishing end of a channel.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use mesh_auth::{Action, ChannelConfig, ChannelName};
use mesh_realm::{Error, Handle};
use mesh_rt::Throttle;
use mesh_wire::NodeId;
use parking_lot::Mutex;

use crate::authorizer::{Authorizer, ChannelGrant, Participant};
use crate::error::ChannelError;
use crate::outbound::OutgoingMessage;
use crate::report::{OnFailure, PeerError, PublishReport};
use crate::roster::{ChannelState, ChannelTable};

/// The settings of a [`ChannelPublisher`].
#[must_use = "the channel is not open until `open` is called"]
pub struct OpenChannel {
    authorizer: Arc<Authorizer>,
    channels: Arc<ChannelTable>,
    handle: Handle,
    config: ChannelConfig,
    token: Option<String>,
    options: PublishOptions,
}

#[derive(Debug, Clone, Copy)]
struct PublishOptions {
    reliable: Option<bool>,
    on_failure: OnFailure,
    max_inflight: usize,
    timeout: Duration,
}

impl OpenChannel {
    pub(crate) fn new(
        authorizer: Arc<Authorizer>,
        channels: Arc<ChannelTable>,
        handle: Handle,
        config: ChannelConfig,
    ) -> Self {
        let options = PublishOptions {
            reliable: None,
            on_failure: OnFailure::default(),
            max_inflight: 32,
            timeout: Duration::from_secs(5),
        };
        Self { authorizer, channels, handle, config, token: None, options }
    }

    /// Sets this node's token from `mesh token channel --publish`.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Sets whether a publish waits for each subscriber's node to acknowledge. Default: as the channel's
    /// entry in the rules says, or else its settings here.
    pub fn reliable(mut self, reliable: bool) -> Self {
        self.options.reliable = Some(reliable);
        self
    }

    /// Sets when a publish that some subscribers missed is an error.
    pub fn on_failure(mut self, on_failure: OnFailure) -> Self {
        self.options.on_failure = on_failure;
        self
    }

    /// Sets the most subscribers that one publish waits for at once. Default 32.
    pub fn max_inflight(mut self, count: NonZeroUsize) -> Self {
        self.options.max_inflight = count.get();
        self
    }

    /// Sets how long a publish waits for one subscriber to have room and to acknowledge. Default 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// Opens the channel, if this node may publish on it.
    pub fn open(self) -> Result<ChannelPublisher, ChannelError> {
        let Self { authorizer, channels, handle, config, token, options } = self;
        let publisher = Arc::new(Participant::new(
            handle.context(),
            handle.actor(),
            Action::Publish,
            config,
            token,
        )?);
        let grant = ChannelGrant::new(&authorizer, &publisher, None);
        grant.check()?;
        let (state, throttle) = (channels.open(publisher)?, Mutex::default());
        Ok(ChannelPublisher(Arc::new(PublisherState {
            authorizer,
            channels,
            handle,
            state,
            grant,
            options,
            throttle,
        })))
    }
}

impl fmt::Debug for OpenChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("OpenChannel");
        fields.field("config", &self.config).field("options", &self.options).finish_non_exhaustive()
    }
}

/// Sends to each subscriber of a channel, one unicast each. There is no history.
///
/// Clones share the channel. It closes when the last clone is dropped, and subscribers still get what was
/// published before.
#[derive(Clone)]
pub struct ChannelPublisher(Arc<PublisherState>);

/// What the clones of a publisher share. Dropping it closes the channel.
struct PublisherState {
    authorizer: Arc<Authorizer>,
    channels: Arc<ChannelTable>,
    /// Keeps the node in its realm.
    handle: Handle,
    state: Arc<ChannelState>,
    grant: ChannelGrant,
    options: PublishOptions,
    throttle: Mutex<Throttle>,
}

impl Drop for PublisherState {
    fn drop(&mut self) {
        self.channels.close(&self.state);
    }
}

impl ChannelPublisher {
    /// The channel's name.
    pub fn name(&self) -> &ChannelName {
        &self.0.state.publisher.config.name
    }

    /// The node of each subscription, oldest first.
    pub fn roster(&self) -> Vec<NodeId> {
        self.0.state.roster.lock().values().map(|outbound| outbound.node).collect()
    }

    /// Sends `payload` to the subscribers that are on the roster now. If the future is dropped early, some of
    /// them may not get it.
    pub async fn publish(&self, payload: impl Into<Bytes>) -> Result<PublishReport, ChannelError> {
        let (message, options) = (self.admit(payload.into())?, self.0.options);
        let roster: Vec<_> = self.0.state.roster.lock().values().cloned().collect();
        let mut report = PublishReport(
            roster.iter().map(|outbound| (outbound.node, Err(PeerError::Abandoned))).collect(),
        );
        let sends: Vec<_> = roster
            .iter()
            .enumerate()
            .map(|(at, outbound)| outbound.send(&message).map(move |outcome| (at, outcome)))
            .collect();
        let mut outcomes = stream::iter(sends).buffer_unordered(options.max_inflight);
        while let Some((at, outcome)) = outcomes.next().await {
            report.0[at].1 = outcome;
            if outcome.is_err() && options.on_failure == OnFailure::FailFast {
                return Err(ChannelError::Undelivered(report));
            }
        }
        let all_failed = !roster.is_empty() && report.delivered() == 0;
        if all_failed && options.on_failure == OnFailure::BestEffort {
            Err(ChannelError::Undelivered(report))
        } else {
            Ok(report)
        }
    }

    /// Applies the checks that do not depend on a subscriber: size, permission, rate limit and quota.
    fn admit(&self, payload: Bytes) -> Result<OutgoingMessage, ChannelError> {
        let PublisherState { authorizer, handle, state, grant, options, throttle, .. } = &*self.0;
        let context = handle.context();
        let own = &state.publisher.config;
        if context.is_closed() {
            return Err(Error::Closed.into());
        }
        if payload.len() > context.max_message_size() {
            return Err(Error::too_large(payload.len(), context.max_message_size()).into());
        }
        authorizer.refresh();
        grant.check()?;
        let rules = context.access().rules();
        let listed = rules.channels().get(&own.name).unwrap_or(own);
        if let Some(limit) = listed.max_rate_pps.into_iter().chain(own.max_rate_pps).min()
            && !throttle.lock().take(1, limit.get().into(), Instant::now())
        {
            return Err(ChannelError::RateLimited(limit.get()));
        }
        state.publisher.actor.charge(Some(own.name.topic()), payload.len())?;
        Ok(OutgoingMessage {
            payload,
            reliable: options.reliable.unwrap_or(listed.reliable),
            priority: listed.priority,
            timeout: options.timeout,
        })
    }
}

impl fmt::Debug for ChannelPublisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChannelPublisher").field(self.name()).finish()
    }
}

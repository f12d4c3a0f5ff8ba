//! The publishing end of a channel.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use mesh_auth::{Action, ChannelConfig, ChannelName};
use mesh_rt::Throttle;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::channels::Channels;
use crate::gate::{Pass, Role};
use crate::seat::{Seat, Sending};
use crate::{ChannelError, OnFailure, PeerError, PublishReport};
use mesh_realm::{Error, Handle};

const MAX_OPEN: usize = 65_536;

/// An open channel, as its subscribers' tasks see it.
pub(crate) struct Source {
    pub(crate) role: Arc<Role>,
    pub(crate) roster: Mutex<BTreeMap<u64, Arc<Seat>>>,
    pub(crate) closed: CancellationToken,
}

/// The settings of a [`ChannelPublisher`].
#[derive(Debug)]
#[must_use = "the channel is not open until `open` is called"]
pub struct OpenChannel {
    channels: Arc<Channels>,
    realm: Handle,
    config: ChannelConfig,
    token: Option<String>,
    manner: Manner,
}

#[derive(Debug, Clone, Copy)]
struct Manner {
    reliable: Option<bool>,
    on_failure: OnFailure,
    max_inflight: usize,
    timeout: Duration,
}

impl OpenChannel {
    pub(crate) fn new(channels: Arc<Channels>, realm: Handle, config: ChannelConfig) -> Self {
        let manner = Manner {
            reliable: None,
            on_failure: OnFailure::default(),
            max_inflight: 32,
            timeout: Duration::from_secs(5),
        };
        Self { channels, realm, config, token: None, manner }
    }

    /// This node's token from `mesh token channel --publish`.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Whether a publish waits for each subscriber's node to acknowledge. Default: as the channel's
    /// entry in the rules says, or else its settings here.
    pub fn reliable(mut self, reliable: bool) -> Self {
        self.manner.reliable = Some(reliable);
        self
    }

    /// When a publish that some missed is an error.
    pub fn on_failure(mut self, on_failure: OnFailure) -> Self {
        self.manner.on_failure = on_failure;
        self
    }

    /// The most subscribers that one publish waits for at once. Default 32.
    pub fn max_inflight(mut self, count: NonZeroUsize) -> Self {
        self.manner.max_inflight = count.get();
        self
    }

    /// How long a publish waits for one subscriber to have room and to acknowledge. Default 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.manner.timeout = timeout;
        self
    }

    /// Opens the channel, if this node may publish on it.
    pub fn open(self) -> Result<ChannelPublisher, ChannelError> {
        let Self { channels, realm, config, token, manner } = self;
        let channels = &channels;
        let role = Arc::new(Role::new(channels, realm.actor(), Action::Publish, config, token)?);
        let pass = Pass::new(channels, &role, None);
        pass.check()?;
        let (name, mut sources) = (role.config.name.clone(), channels.sources.lock());
        if sources.contains_key(&name) {
            return Err(ChannelError::AlreadyOpen(name));
        }
        if sources.len() == MAX_OPEN {
            return Err(Error::too_many("open channels", MAX_OPEN).into());
        }
        let source =
            Arc::new(Source { role, roster: Mutex::default(), closed: CancellationToken::new() });
        sources.insert(name, source.clone());
        drop(sources);
        Ok(ChannelPublisher(Arc::new(Open {
            channels: channels.clone(),
            _handle: realm,
            source,
            pass,
            manner,
            bucket: Mutex::default(),
        })))
    }
}

/// Sends to each subscriber of a channel, one unicast each. There is no history.
///
/// Clones share the channel, which closes with the last of them, after what was published.
#[derive(Clone)]
pub struct ChannelPublisher(Arc<Open>);

struct Open {
    channels: Arc<Channels>,
    /// Keeps the node in its realm.
    _handle: Handle,
    source: Arc<Source>,
    pass: Pass,
    manner: Manner,
    bucket: Mutex<Throttle>,
}

impl Drop for Open {
    fn drop(&mut self) {
        let _source = self.channels.sources.lock().remove(&self.source.role.config.name);
        self.source.closed.cancel();
    }
}

impl ChannelPublisher {
    /// The channel.
    pub fn name(&self) -> &ChannelName {
        &self.0.source.role.config.name
    }

    /// The node of each subscription, oldest first.
    pub fn roster(&self) -> Vec<NodeId> {
        self.0.source.roster.lock().values().map(|seat| seat.node).collect()
    }

    /// Sends `payload` to those on the roster now. If it is cancelled, only some may get it.
    pub async fn publish(&self, payload: impl Into<Bytes>) -> Result<PublishReport, ChannelError> {
        let (sending, manner) = (self.admit(payload.into())?, self.0.manner);
        let seats: Vec<_> = self.0.source.roster.lock().values().cloned().collect();
        let mut report = PublishReport(
            seats.iter().map(|seat| (seat.node, Err(PeerError::Abandoned))).collect(),
        );
        let sends: Vec<_> = seats
            .iter()
            .enumerate()
            .map(|(at, seat)| seat.send(&sending).map(move |outcome| (at, outcome)))
            .collect();
        let mut outcomes = stream::iter(sends).buffer_unordered(manner.max_inflight);
        while let Some((at, outcome)) = outcomes.next().await {
            report.0[at].1 = outcome;
            if outcome.is_err() && manner.on_failure == OnFailure::FailFast {
                return Err(ChannelError::Undelivered(report));
            }
        }
        let all_failed = !seats.is_empty() && report.delivered() == 0;
        if all_failed && manner.on_failure == OnFailure::BestEffort {
            Err(ChannelError::Undelivered(report))
        } else {
            Ok(report)
        }
    }

    fn admit(&self, payload: Bytes) -> Result<Sending, ChannelError> {
        let Open { channels, source, pass, manner, bucket, .. } = &*self.0;
        let own = &source.role.config;
        if channels.context.is_closed() {
            return Err(Error::Closed.into());
        }
        if payload.len() > channels.context.max_message_size() {
            return Err(Error::too_large(payload.len(), channels.context.max_message_size()).into());
        }
        channels.gate.refresh();
        pass.check()?;
        let rules = channels.access.rules();
        let listed = rules.channels().get(&own.name).unwrap_or(own);
        if let Some(limit) = listed.max_rate_pps.into_iter().chain(own.max_rate_pps).min()
            && !bucket.lock().take(1, limit.get().into(), Instant::now())
        {
            return Err(ChannelError::RateLimited(limit.get()));
        }
        source.role.actor.charge(Some(own.name.topic()), payload.len())?;
        Ok(Sending {
            payload,
            reliable: manner.reliable.unwrap_or(listed.reliable),
            priority: listed.priority,
            timeout: manner.timeout,
        })
    }
}

impl fmt::Debug for ChannelPublisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChannelPublisher").field(self.name()).finish()
    }
}

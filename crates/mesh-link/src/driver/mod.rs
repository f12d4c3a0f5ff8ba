//! The tasks that run one link, from its first heartbeat to its close.

mod certificates;
mod control;
mod events;
mod heartbeat;
mod punch;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::select;
use quinn::RecvStream;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use self::control::ControlReader;
pub(crate) use self::events::Handover;
use self::heartbeat::Heartbeats;
use self::punch::HolePuncher;
use crate::dial::Dialer;
use crate::error::{LinkError, NO_FAULT, REFUSAL_GRACE};
use crate::frames::RELAY_STREAM;
use crate::handshake::{Candidate, ControlStream};
use crate::link::{Link, REPLACED};
use crate::local::LocalNode;
use crate::members::Members;
use crate::monitor::Monitor;
use crate::relay::Relay;
use crate::router::Router;
use crate::tasks::Tasks;
use crate::traffic::PeerTraffic;

/// How long the channels on a replaced link have to finish. Without this wait, the first calls
/// between two nodes that dialled each other at once would be lost.
const LINGER: Duration = Duration::from_secs(2);

/// Starts links, and hands each of their tasks what it needs.
pub(crate) struct LinkDriver {
    pub(crate) local: Arc<LocalNode>,
    pub(crate) members: Arc<Members>,
    pub(crate) router: Arc<Router>,
    pub(crate) relay: Arc<Relay>,
    pub(crate) dialer: Arc<Dialer>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) tasks: Tasks,
}

impl LinkDriver {
    /// Makes a link of `candidate`. Its events follow those of the last link that used `handover`.
    pub(crate) fn start(
        &self,
        candidate: Candidate,
        traffic: Arc<PeerTraffic>,
        handover: &mut Handover,
    ) -> Arc<Link> {
        let (Candidate { control, remote, relayed, .. }, config) = (candidate, &self.local.config);
        let connection = control.connection.clone();
        let link = Arc::new(Link::new(connection, remote, relayed, traffic, config));

        let (event_stream, accepted) = oneshot::channel();
        handover.continue_on(&link, accepted, self.local.clone(), &self.tasks);

        let punch_offers = watch::Sender::default();
        if relayed && config.hole_punching {
            let puncher = HolePuncher {
                link: link.clone(),
                config: config.clone(),
                router: self.router.clone(),
                dialer: self.dialer.clone(),
            };
            self.tasks.spawn(puncher.run(punch_offers.subscribe()));
        }

        let heartbeats = Heartbeats::new(
            link.clone(),
            self.members.clone(),
            self.router.clone(),
            self.monitor.clone(),
        );
        let reader = ControlReader {
            link: link.clone(),
            heartbeats,
            router: self.router.clone(),
            relay: self.relay.clone(),
            proof: watch::Sender::default(),
            punch_offers,
        };
        self.tasks.spawn_tracked(run(reader, self.local.clone(), control, event_stream));
        link
    }
}

/// Runs everything on a link but its events, until the link has drained or failed.
async fn run(
    reader: ControlReader,
    local: Arc<LocalNode>,
    control: ControlStream,
    event_stream: oneshot::Sender<RecvStream>,
) {
    let (link, config) = (&*reader.link, &*local.config);
    let ControlStream { mut send, mut receive, .. } = control;
    let mut writing = pin!(link.control.write_to(&mut send));
    let mut drain = link.drain.subscribe();
    let drained = async {
        let _ = drain.wait_for(|drain| drain.read && drain.written).await.map(drop);
        let replaced =
            matches!(link.reason(), LinkError::Lost(reason) if reason.ends_with(REPLACED));
        // A channel that has ended here may still have its last answer under way.
        if replaced && (link.traffic.has_channels() || link.had_channel.load(Relaxed)) {
            sleep(LINGER.min(config.drain_timeout / 2)).await;
        }
    };
    let gave_up = async {
        link.ending.cancelled().await;
        sleep(config.drain_timeout).await;
        LinkError::lost("the peer did not read its last events in time")
    };
    let error = tokio::select! {
        biased;
        () = drained => {
            return link.connection.close(NO_FAULT, b"goodbye");
        }
        () = link.refused.cancelled() => link.reason(),
        error = reader.read_control(&mut receive) => error,
        error = &mut writing => return link.close_after(&error),
        error = reader.heartbeats.run(config) => error,
        error = certificates::keep_current(link, &local, &reader.proof) => error,
        error = reader.accept_streams(local.handler.as_deref(), event_stream) => error,
        error = write_relayed_packets(link) => error,
        error = gave_up => error,
    };
    link.fail(error.clone());
    if link.refused.is_cancelled() {
        let _ = timeout(REFUSAL_GRACE, select(writing, pin!(link.connection.closed()))).await;
    }
    link.close_after(&error);
}

/// Writes relayed packets to a stream of their own, which ranks below the control stream and is
/// opened for the first packet.
async fn write_relayed_packets(link: &Link) -> LinkError {
    let first = link.relay_packets.take().await;
    let opened = async {
        let mut stream = link.open_stream(RELAY_STREAM).await?;
        stream.write_chunk(first).await.map_err(LinkError::from_write)?;
        Ok(stream)
    };
    match opened.await {
        Ok(mut stream) => link.relay_packets.write_to(&mut stream).await,
        Err(error) => error,
    }
}

//! Reads a link's control frames, and accepts the streams that the peer opens.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_wire::frame::FrameType;
use mesh_wire::{Envelope, WireError, codec};
use parking_lot::Mutex;
use quinn::RecvStream;
use tokio::sync::{oneshot, watch};

use super::events::Drained;
use super::heartbeat::Heartbeats;
use super::punch;
use crate::channel::UsageGuard;
use crate::error::{LinkError, Refusal, printable};
use crate::frames::{EVENT_STREAM, FrameReader, RELAY_STREAM};
use crate::handler::LinkHandler;
use crate::link::Link;
use crate::relay::Relay;
use crate::router::Router;

/// Passes each control frame of one link to the part that deals with it.
pub(super) struct ControlReader {
    pub(super) link: Arc<Link>,
    pub(super) heartbeats: Heartbeats,
    pub(super) router: Arc<Router>,
    pub(super) relay: Arc<Relay>,
    /// The body of the peer's latest [`FrameType::CERTIFICATE`].
    pub(super) proof: watch::Sender<Option<Bytes>>,
    /// The addresses in the peer's latest [`FrameType::PUNCH`].
    pub(super) punch_offers: watch::Sender<Vec<SocketAddr>>,
}

impl ControlReader {
    /// Reads the control stream until it fails. Its end is a failure too.
    pub(super) async fn read_control(&self, stream: &mut FrameReader) -> LinkError {
        let ended = Refusal::Malformed.because("the control stream ended");
        self.read_frames(stream).await.err().unwrap_or(ended)
    }

    async fn read_frames(&self, stream: &mut FrameReader) -> Result<(), LinkError> {
        while let Some((kind, body)) = stream.next(Envelope::MAX_BODY).await? {
            self.handle(kind, &body)?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn handle(&self, kind: FrameType, body: &Bytes) -> Result<(), LinkError> {
        let link = &*self.link;
        match kind {
            FrameType::ENVELOPE => {
                let (envelope, from) = (Envelope::decode(body)?, link.traffic.id);
                if envelope.hops <= 1 && envelope.source != from {
                    return Err(WireError::Invalid("source").into());
                }
                self.router.receive(from, envelope, |packet| self.relay.receive(packet));
            }
            FrameType::PING => self.heartbeats.on_ping(&codec::decode(body)?),
            FrameType::PONG => self.heartbeats.on_pong(&codec::decode(body)?),
            FrameType::GOODBYE => {
                let reason = format!("closed by the peer: {}", printable(body));
                link.retired_by_peer(LinkError::Lost(reason));
            }
            // The proof is copied, so that it does not keep the read buffer alive.
            FrameType::CERTIFICATE => {
                drop(self.proof.send_replace(Some(Bytes::copy_from_slice(body))));
            }
            FrameType::OBSERVED => {
                let address = punch::parse_address(&codec::decode::<String>(body)?);
                *link.observed_address.lock() = address.filter(|_| !link.relayed);
            }
            FrameType::PUNCH => drop(self.punch_offers.send_replace(punch::decode_offer(body)?)),
            FrameType::REFUSE => return Err(LinkError::from_frame(body)),
            FrameType::DRAINED => {
                let Drained { position, finished } = codec::decode(body)?;
                link.traffic.outbox.confirm(position);
                link.drain.send_modify(|drain| drain.written |= finished);
            }
            // An unknown frame comes from a later minor version, and is ignored.
            _ => {}
        }
        Ok(())
    }

    /// Accepts the streams that the peer opens. The event stream goes to `event_stream`, channels
    /// go to `handler`, and a stream of an unknown kind is stopped.
    pub(super) async fn accept_streams(
        &self,
        handler: Option<&dyn LinkHandler>,
        event_stream: oneshot::Sender<RecvStream>,
    ) -> LinkError {
        let (link, event_stream) = (&*self.link, Mutex::new(Some(event_stream)));
        let serve = async |mut stream: RecvStream| {
            let mut kind = [0];
            stream.read(&mut kind).await.map_err(LinkError::from_read)?;
            match kind[0] {
                EVENT_STREAM => {
                    let reader = event_stream.lock().take();
                    let reader =
                        reader.ok_or(Refusal::Malformed.because("a second event stream"))?;
                    // The task that reads events is gone only if the link has ended.
                    let _ = reader.send(stream);
                    Ok(())
                }
                RELAY_STREAM => self.read_frames(&mut FrameReader::new(stream)).await,
                _ => Ok(()),
            }
        };
        // QUIC's limit on concurrent streams bounds this set.
        let mut streams = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = link.connection.accept_uni() => match accepted {
                    Ok(stream) => streams.push(serve(stream)),
                    Err(error) => return LinkError::from_connection(error),
                },
                Ok(streams) = link.connection.accept_bi() => if let Some(handler) = handler {
                    handler.channel(link.channel(streams, UsageGuard::new(&link.traffic.channels)));
                },
                Some(served) = streams.next() => if let Err(error) = served {
                    return error;
                },
            }
        }
    }
}

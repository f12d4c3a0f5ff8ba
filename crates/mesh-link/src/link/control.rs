//! A link's control traffic: heartbeats, envelopes, goodbyes, and the streams that the peer opens.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mesh_wire::frame::FrameType;
use mesh_wire::{Envelope, WireError, codec};
use parking_lot::Mutex;
use quinn::RecvStream;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{Link, Pong};
use crate::channel::InUse;
use crate::error::printable;
use crate::frames::{EVENT_STREAM, FrameReader, RELAY_STREAM};
use crate::links::Shared;
use crate::{Channel, LinkError, LinkEvent, Refusal};

/// The body of a ping, and of the pong that echoes it.
#[derive(Serialize, Deserialize)]
struct Heartbeat {
    /// Microseconds since the link started, on the pinger's clock.
    sent: u64,
    /// Whether the pinger needs the link even when it is idle.
    wanted: bool,
}

/// The body of a [`FrameType::DRAINED`] frame.
#[derive(Serialize, Deserialize)]
struct Drained {
    position: u64,
    /// Whether that was the end of the stream.
    finished: bool,
}

impl Link {
    /// Sends a heartbeat and returns its time.
    pub(super) fn ping(&self, wanted: bool) -> Duration {
        let sent = self.started.elapsed().as_micros() as u64;
        self.control.push(FrameType::PING, &codec::encode(&Heartbeat { sent, wanted }));
        Duration::from_micros(sent)
    }

    /// Tells the peer how far its events have been delivered.
    pub(super) fn confirm(&self, position: u64, finished: bool) {
        self.control.push(FrameType::DRAINED, &codec::encode(&Drained { position, finished }));
    }

    /// Sends heartbeats, and judges the link by them: unhealthy, lost or idle.
    pub(super) async fn beat(&self, shared: &Shared) -> LinkError {
        let config = &shared.config;
        let mut pongs = self.pong.subscribe();
        let (mut missed, mut sent) = (0, 0);
        let mut last_used = Instant::now();
        loop {
            let wanted = !self.relayed && {
                let book = shared.book.lock();
                book.keep_all || book.overlay.contains(&self.peer.id())
            };
            self.tell_observed();
            self.ping(wanted);
            sleep(config.heartbeat_interval).await;

            missed = if pongs.has_changed().unwrap_or(false) { 0 } else { missed + 1 };
            pongs.mark_unchanged();
            if missed >= config.disconnect_after {
                return LinkError::Lost(format!("{missed} heartbeats in a row went unanswered"));
            }
            if missed >= config.unhealthy_after {
                self.set_health(shared, false);
            }
            let outbox = self.peer.0.outbox.status();
            let sending = outbox.bytes > 0 || std::mem::replace(&mut sent, outbox.sent) != sent;
            if self.used.swap(false, Relaxed) || sending || self.peer.0.channels.load(Relaxed) > 0 {
                last_used = Instant::now();
            }
            let needed = wanted || self.wanted_by_peer.load(Relaxed);
            if !needed && last_used.elapsed() >= config.idle_timeout {
                self.retire("the link is idle");
            }
        }
    }

    fn set_health(&self, shared: &Shared, healthy: bool) {
        if self.healthy.swap(healthy, Relaxed) == healthy || self.ending.is_cancelled() {
            return;
        }
        shared.reroute(|_| ());
        let (id, name) = (self.peer.id(), self.remote.claims().name());
        if healthy {
            tracing::info!("the link to {name} answers again");
            shared.emit(LinkEvent::Healthy(id));
        } else {
            tracing::warn!("the link to {name} does not answer heartbeats");
            shared.emit(LinkEvent::Unhealthy(id));
        }
    }

    pub(super) async fn read_control(
        &self,
        shared: &Arc<Shared>,
        stream: &mut FrameReader,
    ) -> LinkError {
        let ended = Refusal::Malformed.because("the control stream ended");
        self.read_frames(shared, stream).await.err().unwrap_or(ended)
    }

    async fn read_frames(
        &self,
        shared: &Arc<Shared>,
        stream: &mut FrameReader,
    ) -> Result<(), LinkError> {
        while let Some((kind, body)) = stream.next(Envelope::MAX_BODY).await? {
            self.handle(shared, kind, &body)?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn handle(&self, shared: &Arc<Shared>, kind: FrameType, body: &Bytes) -> Result<(), LinkError> {
        match kind {
            FrameType::ENVELOPE => {
                let envelope = Envelope::decode(body)?;
                if envelope.hops <= 1 && envelope.source != self.peer.id() {
                    return Err(WireError::Invalid("source").into());
                }
                shared.receive(self.peer.id(), envelope);
            }
            FrameType::PING => {
                let heartbeat: Heartbeat = codec::decode(body)?;
                self.wanted_by_peer.store(heartbeat.wanted, Relaxed);
                self.control.push(FrameType::PONG, &codec::encode(&heartbeat));
            }
            FrameType::PONG => {
                let sent = Duration::from_micros(codec::decode::<Heartbeat>(body)?.sent);
                let round_trip = self.started.elapsed().saturating_sub(sent);
                self.pong.send_replace(Some(Pong { sent, round_trip }));
                self.set_health(shared, true);
            }
            FrameType::GOODBYE => {
                let reason = format!("closed by the peer: {}", printable(body));
                let _ = self.reason.set(LinkError::Lost(reason));
                self.ending.cancel();
            }
            // Copied, so that it does not keep the read buffer alive.
            FrameType::CERTIFICATE => {
                drop(self.proof.send_replace(Some(Bytes::copy_from_slice(body))));
            }
            FrameType::OBSERVED => self.on_observed(body)?,
            FrameType::PUNCH => self.on_punch(body)?,
            FrameType::REFUSE => return Err(LinkError::from_frame(body)),
            FrameType::DRAINED => {
                let Drained { position, finished } = codec::decode(body)?;
                self.peer.0.outbox.confirm(position);
                self.drain.send_modify(|drain| drain.written |= finished);
            }
            // From a later minor version.
            _ => {}
        }
        Ok(())
    }

    /// Takes the streams that the peer opens. Kinds that this version does not know are stopped.
    pub(super) async fn accept_streams(
        &self,
        shared: &Arc<Shared>,
        event_stream: oneshot::Sender<RecvStream>,
    ) -> LinkError {
        let event_stream = Mutex::new(Some(event_stream));
        let serve = async |mut stream: RecvStream| {
            let mut kind = [0];
            stream.read(&mut kind).await.map_err(LinkError::from_read)?;
            match kind[0] {
                EVENT_STREAM => {
                    let reader = event_stream.lock().take();
                    let reader =
                        reader.ok_or(Refusal::Malformed.because("a second event stream"))?;
                    // The reader is gone only if the link is.
                    let _ = reader.send(stream);
                    Ok(())
                }
                RELAY_STREAM => self.read_frames(shared, &mut FrameReader::new(stream)).await,
                _ => Ok(()),
            }
        };
        // Bounded by the cap on streams.
        let mut streams = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = self.connection.accept_uni() => match accepted {
                    Ok(stream) => streams.push(serve(stream)),
                    Err(error) => return LinkError::from_connection(error),
                },
                Ok(streams) = self.connection.accept_bi() => if let Some(sink) = &shared.sink {
                    sink.channel(self.channel(streams, InUse::new(&self.peer.0.channels)));
                },
                Some(served) = streams.next() => if let Err(error) = served {
                    return error;
                },
            }
        }
    }

    /// Relayed packets have a stream of their own, behind control traffic. It opens at first use.
    pub(super) async fn write_relayed(&self) -> LinkError {
        let first = self.relay.take().await;
        let opened = async {
            let mut stream = self.open_stream(RELAY_STREAM).await?;
            stream.write_chunk(first).await.map_err(LinkError::from_write)?;
            Ok(stream)
        };
        match opened.await {
            Ok(mut stream) => self.relay.write_to(&mut stream).await,
            Err(error) => error,
        }
    }

    pub(crate) async fn open_channel(&self, in_use: InUse) -> Result<Channel, LinkError> {
        let streams = self.connection.open_bi().await.map_err(LinkError::from_connection)?;
        Ok(self.channel(streams, in_use))
    }

    fn channel(&self, streams: (quinn::SendStream, RecvStream), in_use: InUse) -> Channel {
        Channel::new(self.remote.clone(), streams, in_use, self.peer.0.room.share())
    }

    pub(super) async fn open_stream(&self, kind: u8) -> Result<quinn::SendStream, LinkError> {
        let mut stream = self.connection.open_uni().await.map_err(LinkError::from_connection)?;
        stream.write_all(&[kind]).await.map_err(LinkError::from_write)?;
        Ok(stream)
    }
}

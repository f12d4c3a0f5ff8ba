//! Turns a QUIC connection into a candidate link: admits the peer's certificate, exchanges hellos,
//! and offers the result to the peer's supervisor, which alone decides whether it becomes the link.

use std::sync::{Arc, Weak};
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use mesh_wire::NodeId;
use mesh_wire::frame::{self, FrameType};
use quinn::{Connection, SendStream};
use rustls::pki_types::CertificateDer;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::error::{LinkError, REFUSAL_GRACE, Refusal};
use crate::frames::FrameReader;
use crate::hello::{Hello, RemoteNode};
use crate::local::LocalNode;
use crate::monitor::Monitor;

/// A link's first stream, which carries the handshake and then all control traffic.
pub(crate) struct ControlStream {
    pub(crate) connection: Connection,
    pub(crate) send: SendStream,
    pub(crate) receive: FrameReader,
}

impl ControlStream {
    async fn open(connection: Connection) -> Result<Self, LinkError> {
        let dialled = connection.side().is_client();
        let stream =
            if dialled { connection.open_bi().await } else { connection.accept_bi().await };
        let (send, receive) = stream.map_err(LinkError::from_connection)?;
        // Control traffic goes ahead of events and relayed packets. This fails only on a closed
        // stream, which the next write reports.
        let _ = send.set_priority(i32::MAX);
        Ok(Self { connection, send, receive: FrameReader::new(receive) })
    }

    /// Tells the peer of `error` and closes the connection, in the background. Returns the error.
    pub(crate) fn refuse(mut self, error: LinkError) -> LinkError {
        let reason = error.clone();
        tokio::spawn(async move {
            if let Some(body) = reason.to_frame() {
                let told = async {
                    (
                        self.write_frame(FrameType::REFUSE, &body).await,
                        self.connection.closed().await,
                    )
                };
                let _ = timeout(REFUSAL_GRACE, told).await;
            }
            reason.close(&self.connection);
        });
        error
    }

    pub(crate) async fn write_frame(
        &mut self,
        kind: FrameType,
        body: &[u8],
    ) -> Result<(), LinkError> {
        let mut frame = BytesMut::new();
        frame::put(&mut frame, kind, body);
        self.send.write_chunk(frame.freeze()).await.map_err(LinkError::from_write)
    }

    pub(crate) async fn expect(&mut self, kind: FrameType) -> Result<Bytes, LinkError> {
        match self.receive.next(Hello::MAX_LEN).await? {
            Some((found, body)) if found == kind => Ok(body),
            Some((FrameType::REFUSE, body)) => Err(LinkError::from_frame(&body)),
            _ => Err(Refusal::Malformed.because("the handshake's frames are out of order")),
        }
    }
}

/// A connection whose peer is admitted and has said hello.
pub(crate) struct Candidate {
    pub(crate) control: ControlStream,
    pub(crate) remote: RemoteNode,
    pub(crate) relayed: bool,
    pub(crate) deadline: Instant,
}

/// A candidate on its way to a supervisor, which answers through `verdict`.
pub(crate) struct Offer {
    pub(crate) candidate: Candidate,
    pub(crate) verdict: oneshot::Sender<Result<(), LinkError>>,
}

/// How a connection came about.
pub(crate) struct Attempt {
    pub(crate) relayed: bool,
    /// The node that was dialled, if that is known.
    pub(crate) expected: Option<NodeId>,
    pub(crate) deadline: Instant,
}

/// Decides which candidates become links. The supervisors do, and they also dial, so this trait is
/// what keeps the handshake from depending on them.
pub(crate) trait OfferSink: Send + Sync {
    /// Queues `offer` for the supervisor of its peer. Returns whether there was room.
    fn offer(self: Arc<Self>, offer: Offer) -> bool;
}

/// Takes one realm's connections, dialled or accepted, through the handshake.
pub(crate) struct Handshaker {
    pub(crate) local: Arc<LocalNode>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) supervisors: Weak<dyn OfferSink>,
    /// Cancelled when the realm's links start to close.
    pub(crate) closing: CancellationToken,
}

impl Handshaker {
    /// Completes the handshake. On success the two nodes have a link: this one, or a better one.
    pub(crate) async fn establish(
        &self,
        connection: Connection,
        Attempt { relayed, expected, deadline }: Attempt,
    ) -> Result<NodeId, LinkError> {
        let local = &*self.local;
        let mut control = local.handshake_step(deadline, ControlStream::open(connection)).await?;
        let greeted =
            local.handshake_step(deadline, exchange_hellos(local, &mut control, expected));
        let remote = match greeted.await {
            Ok(remote) => remote,
            Err(error) => return Err(control.refuse(error)),
        };
        let id = remote.claims().id();
        // The node with the higher id chooses among the pair's connections, one at a time, so both
        // ends take the same ones in the same order.
        let chosen = match local.id < id {
            true => {
                local.handshake_step(deadline, control.expect(FrameType::ACCEPT)).await.map(drop)
            }
            false => Ok(()),
        };
        let outcome = match chosen {
            Ok(()) => self.offer(Candidate { control, remote, relayed, deadline }).await,
            Err(error) => Err(control.refuse(error)),
        };
        match outcome {
            Err(error) if error.refusal() != Some(Refusal::Redundant) => Err(error),
            _ => Ok(id),
        }
    }

    /// Asks the peer's supervisor to take `candidate`, and waits for its decision.
    async fn offer(&self, candidate: Candidate) -> Result<(), LinkError> {
        let (verdict, decided) = oneshot::channel();
        let supervisors = self.supervisors.upgrade().ok_or_else(LinkError::shutting_down)?;
        let offered = supervisors.offer(Offer { candidate, verdict });
        match decided.await {
            Ok(verdict) => verdict,
            Err(_) if offered || self.closing.is_cancelled() => Err(LinkError::shutting_down()),
            Err(_) => Err(LinkError::lost("too many links at once between one pair of nodes")),
        }
    }
}

/// Admits the peer's certificate, and exchanges hellos with it. The end that dialled speaks first.
async fn exchange_hellos(
    local: &LocalNode,
    control: &mut ControlStream,
    expected: Option<NodeId>,
) -> Result<RemoteNode, LinkError> {
    // TLS checked the chain against the realm that the chain names. This checks it against the
    // realm of the link.
    let chain = control
        .connection
        .peer_identity()
        .and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
    let chain = *chain.unwrap_or_default();
    let claims = (local.identity.admit(&chain, SystemTime::now()))
        .map_err(|error| Refusal::Certificate.because(error))?;
    if let Some(expected) = expected.filter(|expected| *expected != claims.id()) {
        let reason = format!("{} answers at the address of node {expected:?}", claims.name());
        return Err(Refusal::WrongNode.because(reason));
    }

    let hello = local.hello.encode(&local.identity.current_claims());
    let dialled = control.connection.side().is_client();
    if dialled {
        control.write_frame(FrameType::HELLO, &hello).await?;
    }
    let remote = local.hello.check(&control.expect(FrameType::HELLO).await?, claims, chain)?;
    if let Some(handler) = &local.handler {
        handler.admit(remote.claims()).map_err(|reason| Refusal::Rules.because(reason))?;
    }
    if !dialled {
        control.write_frame(FrameType::HELLO, &hello).await?;
    }
    Ok(remote)
}

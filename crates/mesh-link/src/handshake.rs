//! From a QUIC connection to a candidate link: admission, hellos, and the hand-over to the peer's
//! supervisor, which alone decides whether the candidate becomes the link.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use mesh_wire::NodeId;
use mesh_wire::frame::{self, FrameType};
use quinn::{Connection, SendStream};
use rustls::pki_types::CertificateDer;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use crate::error::REFUSAL_GRACE;
use crate::frames::FrameReader;
use crate::hello::Hello;
use crate::links::Shared;
use crate::{LinkError, Refusal, RemoteNode};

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
        // Ahead of events and relayed packets. This fails only on a closed stream, as its use will.
        let _ = send.set_priority(i32::MAX);
        Ok(Self { connection, send, receive: FrameReader::new(receive) })
    }

    /// Tells the peer of `error` and closes the connection, in the background. Returns the error.
    pub(crate) fn refuse(mut self, error: LinkError) -> LinkError {
        let reason = error.clone();
        tokio::spawn(async move {
            if let Some(body) = reason.to_frame() {
                let told = async {
                    (self.say(FrameType::REFUSE, &body).await, self.connection.closed().await)
                };
                let _ = timeout(REFUSAL_GRACE, told).await;
            }
            reason.close(&self.connection);
        });
        error
    }

    pub(crate) async fn say(&mut self, kind: FrameType, body: &[u8]) -> Result<(), LinkError> {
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

/// Completes the handshake. On success the pair has a link: this one, or a better one.
pub(crate) async fn establish(
    shared: &Arc<Shared>,
    connection: Connection,
    Attempt { relayed, expected, deadline }: Attempt,
) -> Result<NodeId, LinkError> {
    let mut control = shared.by(deadline, ControlStream::open(connection)).await?;
    let remote = match shared.by(deadline, greet(shared, &mut control, expected)).await {
        Ok(remote) => remote,
        Err(error) => return Err(control.refuse(error)),
    };
    let id = remote.claims().id();
    // The higher id chooses among a pair's connections, one at a time, so both ends take the same
    // ones in the same order.
    let chosen = match shared.id < id {
        true => shared.by(deadline, control.expect(FrameType::ACCEPT)).await.map(drop),
        false => Ok(()),
    };
    let outcome = match chosen {
        Ok(()) => shared.offer(Candidate { control, remote, relayed, deadline }).await,
        Err(error) => Err(control.refuse(error)),
    };
    match outcome {
        Err(error) if error.refusal() != Some(Refusal::Redundant) => Err(error),
        _ => Ok(id),
    }
}

impl Shared {
    /// Runs one step of a handshake that must be over by `deadline`.
    pub(crate) async fn by<T>(
        &self,
        deadline: Instant,
        step: impl Future<Output = Result<T, LinkError>>,
    ) -> Result<T, LinkError> {
        timeout_at(deadline, step)
            .await
            .unwrap_or(Err(LinkError::Timeout(self.config.handshake_timeout)))
    }
}

async fn greet(
    shared: &Shared,
    control: &mut ControlStream,
    expected: Option<NodeId>,
) -> Result<RemoteNode, LinkError> {
    // TLS checked the chain against the realm that it names. This checks it against ours.
    let chain = control
        .connection
        .peer_identity()
        .and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
    let chain = *chain.unwrap_or_default();
    let claims = (shared.identity.admit(&chain, SystemTime::now()))
        .map_err(|error| Refusal::Certificate.because(error))?;
    if let Some(expected) = expected.filter(|expected| *expected != claims.id()) {
        let reason = format!("{} answers at the address of node {expected:?}", claims.name());
        return Err(Refusal::WrongNode.because(reason));
    }

    let hello = shared.hello.encode(&shared.identity.current_claims());
    let dialled = control.connection.side().is_client();
    if dialled {
        control.say(FrameType::HELLO, &hello).await?;
    }
    let remote = shared.hello.check(&control.expect(FrameType::HELLO).await?, claims, chain)?;
    if let Some(sink) = &shared.sink {
        sink.admit(remote.claims()).map_err(|reason| Refusal::Rules.because(reason))?;
    }
    if !dialled {
        control.say(FrameType::HELLO, &hello).await?;
    }
    Ok(remote)
}

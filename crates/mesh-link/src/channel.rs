//! Two-way streams of frames between two nodes, for the protocols above the link.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::{Bytes, BytesMut};
use mesh_wire::WireError;
use mesh_wire::frame::{self, FrameType};
use quinn::{RecvStream, SendStream};

use crate::compression::Compression;
use crate::error::LinkError;
use crate::frames::FrameReader;
use crate::hello::RemoteNode;
use crate::memory_budget::Reservation;

/// The longest frame header: one byte of type, and up to ten of length.
const MAX_HEADER: usize = 11;

/// Adds one to a counter for as long as it lives.
#[derive(Debug)]
pub(crate) struct UsageGuard(Arc<AtomicUsize>);

impl UsageGuard {
    pub(crate) fn new(users: &Arc<AtomicUsize>) -> Self {
        users.fetch_add(1, Relaxed);
        Self(users.clone())
    }
}

impl Drop for UsageGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A two-way stream of frames to one peer, with its own order and flow control. Open one with
/// [`Peer::open_channel`](crate::Peer::open_channel). The user chooses the frame types, from 0 to
/// 254.
///
/// A channel keeps its link from closing as idle, and breaks if the link does. Unread bytes count
/// against the flow control of the whole link, so read promptly, and request no more from the peer
/// than can be taken.
///
/// ```
/// use bytes::Bytes;
/// use mesh_link::{LinkError, Peer};
///
/// async fn ask(peer: &Peer, question: Bytes) -> Result<Bytes, LinkError> {
///     let mut channel = peer.open_channel().await?;
///     channel.sender.send(1, question).await?;
///     let (_kind, answer) = channel.receiver.recv(64 << 10).await?;
///     Ok(answer)
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Channel {
    /// The node at the other end.
    pub remote: RemoteNode,
    /// The half that sends to the peer.
    pub sender: ChannelSender,
    /// The half that receives from the peer.
    pub receiver: ChannelReceiver,
}

impl Channel {
    pub(crate) fn new(
        remote: RemoteNode,
        (send, receive): (SendStream, RecvStream),
        usage: UsageGuard,
        reservation: Reservation,
    ) -> Self {
        let (frames, compression) = (FrameReader::new(receive), remote.compression.clone());
        let sender = ChannelSender { stream: send, compression: compression.clone() };
        Self {
            remote,
            sender,
            receiver: ChannelReceiver { frames, compression, reservation, _usage: usage },
        }
    }
}

/// The sending half of a [`Channel`]. Dropping it ends the stream after what was sent.
#[derive(Debug)]
pub struct ChannelSender {
    stream: SendStream,
    compression: Option<Compression>,
}

impl ChannelSender {
    /// Makes this channel's data leave before that of streams with a lower priority. Events have
    /// priority 0, and control traffic outranks everything.
    pub fn set_priority(&mut self, priority: u8) {
        // This fails only on a stream that has ended, which the next send reports.
        let _ = self.stream.set_priority(priority.into());
    }

    /// Sends one frame. If the future is dropped early, part of the frame may have been sent, and
    /// the channel must not be used again.
    pub async fn send(&mut self, kind: u8, body: Bytes) -> Result<(), LinkError> {
        if FrameType(kind) == FrameType::COMPRESSED {
            return Err(LinkError::lost("frame type 255 is the link's own; use another"));
        }
        let mut header = BytesMut::new();
        frame::put_header(&mut header, FrameType(kind), body.len());
        let mut chunks = [header.freeze(), body];
        let written =
            match self.compression.as_ref().and_then(|zstd| zstd.pack(&chunks, usize::MAX)) {
                Some(packed) => self.stream.write_chunk(packed).await,
                None => self.stream.write_all_chunks(&mut chunks).await,
            };
        written.map_err(LinkError::from_write)
    }
}

/// The receiving half of a [`Channel`].
pub struct ChannelReceiver {
    frames: FrameReader,
    compression: Option<Compression>,
    /// The memory for the frame that is being read, or else for the last one, which the caller may
    /// still be holding.
    reservation: Reservation,
    _usage: UsageGuard,
}

impl ChannelReceiver {
    /// How many bytes have arrived of the frame that is being received.
    pub fn buffered(&self) -> usize {
        self.frames.buffered()
    }

    /// Receives the next frame's type and body. A body over `max_body` bytes is an error, and so is
    /// the end of the channel. It is safe to cancel.
    ///
    /// It also fails if the latest frames on all of the peer's channels together exceed a budget:
    /// 128 MiB, plus [`max_message_size`](crate::Config::max_message_size) for every two of
    /// [`max_streams`](crate::Config::max_streams).
    pub async fn recv(&mut self, max_body: usize) -> Result<(u8, Bytes), LinkError> {
        if self.frames.is_between_frames() {
            self.reservation.resize(0)?;
        }
        self.reservation.resize(self.frames.next_len(max_body).await?)?;
        let (kind, body) = self
            .frames
            .next(max_body)
            .await?
            .ok_or(LinkError::lost("the peer ended the channel"))?;
        let Some(compression) = self.compression.as_ref().filter(|_| kind == FrameType::COMPRESSED)
        else {
            return Ok((kind.0, body));
        };
        let inner = compression.unpack(&body, max_body.saturating_add(MAX_HEADER))?;
        self.reservation.resize(inner.len())?;
        let header =
            frame::peek(&inner, max_body)?.filter(|header| header.frame_len == inner.len());
        let header = header.ok_or(WireError::Invalid("compressed frame"))?;
        Ok((header.kind.0, inner.slice(header.body_start..)))
    }
}

impl fmt::Debug for ChannelReceiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelReceiver").finish_non_exhaustive()
    }
}

//! Two-way streams of frames between two nodes, for the protocols above the link.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::{Bytes, BytesMut};
use mesh_wire::WireError;
use mesh_wire::frame::{self, FrameType};
use quinn::{RecvStream, SendStream};

use crate::compression::Compression;
use crate::frames::FrameReader;
use crate::room::Share;
use crate::{LinkError, RemoteNode};

/// A type and the longest length.
const MAX_HEADER: usize = 11;

/// Counts one user for as long as it lives.
#[derive(Debug)]
pub(crate) struct InUse(Arc<AtomicUsize>);

impl InUse {
    pub(crate) fn new(users: &Arc<AtomicUsize>) -> Self {
        users.fetch_add(1, Relaxed);
        Self(users.clone())
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A conversation with one peer, with its own order and flow control. The types of its frames are
/// its user's to choose, below 255.
///
/// It keeps its link from closing as idle, and breaks if the link does. Unread bytes count against
/// the whole link, so read promptly, and ask for no more than can be taken.
#[derive(Debug)]
#[non_exhaustive]
pub struct Channel {
    /// Who is at the other end.
    pub remote: RemoteNode,
    /// The way there.
    pub sender: ChannelSender,
    /// The way back.
    pub receiver: ChannelReceiver,
}

impl Channel {
    pub(crate) fn new(
        remote: RemoteNode,
        (send, receive): (SendStream, RecvStream),
        in_use: InUse,
        share: Share,
    ) -> Self {
        let (frames, compression) = (FrameReader::new(receive), remote.compression.clone());
        let sender = ChannelSender { stream: send, compression: compression.clone() };
        Self {
            remote,
            sender,
            receiver: ChannelReceiver { frames, compression, share, _in_use: in_use },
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
    /// Sends before streams of lower priority. Events have 0, and control traffic outranks all.
    pub fn set_priority(&mut self, priority: u8) {
        // This fails only on a stream that has ended, which the next send reports.
        let _ = self.stream.set_priority(priority.into());
    }

    /// Sends one frame. If this is cancelled, the channel can only be dropped.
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
    /// For the frame that is being read, or else the last, which its reader may still be holding.
    share: Share,
    _in_use: InUse,
}

impl ChannelReceiver {
    /// The next frame's type and body, of at most `max_body` bytes. Safe to cancel.
    ///
    /// It fails if the latest frames of all the peer's channels would take more than 128 MiB and
    /// one message of the largest size for every two streams.
    pub async fn recv(&mut self, max_body: usize) -> Result<(u8, Bytes), LinkError> {
        if self.frames.is_between_frames() {
            self.share.resize(0)?;
        }
        self.share.resize(self.frames.next_len(max_body).await?)?;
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
        self.share.resize(inner.len())?;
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

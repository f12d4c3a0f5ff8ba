//! Frames on QUIC streams: a reader, and a bounded queue with its writer.

use bytes::{Bytes, BytesMut};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{Envelope, WireError};
use parking_lot::Mutex;
use quinn::{RecvStream, SendStream};
use tokio::sync::Notify;

use crate::error::LinkError;

/// The first byte of a unidirectional stream says what it carries.
pub(crate) const EVENT_STREAM: u8 = 1;
pub(crate) const RELAY_STREAM: u8 = 2;

/// A reader lets go of a buffer that has grown for a frame larger than this.
const LARGE_FRAME: usize = 64 << 10;
/// The most packets that one read takes. Event streams take more, because events come in floods and
/// each read costs a wake-up.
const PACKETS: usize = 16;
const PACKETS_OF_EVENTS: usize = 64;

pub(crate) struct FrameReader {
    stream: RecvStream,
    buffer: BytesMut,
}

impl FrameReader {
    pub(crate) fn new(stream: RecvStream) -> Self {
        Self { stream, buffer: BytesMut::new() }
    }

    /// Whether the buffer is empty, so that no frame has been partly read.
    pub(crate) fn is_between_frames(&self) -> bool {
        self.buffer.is_empty()
    }

    /// Reads the length of the next frame without allocating for its body. Returns 0 at the end of
    /// the stream.
    pub(crate) async fn next_len(&mut self, max_body: usize) -> Result<usize, LinkError> {
        loop {
            if let Some(header) = frame::peek(&self.buffer, max_body)? {
                return Ok(header.frame_len);
            } else if !self.read::<PACKETS>(0).await? {
                return Ok(0);
            }
        }
    }

    /// How many bytes have been read from the stream, and not yet returned.
    pub(crate) fn buffered(&self) -> usize {
        self.buffer.len()
    }

    /// The next frame's type and body, or `None` at the end of the stream.
    pub(crate) async fn next(
        &mut self,
        max_body: usize,
    ) -> Result<Option<(FrameType, Bytes)>, LinkError> {
        let Some(header) = self.fill::<PACKETS>(max_body).await? else { return Ok(None) };
        let frame = self.buffer.split_to(header.frame_len).freeze();
        if frame.len() > LARGE_FRAME {
            self.buffer = self.buffer[..].into();
        }
        Ok(Some((header.kind, frame.slice(header.body_start..))))
    }

    /// Reads a *run*: all the whole frames that have arrived, and at least one. Returns `None` at
    /// the end of the stream.
    pub(crate) async fn next_run(&mut self, max_body: usize) -> Result<Option<Bytes>, LinkError> {
        let Some(first) = self.fill::<PACKETS_OF_EVENTS>(max_body).await? else { return Ok(None) };
        let mut end = first.frame_len;
        // A bad header ends the run, and is reported once the frames before it are delivered.
        while let Ok(Some(header)) = frame::peek(&self.buffer[end..], max_body)
            && header.frame_len <= self.buffer.len() - end
        {
            end += header.frame_len;
        }
        Ok(Some(self.buffer.split_to(end).freeze()))
    }

    /// Reads until the buffer starts with a whole frame.
    async fn fill<const N: usize>(
        &mut self,
        max_body: usize,
    ) -> Result<Option<frame::Header>, LinkError> {
        loop {
            let needed = match frame::peek(&self.buffer, max_body)? {
                Some(header) if header.frame_len <= self.buffer.len() => return Ok(Some(header)),
                Some(header) => header.frame_len - self.buffer.len(),
                None => 0,
            };
            if !self.read::<N>(needed).await? {
                return Ok(None);
            }
        }
    }

    /// Reads once, with room for `needed` bytes. Returns `false` at the end of the stream.
    async fn read<const N: usize>(&mut self, needed: usize) -> Result<bool, LinkError> {
        let mut chunks = [const { Bytes::new() }; N];
        match self.stream.read_chunks(&mut chunks).await.map_err(LinkError::from_read)? {
            Some(count) => {
                let chunks = &chunks[..count];
                self.buffer.reserve(needed.max(chunks.iter().map(Bytes::len).sum()));
                chunks.iter().for_each(|chunk| self.buffer.extend_from_slice(chunk));
                Ok(true)
            }
            None if self.buffer.is_empty() => Ok(false),
            None => Err(WireError::Truncated("body").into()),
        }
    }
}

/// Frames that wait for one stream. It never blocks: what does not fit is refused.
pub(crate) struct FrameQueue {
    frames: Mutex<BytesMut>,
    limit: usize,
    filled: Notify,
}

impl FrameQueue {
    /// Extra room that only a link's own small frames may use. It exceeds the largest envelope,
    /// since one envelope may overshoot the limit.
    const RESERVE: usize = Envelope::MAX_BODY + (16 << 10);

    pub(crate) fn new(limit: usize) -> Self {
        Self { frames: Mutex::default(), limit, filled: Notify::new() }
    }

    /// Queues an envelope. Returns whether there was room.
    pub(crate) fn push_envelope(&self, envelope: &Envelope) -> bool {
        self.push_below(self.limit, |frames| envelope.encode(frames))
    }

    /// Queues one of the link's own frames, such as a heartbeat. It is dropped if the reserve is
    /// used up, which happens only when the peer has long stopped reading. Missed heartbeats then
    /// close the link.
    pub(crate) fn push(&self, kind: FrameType, body: &[u8]) {
        self.push_below(self.limit + Self::RESERVE, |frames| frame::put(frames, kind, body));
    }

    fn push_below(&self, limit: usize, write: impl FnOnce(&mut BytesMut)) -> bool {
        let mut frames = self.frames.lock();
        let room = frames.len() < limit;
        if room {
            write(&mut frames);
            self.filled.notify_one();
        }
        room
    }

    /// Waits for frames and takes them all.
    pub(crate) async fn take(&self) -> Bytes {
        loop {
            let frames = std::mem::take(&mut *self.frames.lock());
            if !frames.is_empty() {
                return frames.freeze();
            }
            self.filled.notified().await;
        }
    }

    /// Writes what is queued, for as long as the stream lasts.
    pub(crate) async fn write_to(&self, stream: &mut SendStream) -> LinkError {
        loop {
            if let Err(error) = stream.write_chunk(self.take().await).await {
                return LinkError::from_write(error);
            }
        }
    }
}

//! zstd compression, for links whose two ends have both asked for it.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Bytes, BytesMut};
use mesh_wire::WireError;
use mesh_wire::frame::{self, FrameType};
use zstd::bulk::{Compressor, Decompressor};

/// The sizes that are compressed. Less gains nothing, and more would block a runtime thread for too
/// long.
const WORTH_TRYING: std::ops::RangeInclusive<usize> = 256..=4 << 20;
const LEVEL: i32 = 1;

/// How many bytes a compressed run of events may have beyond the reader's `max_message_size`. It is
/// more than the outbox takes for one write.
pub(crate) const RUN_ALLOWANCE: usize = 256 << 10;

thread_local! {
    // Contexts are kept for each thread, which costs less memory than for each stream. They carry
    // no history from one frame to the next.
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Compresses and decompresses for one link. Clones share the count of bytes saved.
#[derive(Debug, Clone, Default)]
pub(crate) struct Compression {
    saved: Arc<AtomicU64>,
}

impl Compression {
    pub(crate) fn saved(&self) -> u64 {
        self.saved.load(Relaxed)
    }

    /// Compresses the whole frames in `chunks` into one frame. Returns `None` if they are over
    /// `limit` bytes, or if compression would save less than an eighth.
    pub(crate) fn pack(&self, chunks: &[Bytes], limit: usize) -> Option<Bytes> {
        let size: usize = chunks.iter().map(Bytes::len).sum();
        if size > limit || !WORTH_TRYING.contains(&size) {
            return None;
        }
        // zstd fails once this buffer is full, which rejects results that save too little.
        let mut body = Vec::with_capacity(size - size / 8);
        COMPRESSOR.with_borrow_mut(|zstd| {
            zstd.as_mut()?.compress_to_buffer(&chunks.concat(), &mut body).ok()
        })?;
        let mut packed = BytesMut::new();
        frame::put(&mut packed, FrameType::COMPRESSED, &body);
        self.saved.fetch_add(size.saturating_sub(body.len()) as u64, Relaxed);
        Some(packed.freeze())
    }

    /// Decompresses the body of a compressed frame, and checks that it holds only whole,
    /// uncompressed frames. No more than `limit` bytes are allocated.
    pub(crate) fn unpack(&self, body: &[u8], limit: usize) -> Result<Bytes, WireError> {
        let invalid = || WireError::Invalid("compressed frame");
        let size =
            zstd::zstd_safe::get_frame_content_size(body).ok().flatten().ok_or_else(invalid)?;
        if size > limit as u64 {
            return Err(WireError::TooLarge { size, limit });
        }
        let mut frames = Vec::with_capacity(size as usize);
        DECOMPRESSOR
            .with_borrow_mut(|zstd| zstd.decompress_to_buffer(body, &mut frames))
            .map_err(|_| invalid())?;
        let mut rest = &frames[..];
        while !rest.is_empty() {
            let header =
                frame::peek(rest, limit)?.filter(|header| header.kind != FrameType::COMPRESSED);
            rest = header.and_then(|header| rest.get(header.frame_len..)).ok_or_else(invalid)?;
        }
        self.saved.fetch_add(frames.len().saturating_sub(body.len()) as u64, Relaxed);
        Ok(frames.into())
    }

    /// Takes uncompressed frames from the front of `run`, which must hold whole frames. If the
    /// first frame is compressed, it returns that frame's contents. Otherwise it returns the frames
    /// before the next compressed one.
    pub(crate) fn next_plain(&self, run: &mut Bytes, limit: usize) -> Result<Bytes, WireError> {
        let mut plain = 0;
        while let Some(header) = frame::peek(&run[plain..], limit)? {
            match (header.kind, plain) {
                (FrameType::COMPRESSED, 0) => {
                    return self
                        .unpack(&run.split_to(header.frame_len)[header.body_start..], limit);
                }
                (FrameType::COMPRESSED, _) => break,
                _ => plain += header.frame_len,
            }
        }
        Ok(run.split_to(plain))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_plain_frames_within_the_limit_are_unpacked() {
        let unpack = |frames: &[u8], limit| {
            Compression::default().unpack(&zstd::bulk::compress(frames, 1).unwrap(), limit)
        };
        assert_eq!(unpack(&[16, 1, 9, 17, 0], 5).unwrap(), [16, 1, 9, 17, 0][..]);
        assert!(matches!(unpack(&[16, 1, 9, 17, 0], 4), Err(WireError::TooLarge { size: 5, .. })));
        for frames in [&[16, 2, 9][..], &[16], &[255, 0]] {
            assert!(unpack(frames, 100).is_err(), "{frames:?}");
        }
        // The size that the first zstd frame declares bounds any that follow it.
        let twice = zstd::bulk::compress(&[0; 64], 1).unwrap().repeat(2);
        for body in [&twice[..], b"not zstd", b""] {
            assert!(Compression::default().unpack(body, 100).is_err());
        }
    }
}

//! The integers, byte strings and lists from which every stored structure is built.

use bytes::BufMut;
use mesh_wire::{NodeId, Topic};

use crate::Source;

/// Takes values from the front of untrusted bytes. `None` means that they do not fit the format.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub(crate) fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            if shift == 63 && byte > 1 {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    #[inline]
    pub(crate) fn blob(&mut self) -> Option<&'a [u8]> {
        let len = self.varint()?.try_into().ok()?;
        self.take(len)
    }

    #[inline]
    pub(crate) fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.blob()?).ok()
    }

    pub(crate) fn topic(&mut self) -> Option<Topic> {
        Topic::new(self.text()?).ok()
    }

    #[inline]
    pub(crate) fn source(&mut self) -> Option<Source> {
        Some(Source { origin: NodeId::from_bytes(self.array()?), epoch: self.u64()? })
    }

    /// Reads a count and that many items. Memory is allocated only for items that are there, whatever
    /// the count claims.
    pub(crate) fn list<T, C: FromIterator<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        (0..self.varint()?).map(|_| item(self)).collect()
    }
}

/// The writing side of [`Reader`].
pub(crate) trait Put: BufMut {
    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put_u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_u8(value as u8);
    }

    #[inline]
    fn put_blob(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.put_slice(bytes);
    }

    #[inline]
    fn put_source(&mut self, source: &Source) {
        self.put_slice(source.origin.as_bytes());
        self.put_u64_le(source.epoch);
    }

    fn put_list<I: ExactSizeIterator>(
        &mut self,
        items: I,
        mut put: impl FnMut(&mut Self, I::Item),
    ) {
        self.put_varint(items.len() as u64);
        items.for_each(|item| put(self, item));
    }
}

impl<B: BufMut> Put for B {}

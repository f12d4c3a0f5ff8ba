//! Unsigned LEB128.

use bytes::{BufMut, BytesMut};

use crate::WireError;

pub(crate) const MAX_LEN: usize = 10;

#[inline]
pub(crate) fn len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Writes `value` at `out[at..]` and returns the position after it.
#[inline]
pub(crate) fn write(out: &mut [u8], mut at: usize, mut value: u64) -> usize {
    while value >= 0x80 {
        out[at] = value as u8 | 0x80;
        value >>= 7;
        at += 1;
    }
    out[at] = value as u8;
    at + 1
}

pub(crate) fn put(out: &mut BytesMut, value: u64) {
    let mut bytes = [0; MAX_LEN];
    let end = write(&mut bytes, 0, value);
    out.put_slice(&bytes[..end]);
}

/// Reads a number from the front of `input`. `field` names it in errors.
#[inline]
pub(crate) fn take(input: &mut &[u8], field: &'static str) -> Result<u64, WireError> {
    let mut value = 0;
    for (index, &byte) in input.iter().enumerate() {
        if index == MAX_LEN - 1 && byte > 1 {
            return Err(WireError::Invalid(field));
        }
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            *input = &input[index + 1..];
            return Ok(value);
        }
    }
    Err(WireError::Truncated(field))
}

/// Reads a length and that many bytes from the front of `input`.
#[inline]
pub(crate) fn take_bytes<'a>(
    input: &mut &'a [u8],
    field: &'static str,
) -> Result<&'a [u8], WireError> {
    let len = usize::try_from(take(input, field)?).unwrap_or(usize::MAX);
    input.split_off(..len).ok_or(WireError::Truncated(field))
}

/// Reads a length and that many bytes of UTF-8 from the front of `input`.
pub(crate) fn take_str<'a>(
    input: &mut &'a [u8],
    field: &'static str,
) -> Result<&'a str, WireError> {
    str::from_utf8(take_bytes(input, field)?).map_err(|_| WireError::Invalid(field))
}

pub(crate) fn put_bytes(out: &mut BytesMut, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.put_slice(bytes);
}

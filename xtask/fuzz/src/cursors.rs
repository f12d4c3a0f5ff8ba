//! A cursor is what its text says or is refused, even where a client has made the checksum fit.
#![no_main]

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_event::{Cursor, CursorError};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(cursor) = String::from_utf8_lossy(input).parse::<Cursor>() {
        assert_eq!(cursor.to_string().parse(), Ok(cursor));
    }

    let sum = (xxhash_rust::xxh3::xxh3_64(input) as u32).to_le_bytes();
    let mut sealed = [input, &sum].concat();
    let parsed = URL_SAFE_NO_PAD.encode(&sealed).parse::<Cursor>();
    assert_eq!(parsed == Err(CursorError::Format), input.first() != Some(&1));
    let Ok(cursor) = parsed else { return };
    assert!(cursor.positions.len() * 11 <= input.len());

    let text = cursor.to_string();
    assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)));
    assert!(text.len() <= sealed.len().div_ceil(3) * 4);
    assert_eq!(format!(" {text}\r\n").parse(), Ok(cursor));

    let at = usize::from(sum[0]) % sealed.len();
    sealed[at] ^= 1 << (sum[1] % 8);
    assert_eq!(URL_SAFE_NO_PAD.encode(&sealed).parse::<Cursor>(), Err(CursorError::Damaged));
});

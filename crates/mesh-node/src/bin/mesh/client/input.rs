//! Payloads and headers from the command line, a file or standard input.

use std::io::{BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use mesh_wire::Headers;
use tokio::sync::mpsc;

/// The largest payload that any node accepts.
const MAX_PAYLOAD: u64 = 64 << 20;

pub(super) fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("write it as NAME=VALUE")
}

pub(super) fn headers(pairs: &[(String, String)]) -> Result<Headers> {
    Ok(pairs.iter().try_fold(Headers::new(), |headers, (name, value)| headers.with(name, value))?)
}

/// Reads the payload from an argument or a file, where the file `-` is standard input. Returns
/// `None` if neither was given.
pub(super) fn payload(text: Option<&str>, file: Option<&Path>) -> Result<Option<Vec<u8>>> {
    let Some(path) = file else { return Ok(text.map(Into::into)) };
    let mut bytes = Vec::new();
    let read = match path == Path::new("-") {
        true => std::io::stdin().take(MAX_PAYLOAD + 1).read_to_end(&mut bytes),
        false => std::fs::File::open(path)
            .and_then(|file| file.take(MAX_PAYLOAD + 1).read_to_end(&mut bytes)),
    };
    let size = read.with_context(|| format!("cannot read {path:?}"))?;
    ensure!(size as u64 <= MAX_PAYLOAD, "{path:?} is over 64 MiB, the most that any node takes");
    Ok(Some(bytes))
}

/// Passes on each line that is not empty, without its ending or a byte-order mark.
pub(super) fn read_lines(mut input: impl BufRead, lines: &mpsc::Sender<Vec<u8>>) -> Result<()> {
    for number in 1.. {
        let mut line = Vec::new();
        if input.by_ref().take(MAX_PAYLOAD + 2).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        ensure!(
            number > 1 || line.ends_with(b"\n") || !line.trim_ascii_end().contains(&b'\r'),
            "the input's lines end in CR alone; save it with LF or CRLF"
        );
        match line[..] {
            [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [1..=0x7f, 0, 1..=0x7f, 0, ..]
            | [0, 1..=0x7f, 0, 1..=0x7f, ..]
            | [1..=0x7f, 0, b'\n']
                if number == 1 =>
            {
                bail!("the input is UTF-16; save it as UTF-8")
            }
            // Any line may start with a byte-order mark, since files may have been joined with
            // `cat`.
            [0xef, 0xbb, 0xbf, ..] => drop(line.drain(..3)),
            _ => {}
        }
        line.pop_if(|byte| *byte == b'\n');
        while line.pop_if(|byte| *byte == b'\r').is_some() {}
        ensure!(
            line.len() as u64 <= MAX_PAYLOAD,
            "line {number} is over 64 MiB, the most that any node takes"
        );
        if !line.is_empty() && lines.blocking_send(line).is_err() {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8]) -> Result<Vec<String>> {
        let (sender, mut lines) = mpsc::channel(10);
        read_lines(input, &sender)?;
        Ok(std::iter::from_fn(|| String::from_utf8(lines.try_recv().ok()?).ok()).collect())
    }

    #[test]
    fn lines_are_the_same_however_they_were_saved_and_keep_their_spaces() {
        for text in ["é 1\nb \n", "\u{feff}é 1\r\n\r\nb ", "é 1\r\r\n\u{feff}b \r\n\n"] {
            assert_eq!(lines(text.as_bytes()).unwrap(), ["é 1", "b "], "{text:?}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused_by_name() {
        let refusal = |input: &[u8]| lines(input).unwrap_err().to_string();
        for text in ["\u{feff}é\n", "ab\nc", "1\n2", "1\r\n2"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let wide = Vec::from_iter(text.encode_utf16().flat_map(order));
                assert!(refusal(&wide).contains("UTF-16"), "{wide:?}");
            }
        }
        assert!(refusal(b"a\rb\r").contains("CR alone"));
    }
}

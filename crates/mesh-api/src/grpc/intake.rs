//! Checks requests before they are decoded, since an empty item takes 2 bytes on the wire and hundreds
//! in memory.

use axum::body::{Body, BodyDataStream};
use axum::extract::Request;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use mesh_wire::Headers;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::caller::Caller;
use crate::problem::Problem;
use crate::requests;

/// A flag and a length stand before each message.
const PREFIX: usize = 5;
const MAX_QUEUE_BATCH: usize = 1000;

/// What a method's requests repeat. A repeated field that is added to one belongs here too.
#[derive(Clone, Copy)]
enum Repeats {
    /// Field 1, each with its headers.
    Events,
    /// Field 3.
    Headers,
    /// Field 2: payloads or receipts.
    Jobs,
    Nothing,
}

struct Intake {
    caller: Caller,
    repeats: Repeats,
    /// For the whole body, unless it is a stream of requests.
    deadline: Option<Instant>,
    body: BodyDataStream,
    unread: BytesMut,
}

/// The same request, whose body fails at the first message that is over a limit.
pub(super) fn checked(caller: &Caller, request: Request) -> Request {
    let method = request.uri().path().rsplit('/').next().unwrap_or_default();
    let repeats = match method {
        "Publish" | "PublishStream" => Repeats::Events,
        "Call" | "CallStream" => Repeats::Headers,
        "Send" | "Ack" | "Nack" | "Extend" => Repeats::Jobs,
        _ => Repeats::Nothing,
    };
    let deadline = (!matches!(method, "PublishStream" | "Serve" | "Join"))
        .then(|| Instant::now() + caller.app.config.request_timeout);
    request.map(|body| {
        let intake = Intake {
            caller: caller.clone(),
            repeats,
            deadline,
            body: body.into_data_stream(),
            unread: BytesMut::new(),
        };
        Body::from_stream(stream::try_unfold(intake, |mut intake| async move {
            let message = intake.message().await?;
            Ok::<_, Status>(message.map(|message| (message, intake)))
        }))
    })
}

impl Intake {
    /// The next whole message, with its prefix.
    async fn message(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            if let Some(&[_, a, b, c, d]) = self.unread.first_chunk::<PREFIX>() {
                let (size, limit) =
                    (u32::from_be_bytes([a, b, c, d]) as usize, self.caller.max_body_size());
                if size > limit {
                    return Err(Status::out_of_range(format!(
                        "a message of {size} bytes is over the limit of {limit}"
                    )));
                } else if self.unread.len() >= PREFIX + size {
                    let message = self.unread.split_to(PREFIX + size).freeze();
                    self.check(&message[PREFIX..])?;
                    return Ok(Some(message));
                }
            }
            let chunk = match self.deadline {
                Some(deadline) => timeout_at(deadline, self.body.next()).await,
                None => Ok(self.body.next().await),
            };
            match chunk {
                Ok(Some(Ok(chunk))) => self.unread.extend_from_slice(&chunk),
                Ok(Some(Err(error))) => return Err(Status::from_error(Box::new(error))),
                Ok(None) if self.unread.is_empty() => return Ok(None),
                Ok(None) => return Err(malformed().into()),
                Err(_) => {
                    let detail = format!(
                        "the request did not arrive within {:?}",
                        self.caller.app.config.request_timeout
                    );
                    return Err(Problem::new("request_timeout", detail).into());
                }
            }
        }
    }

    fn check(&self, message: &[u8]) -> Result<(), Problem> {
        match self.repeats {
            Repeats::Events => {
                requests::check_batch(&self.caller, count(message, 1, check_headers)?)
            }
            Repeats::Headers => check_headers(message),
            Repeats::Jobs if count(message, 2, |_| Ok(()))? > MAX_QUEUE_BATCH => {
                Err(Problem::invalid("at most 1,000 messages or receipts can be passed at once"))
            }
            Repeats::Jobs | Repeats::Nothing => Ok(()),
        }
    }
}

fn check_headers(message: &[u8]) -> Result<(), Problem> {
    let (found, limit) = (count(message, 3, |_| Ok(()))?, Headers::MAX_COUNT);
    if found > limit {
        return Err(Problem::new(
            "invalid_headers",
            format!("{found} headers are over the limit of {limit}"),
        ));
    }
    Ok(())
}

fn malformed() -> Problem {
    Problem::invalid("the request is not a whole proto3 message")
}

/// How often `message` has the field `number`. Each of its values must pass `check`.
fn count(
    mut message: &[u8],
    number: u64,
    check: fn(&[u8]) -> Result<(), Problem>,
) -> Result<usize, Problem> {
    let mut found = 0;
    while !message.is_empty() {
        let (field, value) = take_field(&mut message).ok_or_else(malformed)?;
        if field == number {
            check(value)?;
            found += 1;
        }
    }
    Ok(found)
}

/// The number of the first field, and its bytes unless it is a varint.
fn take_field<'a>(message: &mut &'a [u8]) -> Option<(u64, &'a [u8])> {
    let key = take_varint(message)?;
    let size = match key & 7 {
        0 => take_varint(message).map(|_| 0)?,
        1 => 8,
        2 => usize::try_from(take_varint(message)?).ok()?,
        5 => 4,
        _ => return None,
    };
    let (value, rest) = message.split_at_checked(size)?;
    *message = rest;
    Some((key >> 3, value))
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64_u32).step_by(7) {
        let (&byte, rest) = bytes.split_first()?;
        *bytes = rest;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_counted_past_others_and_none_can_hide() {
        let events = |bytes: &[u8]| count(bytes, 1, check_headers).map_err(|problem| problem.code);
        assert_eq!(events(&[0x0a, 0, 0x10, 0x81, 1, 0x1d, 0x0a, 0, 0x0a, 0, 0x8a, 0, 0]), Ok(2));
        assert_eq!(events(&[0x1b, 0x1c, 0x0a, 0]), Err("invalid_request"));
        assert_eq!(events(&[0x0a, 9, 0]), Err("invalid_request"));
        assert_eq!(events(&[vec![0x0a, 128, 1], [0x1a_u8, 0].repeat(64)].concat()), Ok(1));
        assert_eq!(
            events(&[vec![0x0a, 130, 1], [0x1a_u8, 0].repeat(65)].concat()),
            Err("invalid_headers")
        );
    }
}

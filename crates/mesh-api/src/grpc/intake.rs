//! Checks the limits of each request message before it is decoded. Checking afterwards would be too
//! late, since an empty item of a repeated field takes 2 bytes on the wire and hundreds in memory.

use axum::body::{Body, BodyDataStream};
use axum::extract::Request;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use mesh_ingress::Caller;
use mesh_wire::Headers;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::problem::Problem;

/// The length of gRPC's prefix to each message: a compression flag, and the message's length.
const PREFIX: usize = 5;
const MAX_QUEUE_BATCH: usize = 1000;

/// The repeated field of a method's request whose items must be counted. If a request gets a new
/// repeated field, add it here too.
#[derive(Clone, Copy)]
enum RepeatedField {
    /// Events, in field 1, and the headers of each.
    Events,
    /// Headers, in field 3.
    Headers,
    /// Payloads or receipts of queue messages, in field 2.
    Jobs,
    Nothing,
}

struct CheckedBody {
    caller: Caller,
    repeated: RepeatedField,
    /// When the whole body must have arrived. A stream of requests has no deadline.
    deadline: Option<Instant>,
    body: BodyDataStream,
    unread: BytesMut,
}

/// Wraps the body of `request`, so that reading it fails at the first message that is over a limit.
pub(super) fn checked(caller: &Caller, request: Request) -> Request {
    let method = request.uri().path().rsplit('/').next().unwrap_or_default();
    let repeated = match method {
        "Publish" | "PublishStream" => RepeatedField::Events,
        "Call" | "CallStream" => RepeatedField::Headers,
        "Send" | "Ack" | "Nack" | "Extend" => RepeatedField::Jobs,
        _ => RepeatedField::Nothing,
    };
    let deadline = (!matches!(method, "PublishStream" | "Serve" | "Join"))
        .then(|| Instant::now() + caller.limits().request_timeout);
    request.map(|body| {
        let intake = CheckedBody {
            caller: caller.clone(),
            repeated,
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

impl CheckedBody {
    /// The next whole message, with its prefix.
    async fn message(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            if let Some(&[_, a, b, c, d]) = self.unread.first_chunk::<PREFIX>() {
                let (size, limit) =
                    (u32::from_be_bytes([a, b, c, d]) as usize, self.caller.max_request_size());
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
                        self.caller.limits().request_timeout
                    );
                    return Err(Problem::new("request_timeout", detail).into());
                }
            }
        }
    }

    fn check(&self, message: &[u8]) -> Result<(), Problem> {
        match self.repeated {
            RepeatedField::Events => {
                Ok(self.caller.check_batch(count(message, 1, check_headers)?)?)
            }
            RepeatedField::Headers => check_headers(message),
            RepeatedField::Jobs if count(message, 2, |_| Ok(()))? > MAX_QUEUE_BATCH => {
                Err(Problem::invalid("at most 1,000 messages or receipts can be passed at once"))
            }
            RepeatedField::Jobs | RepeatedField::Nothing => Ok(()),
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

/// Counts the occurrences of the field `number` in `message`. Each of its values must pass `check`.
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

/// Takes the first field off `message`. Returns its number and its bytes, which are empty for a
/// varint.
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
        let events =
            |bytes: &[u8]| count(bytes, 1, check_headers).map_err(|problem| problem.0.code());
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

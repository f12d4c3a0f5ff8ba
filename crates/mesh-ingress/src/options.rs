//! Options of a request that mean the same in every protocol.

use mesh_pubsub::{Message, Qos, Start};
use mesh_wire::{NodeId, Realm};

use crate::error::RequestError;

/// Parses where to begin reading: a `cursor` if there is one, and otherwise `from`, which is `now`,
/// `start` or an RFC 3339 time. Returns `None` if neither is given.
pub fn parse_start(
    from: Option<&str>,
    cursor: Option<&str>,
) -> Result<Option<Start>, RequestError> {
    Ok(Some(match (from, cursor) {
        (_, Some(cursor)) => Start::Cursor(cursor.parse()?),
        (None, None) => return Ok(None),
        (Some("now"), None) => Start::Now,
        (Some("start"), None) => Start::Beginning,
        // A `+` that was not escaped in a query string arrives as a space.
        (Some(text), None) => match mesh_units::parse_time(&text.replace(' ', "+")) {
            Ok(time) => Start::Time(time),
            Err(_) => {
                let forms = "\"now\", \"start\" or an RFC 3339 time such as 2026-01-31T08:00:00Z";
                return Err(RequestError::new(
                    "invalid_request",
                    format!("{text:?} is not {forms}"),
                ));
            }
        },
    }))
}

/// Parses the id, or else the name, of a node of `realm`.
pub fn parse_origin(realm: &Realm, text: &str) -> Result<NodeId, RequestError> {
    Ok(text.parse().or_else(|_| text.parse().map(|name| NodeId::new(realm, &name)))?)
}

/// Sets a message's QoS to the `level` that a client asked for. The default is 2 if the message has an
/// idempotency key and otherwise 1, so set the key first.
#[inline]
pub fn with_qos(message: Message, level: Option<u32>) -> Result<Message, RequestError> {
    let level = level.unwrap_or(if message.idempotency_key.is_some() { 2 } else { 1 });
    let invalid = || RequestError::new("invalid_request", "qos must be 0, 1 or 2");
    Ok(message.qos(Qos::from_level(level).ok_or_else(invalid)?))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn a_time_may_have_an_offset_whose_plus_became_a_space() {
        for text in ["1970-01-01T01:00:05+01:00", "1970-01-01T01:00:05 01:00"] {
            let start = parse_start(Some(text), None).unwrap();
            let expected = UNIX_EPOCH + Duration::from_secs(5);
            assert!(matches!(start, Some(Start::Time(time)) if time == expected), "{text}");
        }
        assert_eq!(parse_start(Some("yesterday"), None).unwrap_err().code(), "invalid_request");
        assert!(parse_start(Some("now"), Some("not a cursor")).is_err());
    }

    #[test]
    fn an_origin_is_an_id_or_a_name() {
        let realm = "com.example".parse().unwrap();
        let id = NodeId::new(&realm, &"n1".parse().unwrap());
        assert_eq!(parse_origin(&realm, "n1").unwrap(), id);
        assert_eq!(parse_origin(&realm, &id.to_string()).unwrap(), id);
    }
}

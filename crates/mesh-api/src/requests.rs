//! What the HTTP and gRPC handlers do alike.

use mesh_pubsub::{Message, PubSub, Qos, Receipt, Start};
use mesh_wire::NodeId;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::caller::Caller;
use crate::problem::Problem;

/// Where to begin reading, from `now`, `start` or a time, or else from a cursor.
pub(crate) fn start(from: Option<&str>, cursor: Option<&str>) -> Result<Option<Start>, Problem> {
    Ok(Some(match (from, cursor) {
        (_, Some(cursor)) => Start::Cursor(cursor.parse()?),
        (None, None) => return Ok(None),
        (Some("now"), None) => Start::Now,
        (Some("start"), None) => Start::Beginning,
        // A `+` that was not escaped in a query arrives as a space.
        (Some(text), None) => match OffsetDateTime::parse(&text.replace(' ', "+"), &Rfc3339) {
            Ok(time) => Start::Time(time.into()),
            Err(_) => {
                let forms = "\"now\", \"start\" or an RFC 3339 time such as 2026-01-31T08:00:00Z";
                return Err(Problem::invalid(format!("{text:?} is not {forms}")));
            }
        },
    }))
}

/// A node, from its id or its name.
pub(crate) fn origin(realm: &PubSub, text: &str) -> Result<NodeId, Problem> {
    Ok(text.parse().or_else(|_| text.parse().map(|name| NodeId::new(realm.realm(), &name)))?)
}

/// Sets the QoS of a message that has its other options. Clients' events are stored by default.
#[inline]
pub(crate) fn with_qos(message: Message, level: Option<u32>) -> Result<Message, Problem> {
    let level = level.unwrap_or(if message.idempotency_key.is_some() { 2 } else { 1 });
    Ok(message
        .qos(Qos::from_level(level).ok_or_else(|| Problem::invalid("qos must be 0, 1 or 2"))?))
}

pub(crate) fn check_batch(caller: &Caller, len: usize) -> Result<(), Problem> {
    match caller.app.config.max_batch {
        limit if len > limit => {
            Err(Problem::too_large(format!("a batch of {len} events is over the limit of {limit}")))
        }
        _ => Ok(()),
    }
}

/// Publishes all of the messages, or none.
pub(crate) async fn publish_all(
    caller: &Caller,
    messages: impl ExactSizeIterator<Item = Result<Message, Problem>>,
) -> Result<Vec<Receipt>, Problem> {
    check_batch(caller, messages.len())?;
    let checked = |message: Message| Ok(caller.realm.check(&message).map(|()| message)?);
    let messages = messages
        .enumerate()
        .map(|(index, message)| message.and_then(checked).map_err(|problem| problem.at(index)));
    let (messages, realm) = (messages.collect::<Result<_, _>>()?, caller.realm.clone());
    // In a task of its own, so that a client that hangs up does not leave half a batch published.
    let published = tokio::spawn(async move { realm.publish_all(messages).await });
    Ok(published.await.map_err(|_| mesh_pubsub::Error::Closed)??)
}

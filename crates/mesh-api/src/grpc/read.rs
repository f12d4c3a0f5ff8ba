//! `Subscribe` and `Replay`.

use std::task::{Context, Poll, ready};

use futures_util::{StreamExt, stream};
use mesh_ingress::{Caller, EventStream};
use mesh_proto::convert::EventWriter;
use mesh_proto::v1 as proto;
use mesh_proto::{Delivery, DeliveryWriter};
use mesh_pubsub::{Error, History, Start, Subscribe};

use super::support::{Responses, given, until};
use crate::problem::Problem;

/// Events that are already waiting are sent together, up to about this many bytes of memory.
const BATCH: usize = 128 << 10;

pub(super) fn prepare(
    caller: &Caller,
    request: &proto::SubscribeRequest,
) -> Result<Subscribe, Problem> {
    let start = mesh_ingress::parse_start(given(&request.start), given(&request.cursor))?
        .unwrap_or_default();
    let subscribe =
        caller.pubsub_for(Some(&request.realm)).subscribe(&request.pattern).start(start);
    Ok(given(&request.group).into_iter().fold(subscribe, Subscribe::group))
}

pub(super) async fn subscribe(
    caller: &Caller,
    request: proto::SubscribeRequest,
) -> Result<Responses<Delivery>, Problem> {
    let (subscribe, end) = (prepare(caller, &request)?, caller.open_stream()?);
    let (mut subscription, confirmation) = EventStream::subscribe(subscribe).await?;
    let first = proto::SubscribeResponse {
        subscribed: Some((&confirmation).into()),
        cursor: subscription.cursor().to_string(),
        ..Default::default()
    };
    let batches =
        stream::poll_fn(move |cx| poll_batch(&mut subscription, request.compact, cx).map(Some));
    Ok(until(end, stream::iter([Ok(DeliveryWriter::new(false).finish(&first))]).chain(batches)))
}

/// Waits for one item, and adds those that are already waiting behind it. A gap ends the batch.
fn poll_batch(
    subscription: &mut EventStream,
    compact: bool,
    cx: &mut Context<'_>,
) -> Poll<Result<Delivery, Problem>> {
    let mut item = ready!(subscription.poll_next_unpin(cx)).ok_or(Error::Closed)?;
    let (mut batch, mut writer, mut bytes) =
        (proto::SubscribeResponse::default(), DeliveryWriter::new(compact), 0);
    loop {
        match item {
            Ok(event) => {
                bytes += event.weight();
                writer.push(event);
            }
            Err(gap) => batch.gap = Some((&gap).into()),
        }
        match (bytes < BATCH && batch.gap.is_none()).then(|| subscription.poll_next_unpin(cx)) {
            Some(Poll::Ready(Some(next))) => item = next,
            _ => break,
        }
    }
    if !compact {
        batch.cursor = subscription.cursor().to_string();
    }
    Poll::Ready(Ok(writer.finish(&batch)))
}

pub(super) async fn replay(
    caller: &Caller,
    request: proto::ReplayRequest,
) -> Result<proto::ReplayResponse, Problem> {
    let realm = caller.pubsub_for(Some(&request.realm));
    let start = mesh_ingress::parse_start(given(&request.start), given(&request.cursor))?;
    let mut history = realm.history(&request.pattern).start(start.unwrap_or(Start::Beginning));
    if let Some(origin) = given(&request.origin) {
        history = history.origin(mesh_ingress::parse_origin(realm.realm(), origin)?);
    }
    history = request.offset.into_iter().fold(history, History::offset);
    let page =
        request.limit.map(|limit| limit as usize).into_iter().fold(history, History::limit).await?;
    let mut writer = EventWriter::new(request.compact);
    Ok(proto::ReplayResponse {
        events: page.events.into_iter().map(|event| writer.write(event)).collect(),
        gaps: page.gaps.iter().map(Into::into).collect(),
        cursor: page.cursor.to_string(),
        more: page.more,
    })
}

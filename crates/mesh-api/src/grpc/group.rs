//! `Join`: a client that is a member of a group, and reports which events its program has taken.

use futures_util::{StreamExt, stream};
use mesh_ingress::Caller;
use mesh_proto::v1::{self as proto, join_request::Kind};
use mesh_proto::{Delivery, DeliveryWriter};
use mesh_pubsub::{Error, Event, Gap, RemoteMember};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::read;
use super::support::{Responses, unreadable};
use crate::problem::Problem;

pub(super) async fn join(
    caller: &Caller,
    mut requests: Streaming<proto::JoinRequest>,
) -> Result<Responses<Delivery>, Problem> {
    let (end, timeout) = (caller.open_stream()?, caller.limits().request_timeout);
    let late =
        |_| Problem::new("request_timeout", format!("no `subscribe` arrived within {timeout:?}"));
    let first = tokio::time::timeout(timeout, requests.message()).await.map_err(late)?;
    let Some(Kind::Subscribe(request)) =
        first.map_err(|status| unreadable(&status))?.and_then(|first| first.kind)
    else {
        return Err(Problem::invalid("the first request must be a `subscribe`"));
    };
    let member = read::prepare(caller, &request)?.join_remotely().await?;
    let first = DeliveryWriter::new(false).finish(&proto::SubscribeResponse {
        subscribed: Some(member.confirmation().into()),
        cursor: member.cursor().to_string(),
        ..Default::default()
    });
    // The task is not aborted with the response stream, so that it still reads the last report of a
    // client that hangs up.
    let (out, mut batches) = mpsc::channel(1);
    let task = tokio::spawn(async move {
        tokio::select! {
            biased;
            error = end => Err(Problem(error)),
            outcome = dispatch(member, request.compact, requests, out) => outcome,
        }
    });
    let batches = stream::iter([first]).chain(stream::poll_fn(move |cx| batches.poll_recv(cx)));
    let ending =
        stream::once(task).filter_map(async |outcome| Some(Err(outcome.ok()?.err()?.into())));
    Ok(batches.map(Ok).chain(ending).boxed())
}

/// Sends a batch whenever the client asks for one, and passes the client's reports on to the group.
async fn dispatch(
    mut member: RemoteMember,
    compact: bool,
    mut requests: Streaming<proto::JoinRequest>,
    out: mpsc::Sender<Delivery>,
) -> Result<(), Problem> {
    let mut asked = false;
    loop {
        let next = async { (out.reserve().await, member.next_batch().await) };
        let request = tokio::select! {
            biased;
            request = requests.message() => request.map_err(|status| unreadable(&status))?,
            (room, batch) = next, if asked => {
                let Ok(room) = room else { return Ok(()) };
                room.send(encode(batch.ok_or(Error::Closed)?, compact));
                asked = false;
                continue;
            }
        };
        // A reset stream looks the same as one that ended, so the events that were not reported are
        // left in doubt, and not released.
        let Some(request) = request else { return Ok(()) };
        let Some(Kind::Report(report)) = request.kind else {
            return Err(Problem::invalid("after `subscribe`, a request must be a `report`"));
        };
        member.confirm(report.taken as usize);
        if report.leave {
            member.leave().await;
            return Ok(());
        } else if report.release || report.more {
            member.release();
        }
        asked |= report.more;
    }
}

fn encode(batch: Vec<Result<Event, Gap>>, compact: bool) -> Delivery {
    let (mut writer, mut rest) =
        (DeliveryWriter::new(compact), proto::SubscribeResponse::default());
    for item in batch {
        match item {
            Ok(event) => writer.push(event),
            Err(gap) => rest.gap = Some((&gap).into()),
        }
    }
    writer.finish(&rest)
}

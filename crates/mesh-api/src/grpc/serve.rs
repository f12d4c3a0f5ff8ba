//! `Serve`: a client that provides procedures.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use mesh_ingress::Caller;
use mesh_proto::convert;
use mesh_proto::v1::serve_response::Kind as Outgoing;
use mesh_proto::v1::{self as proto, reply, serve_request};
use mesh_pubsub::{Error, Provider, Request};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;

use super::support::{Responses, unreadable};
use crate::auth::Peer;
use crate::liveness::Liveness;
use crate::problem::Problem;

const DEFAULT_CONCURRENCY: usize = 64;
const MAX_CONCURRENCY: usize = 1024;
/// Reading of a stream pauses while this many bytes of reply parts are waiting for their callers.
const MAX_WAITING: usize = 64 << 20;
/// While reading is paused, a call whose caller has taken no part for this long is cancelled, to
/// make room.
const STALL: Duration = Duration::from_secs(2);

/// A reply, and its share of [`MAX_WAITING`].
type Reply = (reply::Kind, Option<OwnedSemaphorePermit>);

pub(super) async fn serve(
    caller: &Caller,
    request: tonic::Request<Streaming<proto::ServeRequest>>,
) -> Result<Responses<proto::ServeResponse>, Problem> {
    let liveness = request.extensions().get::<Arc<Peer>>().ok_or(Error::Closed)?.liveness.clone();
    let mut requests = request.into_inner();
    let (end, timeout) = (caller.open_stream()?, caller.limits().request_timeout);
    let late =
        |_| Problem::new("request_timeout", format!("no `register` arrived within {timeout:?}"));
    let first = tokio::time::timeout(timeout, requests.message()).await.map_err(late)?;
    let Some(serve_request::Kind::Register(register)) =
        first.map_err(|status| unreadable(&status))?.and_then(|first| first.kind)
    else {
        return Err(Problem::invalid("the first request must be a `register`"));
    };
    let concurrency = match register.concurrency as usize {
        0 => DEFAULT_CONCURRENCY,
        count @ 1..=MAX_CONCURRENCY => count,
        _ => return Err(Problem::invalid("the concurrency must be at most 1,024")),
    };
    let provider = caller.pubsub_for(Some(&register.realm)).serve(&register.pattern).await?;
    let (registered, (out, mut outgoing)) =
        (Outgoing::Registered(provider.confirmation().into()), mpsc::channel(16));
    // This runs in a task, so that a provider whose credential expires is withdrawn even if it has
    // stopped reading.
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::select! {
            biased;
            error = end => Err(Problem(error)),
            outcome = dispatch(provider, concurrency, requests, out, &liveness) => outcome,
        }
    }));
    let outgoing =
        stream::iter([registered]).chain(stream::poll_fn(move |cx| outgoing.poll_recv(cx)));
    let ending =
        stream::once(task).filter_map(async |outcome| Some(Err(outcome.ok()?.err()?.into())));
    Ok(outgoing.map(|kind| Ok(proto::ServeResponse { kind: Some(kind) })).chain(ending).boxed())
}

/// Sends calls to the client, and passes each reply to the task of its call. While the client is
/// unresponsive, new calls go to other providers, and it keeps those that it already has.
async fn dispatch(
    provider: Provider,
    concurrency: usize,
    mut requests: Streaming<proto::ServeRequest>,
    out: mpsc::Sender<Outgoing>,
    liveness: &Liveness,
) -> Result<(), Problem> {
    let (mut provider, mut tasks, mut last_id) = (Some(provider), JoinSet::new(), 0);
    let (mut calls, room) =
        (HashMap::<u64, mpsc::Sender<Reply>>::new(), Arc::new(Semaphore::new(MAX_WAITING)));
    let mut listening = true;
    let mut responsive = pin!(stream::unfold(true, async |was_responsive| {
        match was_responsive {
            true => liveness.until_silent().await,
            false => liveness.until_responsive().await,
        }
        Some((!was_responsive, !was_responsive))
    }));
    while provider.is_some() || !tasks.is_empty() {
        let takes_more = provider.is_some() && tasks.len() < concurrency;
        tokio::select! {
            request = async { provider.as_mut()?.recv().await }, if takes_more => {
                let (sender, replies) = mpsc::channel(mesh_proto::FIRST_CREDIT + 1);
                last_id += 1;
                calls.insert(last_id, sender);
                tasks.spawn(relay_call(last_id, request.ok_or(Error::Closed)?, replies, out.clone(), room.clone()));
            }
            Some(responsive) = responsive.next() => match &mut provider {
                Some(provider) if responsive => provider.resume(),
                Some(provider) => provider.pause(),
                None => {}
            },
            Some(done) = tasks.join_next() => drop(calls.remove(&done.map_err(|_| Error::Closed)?)),
            message = requests.message(), if listening => match message.map_err(|status| unreadable(&status))?.map(|message| message.kind) {
                Some(Some(serve_request::Kind::Reply(proto::Reply { call_id, kind }))) => {
                    let kind = kind.ok_or_else(|| Problem::invalid("a reply must have a payload, or say why not"))?;
                    // An unknown id belongs to a call that has been cancelled.
                    let Some(call) = calls.get(&call_id) else { continue };
                    let size = match &kind { reply::Kind::Part(part) => part.len().min(MAX_WAITING), _ => 0 };
                    let _ = call.send((kind, room.clone().acquire_many_owned(size as u32).await.ok())).await;
                }
                Some(Some(serve_request::Kind::Withdraw(_))) => provider = None,
                Some(_) => return Err(Problem::invalid("after `register`, a request must be a `reply` or `withdraw`")),
                // The replies that were sent before the end still reach their callers.
                None => (provider, listening, calls) = (None, false, HashMap::new()),
            },
        }
    }
    Ok(())
}

/// Sends one call to the client, and passes its replies to the caller. Returns the call's id.
async fn relay_call(
    id: u64,
    mut request: Request,
    mut replies: mpsc::Receiver<Reply>,
    out: mpsc::Sender<Outgoing>,
    room: Arc<Semaphore>,
) -> u64 {
    let call = proto::IncomingCall {
        id,
        procedure: request.procedure().to_string(),
        payload: request.payload().clone(),
        headers: convert::header_map(request.headers()),
        timeout_ms: request.deadline().saturating_duration_since(Instant::now()).as_millis() as u32,
        streamed: request.is_streamed(),
    };
    // If this task is dropped before the call is queued for the client, the call can still go to
    // another provider.
    request.set_delivered(false);
    request.set_delivered(out.send(Outgoing::Call(call)).await.is_ok());
    loop {
        let (kind, _permit) = tokio::select! {
            reply = replies.recv() => reply.unwrap_or((reply::Kind::Abandoned(true), None)),
            () = request.cancelled() => break,
        };
        match kind {
            reply::Kind::Part(part) => {
                let sent = tokio::select! {
                    biased;
                    sent = request.send(part) => sent.is_ok(),
                    () = stalled(&room) => false,
                };
                if !sent {
                    break;
                }
                let _ = out.send(Outgoing::Credit(id)).await;
                continue;
            }
            reply::Kind::Payload(payload) => request.reply(payload),
            reply::Kind::End(_) => request.finish(),
            reply::Kind::Fault(fault) => request.fail(fault.into()),
            reply::Kind::Declined(_) => decline(request),
            reply::Kind::Abandoned(_) => {}
        }
        return id;
    }
    drop((request, replies));
    let _ = out.send(Outgoing::Cancel(id)).await;
    id
}

/// Resolves once a part has waited for [`STALL`] and the stream has no room for more parts.
async fn stalled(room: &Semaphore) {
    tokio::time::sleep(STALL).await;
    // A task that is waiting for room takes all the permits that are left, so zero means that the
    // stream is blocked.
    while room.available_permits() > 0 {
        tokio::time::sleep(STALL / 10).await;
    }
}

/// Drops a call as one that has not run, so that it goes to another provider.
fn decline(mut request: Request) {
    request.set_delivered(false);
}

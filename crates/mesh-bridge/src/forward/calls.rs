//! Calls and sends to queues, which travel against a route's direction.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use mesh_event::encoding::QueueBatch;
use mesh_event::{Fault, Request};
use mesh_gateway::{Crossing, Decision, Denial, Name, Operation};
use mesh_pubsub::{CrossingError, CrossingFault, Error, Provider};
use mesh_wire::Topic;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::lane::{Entry, Lane};

/// The calls under way on one route, and apart from them the sends to queues. Others wait.
const MAX_CALLS: usize = 1024;

/// The calls and sends that are crossing a route. They outlast a restart of the route that changes only
/// which realms it takes from a partner.
#[derive(Debug)]
pub(crate) struct InFlight {
    calls: Arc<Semaphore>,
    sends: Arc<Semaphore>,
    tasks: TaskTracker,
    stop: Mutex<CancellationToken>,
}

impl Default for InFlight {
    fn default() -> Self {
        let room = || Arc::new(Semaphore::new(MAX_CALLS));
        Self { calls: room(), sends: room(), tasks: TaskTracker::new(), stop: Mutex::default() }
    }
}

impl InFlight {
    /// Ends those that are under way, and waits until they have.
    pub(crate) async fn end(&self) {
        std::mem::take(&mut *self.stop.lock()).cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

pub(crate) async fn start(lane: &Arc<Lane>) -> Option<()> {
    let patterns = lane.far.patterns(lane.route.landings(), false);
    for provider in
        join_all(patterns.iter().map(|pattern| lane.target.serve(pattern.clone()))).await
    {
        match provider {
            Ok(provider) => lane.spawn(lane.stop.clone().run_until_cancelled_owned(take(
                lane.clone(),
                provider,
                Operation::Call,
            ))),
            Err(error) => {
                lane.complain("take calls", Some(format!("cannot take some calls: {error}")));
            }
        }
    }
    Some(())
}

/// Stands in the far realm for each queue that the policy lets it send to, so that it can be listed there.
pub(crate) async fn mirror_queues(lane: Arc<Lane>) {
    let mut changes = lane.near.port.changes();
    let mut mirrored = BTreeMap::<Topic, DropGuard>::new();
    loop {
        let far_name = |(wire, _): (Topic, _)| {
            let Decision::Crosses(crossing) = lane.route.decide(&lane.near.name(&wire)?) else {
                return None;
            };
            lane.route.resolve(Operation::Enqueue, crossing.name()).ok()?;
            lane.far.wire(crossing.name(), true)
        };
        if let Ok(queues) = lane.near.port.queues().await {
            let wanted: BTreeSet<_> = queues.into_iter().filter_map(far_name).collect();
            mirrored.retain(|wire, _| wanted.contains(wire));
            for wire in wanted {
                let (false, Ok(pattern)) = (mirrored.contains_key(&wire), wire.as_str().parse())
                else {
                    continue;
                };
                let (stop, own) = (lane.stop.child_token(), lane.clone());
                mirrored.insert(wire, stop.clone().drop_guard());
                lane.spawn(stop.run_until_cancelled_owned(async move {
                    match own.target.serve(pattern).await {
                        Ok(provider) => _ = take(own, provider, Operation::Enqueue).await,
                        Err(error) => own.complain(
                            "offer queues",
                            Some(format!("cannot offer a queue: {error}")),
                        ),
                    }
                }));
            }
        }
        tokio::select! { () = changes.next() => {}, () = sleep(Duration::from_secs(60)) => {} }
    }
}

async fn take(lane: Arc<Lane>, mut provider: Provider, operation: Operation) -> Option<()> {
    let InFlight { calls, sends, tasks, stop } = &lane.standing.in_flight;
    let room = if operation == Operation::Enqueue { sends } else { calls };
    loop {
        let mut request = provider.recv().await?;
        // If the lane stops while it waits for room, the caller may ask again.
        request.set_delivered(false);
        let (permit, own) = (room.clone().acquire_owned().await.ok()?, lane.clone());
        request.set_delivered(true);
        tasks.spawn(stop.lock().clone().run_until_cancelled_owned(async move {
            match Box::pin(pass(&own, &mut request, operation)).await {
                Ok(Some(last)) => request.reply(last),
                Ok(None) => request.finish(),
                Err(fault) => request.fail(fault),
            }
            drop(permit);
        }));
    }
}

fn refusal(fault: CrossingFault, detail: impl Into<String>) -> Fault {
    Error::from(CrossingError::new(fault, detail)).into_fault()
}

/// Makes the call on the near side. Returns its last reply.
async fn pass(
    lane: &Lane,
    request: &mut Request,
    operation: Operation,
) -> Result<Option<Bytes>, Fault> {
    let is_send = operation == Operation::Enqueue;
    let far = lane
        .far
        .name(request.procedure())
        .ok_or_else(|| refusal(CrossingFault::Denied, "that is not a name"))?;
    let refuse = |why: Denial| deny(lane, operation, &far, why);
    if is_send && request.headers().get("mesh-action") != Some("publish") {
        return Err(refuse(Denial::Operation));
    }
    let crossing = lane.route.resolve(operation, &far).map_err(refuse)?;
    let wire =
        lane.near.wire(crossing.original(), is_send).ok_or_else(|| refuse(Denial::BadName))?;
    let headers = lane.route.transform_request(request.headers().clone()).map_err(refuse)?;
    // Jobs go into the realm that the policy protects, so they are counted, and not changed.
    let shipment = if is_send { QueueBatch::decode(request.payload().clone()) } else { None };
    let messages = shipment.map_or(1, |shipment| shipment.entries.len().max(1));
    if let Err(wait) = lane.acquire_many(
        crossing.original(),
        messages,
        headers.encoded_len() + request.payload().len(),
    ) {
        lane.limited(operation, "refused", crossing.original());
        return Err(refusal(
            CrossingFault::RateLimited,
            format!(
                "the gateway's rate limit is reached; try again in {} ms",
                wait.as_millis() + 1
            ),
        ));
    }
    record(lane, "requested", operation, &crossing, request.payload()).await?;

    // It gives up a little before the caller, so that the caller learns why.
    let left = request.deadline().saturating_duration_since(Instant::now());
    let timeout =
        (left - (left / 10).min(Duration::from_millis(250))).max(Duration::from_millis(1));
    let call = lane
        .near
        .port
        .from_realm(lane.route.to())
        .call(wire, request.payload().clone())
        .headers(headers)
        .timeout(timeout);
    if is_send || !request.is_streamed() {
        let reply = tokio::select! { reply = call.into_future() => reply, () = request.cancelled() => return Ok(None) };
        let reply = or_fault(lane, operation, &crossing, reply).await?;
        // A queue's answer is the mesh's own, and holds nothing of the realm's.
        return if is_send {
            Ok(Some(reply))
        } else {
            reply_to(lane, &crossing, &reply, true).await.map(Some)
        };
    }
    let (mut replies, mut first) = (call.stream(), true);
    while let Some(reply) =
        tokio::select! { reply = replies.recv() => reply, () = request.cancelled() => None }
    {
        let reply = or_fault(lane, operation, &crossing, reply).await?;
        let reply = reply_to(lane, &crossing, &reply, std::mem::take(&mut first)).await?;
        if request.send(reply).await.is_err() {
            break;
        }
    }
    Ok(None)
}

/// The caller is not told which line of the policy it was.
fn deny(lane: &Lane, operation: Operation, name: &Name, why: Denial) -> Fault {
    lane.deny(operation, why.code(), name, 1);
    refusal(
        CrossingFault::Denied,
        format!(
            "the gateway's policy does not let this {operation} of {} cross ({})",
            name.topic(),
            why.code()
        ),
    )
}

/// A failure crosses as a reply does: only once it is on the record.
async fn or_fault(
    lane: &Lane,
    operation: Operation,
    crossing: &Crossing,
    reply: Result<Bytes, Error>,
) -> Result<Bytes, Fault> {
    let fault = match reply {
        Ok(reply) => return Ok(reply),
        Err(error) => hide(lane, error.into_fault()),
    };
    let text = format!("{}: {}", fault.code(), fault.message());
    record(lane, "failed", operation, crossing, text.as_bytes()).await?;
    Err(fault)
}

/// An error's text is free prose, which cannot be anonymised.
fn hide(lane: &Lane, fault: Fault) -> Fault {
    if lane.route.anonymises() {
        Fault::new(
            fault.code(),
            "the call failed in the other realm; the gateway withholds the details",
        )
    } else {
        fault
    }
}

/// The `first` reply is part of the message that the call was charged as.
async fn reply_to(
    lane: &Lane,
    crossing: &Crossing,
    reply: &Bytes,
    first: bool,
) -> Result<Bytes, Fault> {
    let reply = lane
        .route
        .transform_reply(reply)
        .map_err(|why| deny(lane, Operation::Call, crossing.name(), why))?;
    if first {
        let tenant = lane.tenant(crossing.original());
        lane.standing.limiter.lock().charge_bytes(
            lane.hub.started.elapsed(),
            tenant.as_ref(),
            reply.len(),
        );
    } else {
        let mut is_counted = false;
        while let Err(wait) = lane.acquire(crossing.original(), reply.len()) {
            if !std::mem::replace(&mut is_counted, true) {
                lane.limited(Operation::Call, "delayed", crossing.original());
            }
            sleep(wait).await;
        }
    }
    record(lane, "replied", Operation::Call, crossing, &reply).await.map(|()| reply)
}

async fn record(
    lane: &Lane,
    kind: &'static str,
    operation: Operation,
    crossing: &Crossing,
    payload: &[u8],
) -> Result<(), Fault> {
    lane.audit(kind, operation, None, [Entry::new(crossing, payload)].into_iter()).await.map_err(
        |_| match kind {
            "requested" => refusal(
                CrossingFault::NoGateway,
                "the gateway cannot write its audit trail; try again later",
            ),
            // The call has run, so this must not look like an error that is safe to retry.
            _ => Error::Closed.into_fault(),
        },
    )
}

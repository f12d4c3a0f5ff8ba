//! Forwards calls and sends to queues. Both travel against a route's direction: from the far realm
//! to the near one.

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

use crate::worker::{RouteWorker, Transfer};

/// The most calls that are under way on one route. Sends to queues have a separate limit of the
/// same size. Further requests wait.
const MAX_CALLS: usize = 1024;

/// The calls and sends that are crossing a route. They outlive a restart of the route that changes
/// only which realms it takes from a partner.
#[derive(Debug)]
pub(crate) struct InFlight {
    calls: Arc<Semaphore>,
    sends: Arc<Semaphore>,
    tasks: TaskTracker,
    stop: Mutex<CancellationToken>,
}

impl Default for InFlight {
    fn default() -> Self {
        let permits = || Arc::new(Semaphore::new(MAX_CALLS));
        Self {
            calls: permits(),
            sends: permits(),
            tasks: TaskTracker::new(),
            stop: Mutex::default(),
        }
    }
}

impl InFlight {
    /// Cancels the requests that are under way, and waits for their tasks to end.
    pub(crate) async fn cancel(&self) {
        std::mem::take(&mut *self.stop.lock()).cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// Provides the route's outputs as procedures in the far realm.
pub(crate) async fn start(worker: &Arc<RouteWorker>, in_flight: &Arc<InFlight>) -> Option<()> {
    let patterns = worker.outputs();
    for provider in
        join_all(patterns.iter().map(|pattern| worker.target.serve(pattern.clone()))).await
    {
        match provider {
            Ok(provider) => worker.spawn_cancellable(accept(
                worker.clone(),
                in_flight.clone(),
                provider,
                Operation::Call,
            )),
            Err(error) => {
                worker
                    .reporter
                    .set_problem("take calls", Some(format!("cannot take some calls: {error}")));
            }
        }
    }
    Some(())
}

/// Provides, in the far realm, each near queue that the policy lets it send to. Each is provided by
/// name, so that members can list it.
pub(crate) async fn mirror_queues(worker: Arc<RouteWorker>, in_flight: Arc<InFlight>) {
    let mut changes = worker.near.handle.changes();
    let mut mirrored = BTreeMap::<Topic, DropGuard>::new();
    loop {
        let far_name = |(wire, _): (Topic, _)| {
            let Decision::Crosses(crossing) = worker.route.decide(&worker.near.name_of(&wire)?)
            else {
                return None;
            };
            worker.route.resolve(Operation::Enqueue, crossing.name()).ok()?;
            worker.far.to_wire(crossing.name(), true)
        };
        if let Ok(queues) = worker.near.handle.queues().await {
            let wanted: BTreeSet<_> = queues.into_iter().filter_map(far_name).collect();
            mirrored.retain(|wire, _| wanted.contains(wire));
            for wire in wanted {
                let (false, Ok(pattern)) = (mirrored.contains_key(&wire), wire.as_str().parse())
                else {
                    continue;
                };
                let (stop, own, in_flight) =
                    (worker.stop.child_token(), worker.clone(), in_flight.clone());
                mirrored.insert(wire, stop.clone().drop_guard());
                worker.spawn(stop.run_until_cancelled_owned(async move {
                    match own.target.serve(pattern).await {
                        Ok(provider) => {
                            _ = accept(own, in_flight, provider, Operation::Enqueue).await;
                        }
                        Err(error) => own.reporter.set_problem(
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

/// Takes requests from `provider`, and forwards each in a task of `in_flight`.
async fn accept(
    worker: Arc<RouteWorker>,
    in_flight: Arc<InFlight>,
    mut provider: Provider,
    operation: Operation,
) -> Option<()> {
    let InFlight { calls, sends, tasks, stop } = &*in_flight;
    let permits = if operation == Operation::Enqueue { sends } else { calls };
    loop {
        let mut request = provider.recv().await?;
        // If the worker is stopped while this waits for a permit, the caller may safely try again.
        request.set_delivered(false);
        let (permit, own) = (permits.clone().acquire_owned().await.ok()?, worker.clone());
        request.set_delivered(true);
        tasks.spawn(stop.lock().clone().run_until_cancelled_owned(async move {
            match Box::pin(forward(&own, &mut request, operation)).await {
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

/// Makes the call in the near realm. Returns its last reply, unless the replies were streamed or
/// the caller has gone.
async fn forward(
    worker: &RouteWorker,
    request: &mut Request,
    operation: Operation,
) -> Result<Option<Bytes>, Fault> {
    let is_send = operation == Operation::Enqueue;
    let far = worker
        .far
        .name_of(request.procedure())
        .ok_or_else(|| refusal(CrossingFault::Denied, "that is not a name"))?;
    let refuse = |why: Denial| deny(worker, operation, &far, why);
    if is_send && request.headers().get("mesh-action") != Some("publish") {
        return Err(refuse(Denial::Operation));
    }
    let crossing = worker.route.resolve(operation, &far).map_err(refuse)?;
    let wire =
        worker.near.to_wire(crossing.original(), is_send).ok_or_else(|| refuse(Denial::BadName))?;
    let headers = worker.route.transform_request(request.headers().clone()).map_err(refuse)?;
    // Jobs travel into the realm that the policy protects, so they are counted but not anonymised.
    let batch = if is_send { QueueBatch::decode(request.payload().clone()) } else { None };
    let jobs = batch.iter().flat_map(|batch| &batch.entries);
    let mut payloads: Vec<&[u8]> = jobs.map(|job| &job.payload[..]).collect();
    if payloads.is_empty() {
        payloads.push(request.payload());
    }
    if let Err(wait) = worker.limiter.acquire(
        crossing.original(),
        payloads.len(),
        headers.encoded_len() + request.payload().len(),
    ) {
        worker.reporter.rate_limited(operation, "refused", crossing.original());
        return Err(refusal(
            CrossingFault::RateLimited,
            format!(
                "the gateway's rate limit is reached; try again in {} ms",
                wait.as_millis() + 1
            ),
        ));
    }
    audit(worker, "requested", operation, &crossing, &payloads).await?;

    // The gateway gives up a little before the caller does, so that the caller learns why.
    let left = request.deadline().saturating_duration_since(Instant::now());
    let timeout =
        (left - (left / 10).min(Duration::from_millis(250))).max(Duration::from_millis(1));
    let call = worker
        .near
        .handle
        .acting_for(worker.route.to())
        .call(wire, request.payload().clone())
        .headers(headers)
        .timeout(timeout);
    if is_send || !request.is_streamed() {
        let reply = tokio::select! { reply = call.into_future() => reply, () = request.cancelled() => return Ok(None) };
        let reply = reply_or_fault(worker, operation, &crossing, reply).await?;
        // A queue's answer is made by the mesh, and holds none of the realm's data.
        return if is_send {
            Ok(Some(reply))
        } else {
            forward_reply(worker, &crossing, &reply, true).await.map(Some)
        };
    }
    let (mut replies, mut first) = (call.stream(), true);
    while let Some(reply) =
        tokio::select! { reply = replies.recv() => reply, () = request.cancelled() => None }
    {
        let reply = reply_or_fault(worker, operation, &crossing, reply).await?;
        let reply = forward_reply(worker, &crossing, &reply, std::mem::take(&mut first)).await?;
        if request.send(reply).await.is_err() {
            break;
        }
    }
    Ok(None)
}

/// Reports a denial, and returns the caller's error. That does not reveal the line of the policy.
fn deny(worker: &RouteWorker, operation: Operation, name: &Name, why: Denial) -> Fault {
    worker.reporter.denied(operation, why.code(), name, 1);
    refusal(
        CrossingFault::Denied,
        format!(
            "the gateway's policy does not let this {operation} of {} cross ({})",
            name.topic(),
            why.code()
        ),
    )
}

/// Turns a failed call into the caller's fault. Like a reply, a fault crosses only once it is in
/// the audit trail.
async fn reply_or_fault(
    worker: &RouteWorker,
    operation: Operation,
    crossing: &Crossing,
    reply: Result<Bytes, Error>,
) -> Result<Bytes, Fault> {
    let fault = match reply {
        Ok(reply) => return Ok(reply),
        Err(error) => redact(worker, error.into_fault()),
    };
    let text = format!("{}: {}", fault.code(), fault.message());
    audit(worker, "failed", operation, crossing, &[text.as_bytes()]).await?;
    Err(fault)
}

/// Withholds a fault's message on a route that anonymises, since free text cannot be anonymised.
fn redact(worker: &RouteWorker, fault: Fault) -> Fault {
    if worker.route.anonymises() {
        Fault::new(
            fault.code(),
            "the call failed in the other realm; the gateway withholds the details",
        )
    } else {
        fault
    }
}

/// Transforms, charges and audits one reply. The `first` reply is charged only for its bytes, since
/// the call was charged as a message.
async fn forward_reply(
    worker: &RouteWorker,
    crossing: &Crossing,
    reply: &Bytes,
    first: bool,
) -> Result<Bytes, Fault> {
    let reply = worker
        .route
        .transform_reply(reply)
        .map_err(|why| deny(worker, Operation::Call, crossing.name(), why))?;
    if first {
        worker.limiter.charge_bytes(crossing.original(), reply.len());
    } else {
        let mut is_counted = false;
        while let Err(wait) = worker.limiter.acquire_one(crossing.original(), reply.len()) {
            if !std::mem::replace(&mut is_counted, true) {
                worker.reporter.rate_limited(Operation::Call, "delayed", crossing.original());
            }
            sleep(wait).await;
        }
    }
    audit(worker, "replied", Operation::Call, crossing, &[&reply]).await.map(|()| reply)
}

async fn audit(
    worker: &RouteWorker,
    kind: &'static str,
    operation: Operation,
    crossing: &Crossing,
    payloads: &[&[u8]],
) -> Result<(), Fault> {
    let transfers: Vec<_> =
        payloads.iter().map(|payload| Transfer::new(crossing, payload)).collect();
    worker.reporter.crossed(kind, operation, None, transfers.into_iter()).await.map_err(|_| {
        match kind {
            "requested" => refusal(
                CrossingFault::NoGateway,
                "the gateway cannot write its audit trail; try again later",
            ),
            // The call has run, so this must not look like an error that is safe to retry.
            _ => Error::Closed.into_fault(),
        }
    })
}

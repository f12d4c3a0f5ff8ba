//! Tells the far realm's subscribers when a route may have lost live events.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_router::Missed;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::sleep;

use crate::worker::RouteWorker;

/// The least time between two notices of one route.
const INTERVAL: Duration = Duration::from_millis(500);
/// A notice is not passed on more often than an event can be, so it cannot circle for ever.
const MAX_HOPS: u8 = 10;

/// Starts the tasks that report the losses of `worker`, and those that earlier gateways report to it.
pub(super) fn start(worker: &Arc<RouteWorker>) {
    worker.spawn_cancellable(report(worker.clone()));
    let (own, mut notices) = (worker.clone(), worker.near.handle.missed_notices());
    worker.spawn_cancellable(async move {
        let inputs = own.near.patterns(own.route.raw_inputs(), false);
        loop {
            match notices.recv().await {
                Ok(missed)
                    if missed.hops < MAX_HOPS
                        && missed.realm != *own.route.to()
                        && missed.concerns(&inputs) =>
                {
                    own.live_losses.note(missed.hops + 1);
                }
                Ok(_) => {}
                Err(RecvError::Lagged(_)) => own.live_losses.note(MAX_HOPS),
                Err(RecvError::Closed) => return,
            }
        }
    });
}

async fn report(worker: Arc<RouteWorker>) {
    let outputs = worker.outputs();
    loop {
        let hops = worker.live_losses.next().await;
        // A node that is slow to answer must not hold up later notices to the others.
        let notices: Vec<_> = Missed::of(worker.route.from(), &outputs, hops).collect();
        let far = worker.far.handle.clone();
        worker.spawn_cancellable(async move {
            join_all(notices.into_iter().map(|missed| far.report_missed(missed))).await
        });
        sleep(INTERVAL).await;
    }
}

//! `GET /dashboard/queues`. It asks the nodes that hold them, so it may be slow when the overview is not.

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::Response;
use futures_util::future::join_all;
use mesh_pubsub::overview::may_inspect;
use mesh_queue::{QueueInfo, QueueStatus};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::caller::Caller;
use crate::json::reply;
use crate::problem::Problem;

const MAX_QUEUES: usize = 100;
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) async fn queues(caller: Caller) -> Result<Response, Problem> {
    let all = match caller.queues() {
        Ok(_) => caller.list_queues(None).await?,
        Err(_) => Vec::new(),
    };
    let queues = join_all(all.iter().take(MAX_QUEUES).map(|queue| describe(&caller, queue))).await;
    Ok(reply(StatusCode::OK, &json!({ "queues": queues, "queue_count": all.len() })))
}

async fn describe(caller: &Caller, queue: &QueueInfo) -> Value {
    let other = Some(&queue.realm).filter(|realm| *realm != caller.realm.realm());
    let (depth, problem) = match other.is_none() && may_inspect(&caller.realm, &queue.name) {
        true => match status(caller, queue).await {
            Ok(QueueStatus { ready, in_flight, bytes, .. }) => {
                (Some(json!({ "ready": ready, "in_flight": in_flight, "bytes": bytes })), None)
            }
            Err(problem) => (None, Some(problem.detail)),
        },
        false => (None, None),
    };
    json!({
        "name": queue.name,
        "realm": other,
        "depth": depth,
        "outbox": queue.outbox,
        "problem": queue.refusal.clone().or(problem),
    })
}

async fn status(caller: &Caller, queue: &QueueInfo) -> Result<QueueStatus, Problem> {
    let queue = caller.queue(queue.name.as_str(), None)?;
    match timeout(PATIENCE, queue.status()).await {
        Ok(status) => status.map_err(crate::queues::problem),
        Err(_) => Err(Problem::new("unavailable", "its node does not answer")),
    }
}

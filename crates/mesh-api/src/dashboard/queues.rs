//! `GET /dashboard/queues`. It is separate from the overview because it asks the nodes that hold
//! the queues, and so may be slow.

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::Response;
use futures_util::future::join_all;
use mesh_queue::{QueueInfo, QueueStatus};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::json::reply;
use crate::problem::Problem;
use crate::queues::QueueCaller;

const MAX_QUEUES: usize = 100;
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) async fn queues(client: QueueCaller) -> Result<Response, Problem> {
    let all = match client.queues() {
        Ok(_) => client.list_queues(None).await?,
        Err(_) => Vec::new(),
    };
    let queues = join_all(all.iter().take(MAX_QUEUES).map(|queue| describe(&client, queue))).await;
    Ok(reply(StatusCode::OK, &json!({ "queues": queues, "queue_count": all.len() })))
}

async fn describe(client: &QueueCaller, queue: &QueueInfo) -> Value {
    let other = Some(&queue.realm).filter(|realm| *realm != client.caller().pubsub().realm());
    let (depth, problem) =
        match other.is_none() && may_inspect(client.caller().pubsub(), &queue.name) {
            true => match status(client, queue).await {
                Ok(QueueStatus { ready, in_flight, bytes, .. }) => {
                    (Some(json!({ "ready": ready, "in_flight": in_flight, "bytes": bytes })), None)
                }
                Err(problem) => (None, Some(problem.0.detail().to_owned())),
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

async fn status(client: &QueueCaller, queue: &QueueInfo) -> Result<QueueStatus, Problem> {
    let queue = client.queue(queue.name.as_str(), None)?;
    match timeout(STATUS_TIMEOUT, queue.status()).await {
        Ok(status) => status.map_err(crate::queues::problem),
        Err(_) => Err(Problem::new("unavailable", "its node does not answer")),
    }
}

/// Whether the client may ask how full `queue` is. Unlike asking, this is not counted as a denial if it may not.
fn may_inspect(client: &mesh_pubsub::PubSub, queue: &mesh_wire::Topic) -> bool {
    let wire = mesh_wire::scoped::topic(true, None, queue);
    wire.is_ok_and(|wire| client.handle().actor().allows(mesh_auth::Action::Subscribe, &wire))
}

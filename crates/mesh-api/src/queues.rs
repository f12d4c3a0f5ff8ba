//! The queue operations that the HTTP and gRPC handlers share, and the JSON shapes of queues.

use std::sync::Arc;
use std::time::Duration;

use mesh_ingress::{Caller, Reservation};
use mesh_proto::v1 as proto;
use mesh_queue::{Error, Job, Queue, QueueInfo, QueueOptions, QueueStatus, Queues};
use serde::{Deserialize, Serialize};

use crate::json::PayloadJson;
use crate::problem::Problem;
use crate::services::Services;

/// Converts a queue's error. One that only wraps an error of the realm is reported as that error.
pub(crate) fn problem(error: Error) -> Problem {
    match (error.code(), error) {
        (code, Error::Realm(error)) if code == error.code() => error.into(),
        (code, error) => Problem::new(code, error),
    }
}

/// A caller, with access to the queues of its realm.
pub(crate) struct QueueCaller {
    caller: Caller,
    services: Arc<Services>,
}

impl QueueCaller {
    pub(crate) fn new(caller: Caller, services: Arc<Services>) -> Self {
        Self { caller, services }
    }

    pub(crate) fn caller(&self) -> &Caller {
        &self.caller
    }

    /// The queues of the caller's realm, through a handle that acts for the caller.
    pub(crate) fn queues(&self) -> Result<Queues, Problem> {
        let realm = self.caller.pubsub().realm();
        let queues = self.services.queues.iter().find(|queues| queues.realm() == realm);
        Ok(queues
            .ok_or_else(|| Problem::not_found("this server was started without queues"))?
            .as_client(self.caller.principal().clone()))
    }

    pub(crate) fn queue(&self, name: &str, realm: Option<&str>) -> Result<Queue, Problem> {
        let queue = self.queues()?.queue(name).map_err(problem)?;
        realm
            .into_iter()
            .filter(|realm| !realm.is_empty())
            .try_fold(queue, Queue::in_realm)
            .map_err(problem)
    }

    /// Receives messages. The wait counts as a stream, so it ends if the caller's credential
    /// expires or the server shuts down.
    pub(crate) async fn receive(
        &self,
        queue: &Queue,
        max: Option<u32>,
        wait_ms: u64,
    ) -> Result<(Vec<Job>, Reservation), Problem> {
        let jobs = tokio::select! {
            biased;
            ended = self.caller.open_stream()? => Err(Problem(ended)),
            jobs = queue.receive(max.unwrap_or(1) as usize, Duration::from_millis(wait_ms)) => jobs.map_err(problem),
        }?;
        let reservation = self.caller.reserve_bytes(
            jobs.iter().map(|job| job.payload().len() + job.receipt().len()).sum(),
        )?;
        Ok((jobs, reservation))
    }

    /// Lists the queues that match `pattern`. A tenant's client is shown no node other than this
    /// one.
    pub(crate) async fn list_queues(
        &self,
        pattern: Option<&str>,
    ) -> Result<Vec<QueueInfo>, Problem> {
        let mut queues = self
            .queues()?
            .list(pattern.filter(|pattern| !pattern.is_empty()).unwrap_or("**"))
            .await
            .map_err(problem)?;
        if self.caller.principal().tenant().is_some() {
            queues
                .iter_mut()
                .for_each(|queue| queue.nodes.retain(|node| *node == self.caller.pubsub().id()));
        }
        Ok(queues)
    }
}

/// One that is absent keeps its value, or has its default in a new queue.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object of a queue's settings")]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = QueueOptions))]
pub(crate) struct OptionsJson {
    /// For how long a received message is hidden. Default 30,000.
    #[cfg_attr(test, schema(minimum = 1, maximum = 43_200_000))]
    visibility_timeout_ms: Option<u64>,
    /// After this many a message moves to the queue `NAME.dead`; with 0, never. Default 5.
    max_deliveries: Option<u32>,
    /// Default 1,000,000.
    #[cfg_attr(test, schema(minimum = 1))]
    max_messages: Option<u64>,
    /// Default 256 MiB.
    #[cfg_attr(test, schema(minimum = 1))]
    max_bytes: Option<u64>,
    /// Whether gateways may offer it to other realms, as far as their policies allow. Default `true`.
    advertise: Option<bool>,
}

impl From<OptionsJson> for QueueOptions {
    fn from(
        OptionsJson { visibility_timeout_ms, max_deliveries, max_messages, max_bytes, advertise }: OptionsJson,
    ) -> Self {
        proto::QueueOptions {
            visibility_timeout_ms,
            max_deliveries,
            max_messages,
            max_bytes,
            advertise,
        }
        .into()
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = QueueStatus))]
pub(crate) struct StatusJson {
    /// The messages that wait for a consumer.
    ready: u64,
    /// Those that consumers hold.
    in_flight: u64,
    /// Of the payloads of both.
    bytes: u64,
    options: OptionsJson,
}

impl StatusJson {
    pub(crate) fn new(&QueueStatus { options, ready, in_flight, bytes, .. }: &QueueStatus) -> Self {
        let proto::QueueOptions {
            visibility_timeout_ms,
            max_deliveries,
            max_messages,
            max_bytes,
            advertise,
        } = options.into();
        Self {
            ready,
            in_flight,
            bytes,
            options: OptionsJson {
                visibility_timeout_ms,
                max_deliveries,
                max_messages,
                max_bytes,
                advertise,
            },
        }
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Job))]
pub(crate) struct JobJson<'a> {
    /// Good at any node of the realm, until the message is finished, returned or received again.
    receipt: &'a str,
    #[serde(flatten)]
    payload: PayloadJson<'a>,
    /// This one included.
    deliveries: u32,
    /// For how long this delivery is hidden, from when the queue handed it out. Absent if the queue's
    /// node is too old to say.
    #[serde(skip_serializing_if = "Option::is_none")]
    lease_ms: Option<u64>,
}

impl<'a> JobJson<'a> {
    pub(crate) fn new(job: &'a Job) -> Self {
        Self {
            receipt: job.receipt(),
            payload: PayloadJson::new(job.payload(), |_| true),
            deliveries: job.deliveries(),
            lease_ms: job.lease().map(|lease| lease.as_millis() as u64),
        }
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Queue))]
struct QueueJson<'a> {
    realm: &'a str,
    name: &'a str,
    /// The ids of the live nodes that hold it or, for another realm's, of the gateways to it.
    nodes: Vec<String>,
    /// The messages for it that are still in this node's outbox.
    outbox: u64,
    /// Why the queue refuses those, if it does.
    refusal: Option<&'a str>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Queues))]
pub(crate) struct ListJson<'a> {
    queues: Vec<QueueJson<'a>>,
}

impl<'a> ListJson<'a> {
    pub(crate) fn new(queues: &'a [QueueInfo]) -> Self {
        let queue =
            |QueueInfo { realm, name, nodes, outbox, refusal, .. }: &'a QueueInfo| QueueJson {
                realm: realm.as_str(),
                name: name.as_str(),
                nodes: nodes.iter().map(ToString::to_string).collect(),
                outbox: *outbox,
                refusal: refusal.as_deref(),
            };
        Self { queues: queues.iter().map(queue).collect() }
    }
}

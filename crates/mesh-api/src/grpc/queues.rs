//! The `Queues` service.

use std::time::Duration;

use mesh_proto::v1 as proto;
use mesh_proto::v1::queues_server::Queues;
use mesh_queue::{Error, Job, Queue, QueueInfo, QueueStatus, Sent};
use tonic::{Request, Response};

use super::support::{Answer, delegate_methods, reserved_response};
use crate::problem::Problem;
use crate::queues::{QueueCaller, problem};

/// Serves one request of the `Queues` service.
pub(super) struct QueuesService(pub(super) QueueCaller);

impl Queues for QueuesService {
    delegate_methods!(QueuesService {
        declare(proto::DeclareRequest) -> proto::DeclareResponse;
        delete(proto::QueueName) -> proto::DeleteResponse;
        list(proto::ListRequest) -> proto::ListResponse;
        status(proto::QueueName) -> proto::QueueStatus;
        send(proto::SendRequest) -> proto::SendResponse;
        receive(proto::ReceiveRequest) -> proto::ReceiveResponse;
        ack(proto::SettleRequest) -> proto::SettleResponse;
        nack(proto::SettleRequest) -> proto::SettleResponse;
        extend(proto::SettleRequest) -> proto::SettleResponse;
    });
}

fn settled(counted: Result<usize, Error>) -> Answer<proto::SettleResponse> {
    Ok(Response::new(proto::SettleResponse { counted: counted.map_err(problem)? as u32 }))
}

impl QueuesService {
    fn open(&self, queue: Option<proto::QueueName>) -> Result<Queue, Problem> {
        let proto::QueueName { name, realm } = queue.unwrap_or_default();
        self.0.queue(&name, Some(&realm))
    }

    async fn declare(
        &self,
        request: Request<proto::DeclareRequest>,
    ) -> Answer<proto::DeclareResponse> {
        let proto::DeclareRequest { queue, options } = request.into_inner();
        let created =
            self.open(queue)?.declare(options.unwrap_or_default().into()).await.map_err(problem)?;
        Ok(Response::new(proto::DeclareResponse { created }))
    }

    async fn delete(&self, request: Request<proto::QueueName>) -> Answer<proto::DeleteResponse> {
        self.open(Some(request.into_inner()))?.delete().await.map_err(problem)?;
        Ok(Response::new(proto::DeleteResponse {}))
    }

    async fn list(&self, request: Request<proto::ListRequest>) -> Answer<proto::ListResponse> {
        let info = |QueueInfo { realm, name, nodes, outbox, refusal, .. }| proto::QueueInfo {
            realm: realm.to_string(),
            name: name.to_string(),
            nodes: nodes.iter().map(ToString::to_string).collect(),
            outbox,
            refusal,
        };
        let queues = self.0.list_queues(Some(&request.get_ref().pattern)).await?;
        Ok(Response::new(proto::ListResponse { queues: queues.into_iter().map(info).collect() }))
    }

    async fn status(&self, request: Request<proto::QueueName>) -> Answer<proto::QueueStatus> {
        let QueueStatus { options, ready, in_flight, bytes, .. } =
            self.open(Some(request.into_inner()))?.status().await.map_err(problem)?;
        Ok(Response::new(proto::QueueStatus {
            options: Some(options.into()),
            ready,
            in_flight,
            bytes,
        }))
    }

    async fn send(&self, request: Request<proto::SendRequest>) -> Answer<proto::SendResponse> {
        let proto::SendRequest { queue, payloads } = request.into_inner();
        let sent = self.open(queue)?.send_all(payloads).await.map_err(problem)?;
        Ok(Response::new(proto::SendResponse { enqueued: sent == Sent::Enqueued }))
    }

    async fn receive(
        &self,
        request: Request<proto::ReceiveRequest>,
    ) -> Answer<proto::ReceiveResponse> {
        let proto::ReceiveRequest { queue, max, wait_ms } = request.into_inner();
        let (jobs, reservation) = self.0.receive(&self.open(queue)?, max, wait_ms).await?;
        let messages = jobs
            .into_iter()
            .map(|Job { receipt, payload, deliveries, lease, .. }| proto::Job {
                receipt,
                payload,
                deliveries,
                lease_ms: lease.map(|lease| lease.as_millis() as u64),
            })
            .collect();
        Ok(reserved_response(reservation, proto::ReceiveResponse { messages }))
    }

    async fn ack(&self, request: Request<proto::SettleRequest>) -> Answer<proto::SettleResponse> {
        let proto::SettleRequest { queue, receipts, .. } = request.into_inner();
        settled(self.open(queue)?.ack(&receipts).await)
    }

    async fn nack(&self, request: Request<proto::SettleRequest>) -> Answer<proto::SettleResponse> {
        let proto::SettleRequest { queue, receipts, time_ms } = request.into_inner();
        settled(self.open(queue)?.nack(&receipts, Duration::from_millis(time_ms)).await)
    }

    async fn extend(
        &self,
        request: Request<proto::SettleRequest>,
    ) -> Answer<proto::SettleResponse> {
        let proto::SettleRequest { queue, receipts, time_ms } = request.into_inner();
        settled(self.open(queue)?.extend(&receipts, Duration::from_millis(time_ms)).await)
    }
}

//! The `Mesh` service. Its longer methods have modules of their own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use mesh_ingress::Caller;
use mesh_proto::v1::mesh_server::Mesh;
use mesh_proto::{Delivery, convert, v1 as proto};
use mesh_pubsub::{Call, Member};
use mesh_router::Finding;
use tonic::{Request, Response, Streaming};

use super::support::{Answer, Responses, delegate_methods, reserved_response, until};
use super::{group, publish, read, serve};
use crate::problem::Problem;
use crate::services::Services;

/// Serves one request of the `Mesh` service.
pub(super) struct MeshService {
    pub(super) caller: Caller,
    pub(super) services: Arc<Services>,
}

impl Mesh for MeshService {
    type PublishStreamStream = Responses<proto::PublishStreamResponse>;
    type SubscribeStream = Responses<Delivery>;
    type JoinStream = Responses<Delivery>;
    type CallStreamStream = Responses<proto::CallResponse>;
    type ServeStream = Responses<proto::ServeResponse>;

    delegate_methods!(MeshService {
        describe(proto::DescribeRequest) -> proto::DescribeResponse;
        publish(proto::PublishRequest) -> proto::PublishResponse;
        publish_stream(Streaming<proto::PublishStreamRequest>) -> Responses<proto::PublishStreamResponse>;
        subscribe(proto::SubscribeRequest) -> Responses<Delivery>;
        join(Streaming<proto::JoinRequest>) -> Responses<Delivery>;
        replay(proto::ReplayRequest) -> proto::ReplayResponse;
        call(proto::CallRequest) -> proto::CallResponse;
        call_stream(proto::CallRequest) -> Responses<proto::CallResponse>;
        serve(Streaming<proto::ServeRequest>) -> Responses<proto::ServeResponse>;
        other_realms(proto::OtherRealmsRequest) -> proto::OtherRealmsResponse;
        trace(proto::TraceRequest) -> proto::TraceResponse;
        members(proto::MembersRequest) -> proto::MembersResponse;
    });
}

impl MeshService {
    async fn describe(
        &self,
        _: Request<proto::DescribeRequest>,
    ) -> Answer<proto::DescribeResponse> {
        let (principal, realm) = (self.caller.principal(), self.caller.pubsub());
        Ok(Response::new(proto::DescribeResponse {
            node_id: realm.id().to_string(),
            node_name: realm.name().to_string(),
            realm: realm.realm().to_string(),
            client: principal.client().into(),
            ready: realm.is_ready()
                && self.services.queues.iter().all(mesh_queue::Queues::is_healthy),
            max_message_size: realm.max_message_size() as u64,
            max_batch: self.caller.limits().max_batch as u32,
        }))
    }

    async fn publish(
        &self,
        request: Request<proto::PublishRequest>,
    ) -> Answer<proto::PublishResponse> {
        Ok(Response::new(publish::all(&self.caller, request.into_inner()).await?))
    }

    async fn publish_stream(
        &self,
        request: Request<Streaming<proto::PublishStreamRequest>>,
    ) -> Answer<Responses<proto::PublishStreamResponse>> {
        Ok(Response::new(publish::stream(self.caller.clone(), request.into_inner())?))
    }

    async fn subscribe(
        &self,
        request: Request<proto::SubscribeRequest>,
    ) -> Answer<Responses<Delivery>> {
        Ok(Response::new(read::subscribe(&self.caller, request.into_inner()).await?))
    }

    async fn join(
        &self,
        request: Request<Streaming<proto::JoinRequest>>,
    ) -> Answer<Responses<Delivery>> {
        Ok(Response::new(group::join(&self.caller, request.into_inner()).await?))
    }

    async fn replay(
        &self,
        request: Request<proto::ReplayRequest>,
    ) -> Answer<proto::ReplayResponse> {
        let reservation = self.caller.reserve_page().await.map_err(Problem)?;
        Ok(reserved_response(reservation, read::replay(&self.caller, request.into_inner()).await?))
    }

    async fn call(&self, request: Request<proto::CallRequest>) -> Answer<proto::CallResponse> {
        let payload =
            prepare_call(&self.caller, request.into_inner())?.await.map_err(Problem::from)?;
        let reservation = self.caller.reserve_bytes(payload.len()).map_err(Problem)?;
        Ok(reserved_response(reservation, proto::CallResponse { payload }))
    }

    async fn call_stream(
        &self,
        request: Request<proto::CallRequest>,
    ) -> Answer<Responses<proto::CallResponse>> {
        let end = self.caller.open_stream().map_err(Problem)?;
        let replies = prepare_call(&self.caller, request.into_inner())?.stream();
        Ok(Response::new(until(
            end,
            replies.map(|reply| Ok(proto::CallResponse { payload: reply? })),
        )))
    }

    async fn serve(
        &self,
        request: Request<Streaming<proto::ServeRequest>>,
    ) -> Answer<Responses<proto::ServeResponse>> {
        Ok(Response::new(serve::serve(&self.caller, request).await?))
    }

    async fn other_realms(
        &self,
        _: Request<proto::OtherRealmsRequest>,
    ) -> Answer<proto::OtherRealmsResponse> {
        let realms = self.caller.pubsub().other_realms().await.map_err(Problem::from)?;
        Ok(Response::new(proto::OtherRealmsResponse {
            realms: realms.into_iter().map(Into::into).collect(),
        }))
    }

    async fn trace(&self, request: Request<proto::TraceRequest>) -> Answer<proto::TraceResponse> {
        let proto::TraceRequest { topic, client, tenant } = request.into_inner();
        let findings = crate::trace::trace(&self.caller, &topic, &client, &tenant).await?;
        let finding = |Finding { node, path, passes, reason, .. }| proto::Finding {
            node,
            path,
            passes,
            reason,
        };
        let findings = findings.into_iter().map(finding).collect();
        Ok(Response::new(proto::TraceResponse { findings }))
    }

    async fn members(&self, _: Request<proto::MembersRequest>) -> Answer<proto::MembersResponse> {
        let member = |Member { id, name, address, state, metadata, .. }| proto::Member {
            id: id.to_string(),
            name: name.to_string(),
            address,
            state: state.to_string(),
            metadata,
        };
        Ok(Response::new(proto::MembersResponse {
            members: self.caller.members().into_iter().map(member).collect(),
        }))
    }
}

fn prepare_call(caller: &Caller, request: proto::CallRequest) -> Result<Call, Problem> {
    let call = caller.pubsub_for(Some(&request.realm)).call(&request.procedure, request.payload);
    let call = call.headers(caller.traced(convert::headers(&request.headers)?));
    let timeout = request.timeout_ms.map(|millis| Duration::from_millis(millis.into()));
    let call = timeout.into_iter().fold(call, Call::timeout);
    Ok(if request.idempotent { call.idempotent() } else { call })
}

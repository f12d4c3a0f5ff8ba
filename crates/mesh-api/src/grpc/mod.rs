//! The gRPC services, on the same port as the HTTP routes.

mod group;
mod health;
mod intake;
mod publish;
mod queues;
mod read;
mod serve;

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::post;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use mesh_proto::v1::mesh_server::{Mesh, MeshServer};
use mesh_proto::{convert, v1 as proto};
use mesh_pubsub::overview::Finding;
use mesh_pubsub::{Call, Member};
use tonic::codegen::Service;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::pb::health_server::HealthServer;

use crate::Error;
use crate::caller::Caller;
use crate::problem::Problem;
use crate::routes::trace::Question;
use crate::server::App;
use crate::unread::Held;

/// The largest request to the services that need no credential.
const MAX_OPEN_REQUEST: usize = 4 << 10;

type Answer<T> = Result<Response<T>, Status>;
type Responses<T> = BoxStream<'static, Result<T, Status>>;

pub(crate) fn router(app: Arc<App>) -> Result<Router, Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(mesh_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |error: tonic_reflection::server::Error| Error::Config(error.to_string());
    Ok(Router::new()
        .route("/mesh.v1.Mesh/{method}", post(dispatch))
        .route("/mesh.v1.Queues/{method}", post(queues::dispatch))
        .route_service(
            "/grpc.health.v1.Health/{method}",
            HealthServer::new(health::Health(app.clone()))
                .max_decoding_message_size(MAX_OPEN_REQUEST),
        )
        .route_service(
            "/grpc.reflection.v1.ServerReflection/{method}",
            reflection().build_v1().map_err(broken)?.max_decoding_message_size(MAX_OPEN_REQUEST),
        )
        .route_service(
            "/grpc.reflection.v1alpha.ServerReflection/{method}",
            reflection()
                .build_v1alpha()
                .map_err(broken)?
                .max_decoding_message_size(MAX_OPEN_REQUEST),
        )
        .with_state(app))
}

async fn dispatch(
    State(app): State<Arc<App>>,
    request: axum::extract::Request,
) -> axum::response::Response {
    let server = |caller, limit| MeshServer::new(Methods(caller)).max_decoding_message_size(limit);
    authenticated(&app, request, server).await
}

/// The caller is known before any of its messages is read. `server` is also given their size limit.
async fn authenticated<S>(
    app: &Arc<App>,
    request: axum::extract::Request,
    server: impl FnOnce(Caller, usize) -> S,
) -> axum::response::Response
where
    S: Service<axum::extract::Request, Error = Infallible, Response: IntoResponse>,
{
    match Caller::of_request(app, request.headers(), request.extensions()) {
        Ok(caller) => {
            let (limit, request) = (caller.max_body_size(), intake::checked(&caller, request));
            server(caller, limit).call(request).await.into_response()
        }
        Err(problem) => problem.answer(request.headers()),
    }
}

fn holding<T>(held: Held, message: T) -> Response<T> {
    let mut response = Response::new(message);
    response.extensions_mut().insert(held);
    response
}

/// Proto3 cannot tell an empty string from none.
fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// Passes on `items` until `end` says why they must stop.
fn until<T: Send + 'static>(
    end: impl Future<Output = Problem> + Send + 'static,
    items: impl Stream<Item = Result<T, Problem>> + Send + 'static,
) -> Responses<T> {
    let mut open = Some((Box::pin(end), Box::pin(items)));
    Box::pin(stream::poll_fn(move |cx| {
        let Some((end, items)) = &mut open else { return Poll::Ready(None) };
        let item = match end.poll_unpin(cx) {
            Poll::Ready(problem) => Some(Err(problem)),
            Poll::Pending => std::task::ready!(Pin::new(items).poll_next(cx)),
        };
        if !matches!(item, Some(Ok(_))) {
            open = None;
        }
        Poll::Ready(item.map(|item| item.map_err(Into::into)))
    }))
}

/// A stream of requests that cannot be read. Most often its client has gone.
fn unreadable(status: &Status) -> Problem {
    match status.code() {
        tonic::Code::OutOfRange | tonic::Code::ResourceExhausted => {
            Problem::too_large(status.message())
        }
        _ => Problem::invalid(format!("the request cannot be read: {}", status.message())),
    }
}

fn call(caller: &Caller, request: proto::CallRequest) -> Result<Call, Problem> {
    let call = caller.reach(Some(&request.realm)).call(&request.procedure, request.payload);
    let call = call.headers(caller.traced(convert::headers(&request.headers)?));
    let timeout = request.timeout_ms.map(|millis| Duration::from_millis(millis.into()));
    let call = timeout.into_iter().fold(call, Call::timeout);
    Ok(if request.idempotent { call.idempotent() } else { call })
}

struct Methods(Caller);

#[tonic::async_trait]
impl Mesh for Methods {
    type PublishStreamStream = Responses<proto::PublishStreamResponse>;
    type SubscribeStream = Responses<mesh_proto::Delivery>;
    type JoinStream = Responses<mesh_proto::Delivery>;
    type CallStreamStream = Responses<proto::CallResponse>;
    type ServeStream = Responses<proto::ServeResponse>;

    async fn describe(
        &self,
        _: Request<proto::DescribeRequest>,
    ) -> Answer<proto::DescribeResponse> {
        let Caller { principal, realm, app, .. } = &self.0;
        Ok(Response::new(proto::DescribeResponse {
            node_id: realm.id().to_string(),
            node_name: realm.name().to_string(),
            realm: realm.realm().to_string(),
            client: principal.client().into(),
            ready: realm.is_ready() && app.queues.iter().all(mesh_queue::Queues::is_healthy),
            max_message_size: realm.max_message_size() as u64,
            max_batch: app.config.max_batch as u32,
        }))
    }

    async fn publish(
        &self,
        request: Request<proto::PublishRequest>,
    ) -> Answer<proto::PublishResponse> {
        Ok(Response::new(publish::all(&self.0, request.into_inner()).await?))
    }

    async fn publish_stream(
        &self,
        request: Request<Streaming<proto::PublishStreamRequest>>,
    ) -> Answer<Self::PublishStreamStream> {
        Ok(Response::new(publish::stream(self.0.clone(), request.into_inner())?))
    }

    async fn subscribe(
        &self,
        request: Request<proto::SubscribeRequest>,
    ) -> Answer<Self::SubscribeStream> {
        Ok(Response::new(read::subscribe(&self.0, request.into_inner()).await?))
    }

    async fn join(
        &self,
        request: Request<Streaming<proto::JoinRequest>>,
    ) -> Answer<Self::JoinStream> {
        Ok(Response::new(group::join(&self.0, request.into_inner()).await?))
    }

    async fn replay(
        &self,
        request: Request<proto::ReplayRequest>,
    ) -> Answer<proto::ReplayResponse> {
        let held = self.0.hold_page().await?;
        Ok(holding(held, read::replay(&self.0, request.into_inner()).await?))
    }

    async fn call(&self, request: Request<proto::CallRequest>) -> Answer<proto::CallResponse> {
        let payload = call(&self.0, request.into_inner())?.await.map_err(Problem::from)?;
        Ok(holding(self.0.hold_bytes(payload.len())?, proto::CallResponse { payload }))
    }

    async fn call_stream(
        &self,
        request: Request<proto::CallRequest>,
    ) -> Answer<Self::CallStreamStream> {
        let end = self.0.open_stream()?;
        let replies = call(&self.0, request.into_inner())?.stream();
        Ok(Response::new(until(
            end,
            replies.map(|reply| Ok(proto::CallResponse { payload: reply? })),
        )))
    }

    async fn serve(
        &self,
        request: Request<Streaming<proto::ServeRequest>>,
    ) -> Answer<Self::ServeStream> {
        Ok(Response::new(serve::serve(&self.0, request).await?))
    }

    async fn other_realms(
        &self,
        _: Request<proto::OtherRealmsRequest>,
    ) -> Answer<proto::OtherRealmsResponse> {
        let realms = self.0.realm.other_realms().await.map_err(Problem::from)?;
        Ok(Response::new(proto::OtherRealmsResponse {
            realms: realms.into_iter().map(Into::into).collect(),
        }))
    }

    async fn trace(&self, request: Request<proto::TraceRequest>) -> Answer<proto::TraceResponse> {
        let proto::TraceRequest { topic, client, tenant } = request.into_inner();
        let question = Question { topic, client: Some(client), tenant: Some(tenant) };
        let finding =
            |Finding { node, path, passes, reason }| proto::Finding { node, path, passes, reason };
        let findings = question.ask(&self.0).await?.into_iter().map(finding).collect();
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
            members: self.0.members().into_iter().map(member).collect(),
        }))
    }
}

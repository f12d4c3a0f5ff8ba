//! The gRPC services, on the same port as the HTTP routes.

mod group;
mod health;
mod intake;
mod mesh;
mod publish;
mod queues;
mod read;
mod serve;
mod support;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use mesh_proto::v1::mesh_server::MeshServer;
use mesh_proto::v1::queues_server::QueuesServer;
use tokio_util::sync::CancellationToken;
use tonic::codegen::Service;
use tonic_health::pb::health_server::HealthServer;

use self::health::HealthService;
use self::mesh::MeshService;
use self::queues::QueuesService;
use crate::auth::Authenticator;
use crate::error::Error;
use crate::queues::QueueCaller;
use crate::services::Services;
use crate::state::RouterState;

/// The largest request to the services that need no credential.
const MAX_OPEN_REQUEST: usize = 4 << 10;

/// Builds the routes of all gRPC services. Cancelling `closing` ends the health service's streams.
pub(crate) fn router(
    services: Arc<Services>,
    closing: CancellationToken,
) -> Result<Router<RouterState>, Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(mesh_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |error: tonic_reflection::server::Error| Error::Config(error.to_string());
    Ok(Router::new()
        .route("/mesh.v1.Mesh/{method}", post(serve_mesh))
        .route("/mesh.v1.Queues/{method}", post(serve_queues))
        .route_service(
            "/grpc.health.v1.Health/{method}",
            HealthServer::new(HealthService { services, closing })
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
        ))
}

/// Serves a method of `Mesh`. The caller is authenticated before any of its messages is read.
async fn serve_mesh(
    State(authenticator): State<Arc<Authenticator>>,
    State(services): State<Arc<Services>>,
    request: Request,
) -> Response {
    let caller = match authenticator.caller(request.headers(), request.extensions()) {
        Ok(caller) => caller,
        Err(problem) => return problem.answer(request.headers()),
    };
    let (limit, request) = (caller.max_request_size(), intake::checked(&caller, request));
    let server = MeshServer::new(MeshService { caller, services });
    server.max_decoding_message_size(limit).call(request).await.into_response()
}

/// Serves a method of `Queues`, in the same way.
async fn serve_queues(
    State(authenticator): State<Arc<Authenticator>>,
    State(services): State<Arc<Services>>,
    request: Request,
) -> Response {
    let caller = match authenticator.caller(request.headers(), request.extensions()) {
        Ok(caller) => caller,
        Err(problem) => return problem.answer(request.headers()),
    };
    let (limit, request) = (caller.max_request_size(), intake::checked(&caller, request));
    let server = QueuesServer::new(QueuesService(QueueCaller::new(caller, services)));
    server.max_decoding_message_size(limit).call(request).await.into_response()
}

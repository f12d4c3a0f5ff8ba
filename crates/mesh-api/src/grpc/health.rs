//! The standard gRPC health service. Like `/readyz`, it reports readiness and needs no credential.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use mesh_proto::v1::mesh_server::SERVICE_NAME;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

use super::support::{Answer, Responses, delegate_methods};
use crate::problem::Problem;
use crate::services::Services;

pub(super) struct HealthService {
    pub(super) services: Arc<Services>,
    /// Cancelled when the server shuts down, which ends every `Watch`.
    pub(super) closing: CancellationToken,
}

fn status(services: &Services, service: &str) -> ServingStatus {
    match (service, services.why_not_ready()) {
        ("" | SERVICE_NAME, None) => ServingStatus::Serving,
        ("" | SERVICE_NAME, Some(_)) => ServingStatus::NotServing,
        _ => ServingStatus::ServiceUnknown,
    }
}

impl health_server::Health for HealthService {
    type WatchStream = Responses<HealthCheckResponse>;

    delegate_methods!(HealthService {
        check(HealthCheckRequest) -> HealthCheckResponse;
        watch(HealthCheckRequest) -> Responses<HealthCheckResponse>;
    });
}

impl HealthService {
    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        match status(&self.services, &request.get_ref().service) {
            ServingStatus::ServiceUnknown => {
                Err(Problem::not_found("there is no such service").into())
            }
            status => {
                let mut response = Response::new(HealthCheckResponse { status: status.into() });
                // The standard message has no field for a reason.
                if let Some(reason) =
                    self.services.why_not_ready().and_then(|reason| reason.parse().ok())
                {
                    response.metadata_mut().insert("mesh-not-ready", reason);
                }
                Ok(response)
            }
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Answer<Responses<HealthCheckResponse>> {
        let watched = (self.services.clone(), request.into_inner().service, None);
        let changes = stream::unfold(watched, |(services, service, last)| async move {
            loop {
                let now = status(&services, &service);
                if Some(now) != last {
                    return Some((
                        Ok(HealthCheckResponse { status: now.into() }),
                        (services, service, Some(now)),
                    ));
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        });
        Ok(Response::new(changes.take_until(self.closing.clone().cancelled_owned()).boxed()))
    }
}

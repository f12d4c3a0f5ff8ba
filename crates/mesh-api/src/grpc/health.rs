//! The standard health service. It says what `/readyz` says, and needs no credential either.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use mesh_proto::v1::mesh_server::SERVICE_NAME;
use tonic::{Request, Response};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

use super::{Answer, Responses};
use crate::problem::Problem;
use crate::server::App;

pub(super) struct Health(pub(super) Arc<App>);

fn status(app: &App, service: &str) -> ServingStatus {
    match (service, app.why_not_ready()) {
        ("" | SERVICE_NAME, None) => ServingStatus::Serving,
        ("" | SERVICE_NAME, Some(_)) => ServingStatus::NotServing,
        _ => ServingStatus::ServiceUnknown,
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = Responses<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        match status(&self.0, &request.get_ref().service) {
            ServingStatus::ServiceUnknown => {
                Err(Problem::not_found("there is no such service").into())
            }
            status => {
                let mut response = Response::new(HealthCheckResponse { status: status.into() });
                // The standard message has no field for a reason.
                if let Some(reason) = self.0.why_not_ready().and_then(|reason| reason.parse().ok())
                {
                    response.metadata_mut().insert("mesh-not-ready", reason);
                }
                Ok(response)
            }
        }
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Answer<Self::WatchStream> {
        let watched = (self.0.clone(), request.into_inner().service, None);
        let changes = stream::unfold(watched, |(app, service, last)| async move {
            loop {
                let now = status(&app, &service);
                if Some(now) != last {
                    return Some((
                        Ok(HealthCheckResponse { status: now.into() }),
                        (app, service, Some(now)),
                    ));
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        });
        Ok(Response::new(changes.take_until(self.0.closing.clone().cancelled_owned()).boxed()))
    }
}

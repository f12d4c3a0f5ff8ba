//! The routers' state. No handler sees all of it: each names the parts that it needs as arguments.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use mesh_ingress::{Caller, Ingress, Tickets};

use crate::auth::Authenticator;
use crate::config::Config;
use crate::problem::Problem;
use crate::queues::QueueCaller;
use crate::services::Services;

/// The time between heartbeats on a quiet event stream.
#[derive(Clone, Copy)]
pub(crate) struct Heartbeat(pub(crate) Duration);

/// Who may read `/metrics` without a credential.
#[derive(Clone, Copy)]
pub(crate) enum OpenMetrics {
    Anyone,
    /// Those who reach the server on loopback, and ask for it by a loopback name or address.
    Loopback,
    Nobody,
}

/// axum clones this for every request, so it is a single pointer.
#[derive(Clone)]
pub(crate) struct RouterState(Arc<HandlerState>);

struct HandlerState {
    authenticator: Arc<Authenticator>,
    services: Arc<Services>,
    tickets: Arc<Tickets>,
    heartbeat: Heartbeat,
    open_metrics: OpenMetrics,
}

impl RouterState {
    pub(crate) fn new(config: &Config, ingress: Ingress, services: Arc<Services>) -> Self {
        let open_metrics = if config.open_metrics {
            OpenMetrics::Anyone
        } else if config.listen.ip().is_loopback() && !config.behind_proxy {
            OpenMetrics::Loopback
        } else {
            OpenMetrics::Nobody
        };
        Self(Arc::new(HandlerState {
            tickets: Arc::new(Tickets::new(ingress.clone(), config.ticket_ttl)),
            authenticator: Arc::new(Authenticator { ingress, origins: config.cors.clone() }),
            services,
            heartbeat: Heartbeat(config.heartbeat_interval),
            open_metrics,
        }))
    }
}

/// Lets a handler take each of these fields as an argument of the type `State<_>`.
macro_rules! extractable {
    ($($field:ident: $kind:ty,)*) => {
        $(impl FromRef<RouterState> for $kind {
            fn from_ref(state: &RouterState) -> Self {
                Clone::clone(&state.0.$field)
            }
        })*
    };
}

extractable! {
    authenticator: Arc<Authenticator>,
    services: Arc<Services>,
    tickets: Arc<Tickets>,
    heartbeat: Heartbeat,
    open_metrics: OpenMetrics,
}

impl FromRequestParts<RouterState> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, state: &RouterState) -> Result<Self, Problem> {
        state.0.authenticator.caller(&request.headers, &request.extensions)
    }
}

impl FromRequestParts<RouterState> for QueueCaller {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, state: &RouterState) -> Result<Self, Problem> {
        let caller = state.0.authenticator.caller(&request.headers, &request.extensions)?;
        Ok(Self::new(caller, state.0.services.clone()))
    }
}

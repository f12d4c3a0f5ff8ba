//! `GET /metrics`, and who may read it.

mod figures;
mod page;

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};

use self::page::Page;
use crate::auth::Authenticator;
use crate::problem::Problem;
use crate::services::Services;
use crate::state::OpenMetrics;

/// Metrics for Prometheus. Beyond loopback it needs an admin token, and shows that token's realm,
/// unless `api.open_metrics` is set.
#[cfg_attr(test, utoipa::path(get, path = "/metrics", security((), ("bearer" = [])), responses((status = 200, description = "In the text format.", content_type = "text/plain", body = String))))]
pub(crate) async fn metrics(
    State(authenticator): State<Arc<Authenticator>>,
    State(services): State<Arc<Services>>,
    State(open): State<OpenMetrics>,
    request: Parts,
) -> Result<Response, Problem> {
    let mut only = None;
    if !is_open(open, &request) {
        let caller = authenticator.caller(&request.headers, &request.extensions)?;
        caller.require_operator("reading the metrics")?;
        only = Some(caller.principal().realm().clone());
    }
    let shown = |realm: &mesh_wire::Realm| only.as_ref().is_none_or(|only| only == realm);
    let mut page = Page::default();
    let node = &mut page.with(&[]);
    node.gauge("ready", "1 if /readyz succeeds.", services.why_not_ready().is_none());
    node.counter(
        "api_refused_credentials_total",
        "Tokens, keys and client certificates that were no good.",
        authenticator.ingress.refused_credentials(),
    );
    for realm in services.realms.iter().filter(|realm| shown(realm.realm())) {
        figures::realm(&mut page, realm);
    }
    // A route's figures belong to the realm that it starts in. A federation partner cannot ask this
    // node for its own, so those are shown to the realm that the route leads to.
    let is_partner = |from| services.realms.iter().all(|realm| realm.realm() != from);
    let routes = services.routes();
    for route in routes.iter().filter(|it| shown(&it.from) || is_partner(&it.from) && shown(&it.to))
    {
        figures::route(&mut page, route);
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.text()?)
        .into_response())
}

/// Whether `request` needs no credential. Listening on loopback is not enough, since any web page
/// can point a host name of its own at loopback; the request must name a loopback host too.
fn is_open(open: OpenMetrics, request: &Parts) -> bool {
    let header = || request.headers.get(header::HOST)?.to_str().ok()?.parse::<Authority>().ok();
    let asked_for_loopback = request.uri.authority().cloned().or_else(header).is_some_and(|it| {
        let address = it.host().trim_matches(['[', ']']).parse::<IpAddr>();
        it.host().eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
    });
    match open {
        OpenMetrics::Anyone => true,
        OpenMetrics::Loopback => asked_for_loopback,
        OpenMetrics::Nobody => false,
    }
}

//! `GET /metrics`, and who may read it.

mod figures;
mod page;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};

use self::page::Page;
use crate::caller::Caller;
use crate::problem::Problem;
use crate::server::App;

/// Metrics for Prometheus. Beyond loopback it needs an admin token, and shows that token's realm,
/// unless `api.open_metrics` is set.
#[utoipa::path(get, path = "/metrics", security((), ("bearer" = [])), responses((status = 200, description = "In the text format.", content_type = "text/plain", body = String)))]
pub(crate) async fn metrics(
    State(app): State<Arc<App>>,
    request: Parts,
) -> Result<Response, Problem> {
    let mut only = None;
    if !is_open(&app, &request) {
        let caller = Caller::of_request(&app, &request.headers, &request.extensions)?;
        caller.must_be_operator("reading the metrics")?;
        only = Some(caller.principal.realm().clone());
    }
    let shown = |realm: &mesh_wire::Realm| only.as_ref().is_none_or(|only| only == realm);
    let mut page = Page::default();
    let node = &mut page.with(&[]);
    node.gauge("ready", "1 if /readyz succeeds.", app.why_not_ready().is_none());
    node.counter(
        "api_refused_credentials_total",
        "Tokens, keys and client certificates that were no good.",
        app.refused_credentials.load(Relaxed),
    );
    for realm in app.realms.iter().filter(|realm| shown(realm.realm())) {
        figures::realm(&mut page, realm);
    }
    // A route's figures belong to the realm that it starts in. A partner is not here to ask for its own.
    let is_partner = |from| app.realms.iter().all(|realm| realm.realm() != from);
    let routes: Vec<_> = app.gateway.iter().flat_map(mesh_bridge::Gateway::routes).collect();
    for route in routes.iter().filter(|it| shown(&it.from) || is_partner(&it.from) && shown(&it.to))
    {
        figures::route(&mut page, route);
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.text()?)
        .into_response())
}

/// Any web page can point a name of its own at loopback, so the host that was asked for counts too.
fn is_open(app: &App, request: &Parts) -> bool {
    let header = || request.headers.get(header::HOST)?.to_str().ok()?.parse::<Authority>().ok();
    let asked_for_loopback = request.uri.authority().cloned().or_else(header).is_some_and(|it| {
        let address = it.host().trim_matches(['[', ']']).parse::<IpAddr>();
        it.host().eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
    });
    let config = &app.config;
    config.open_metrics
        || config.listen.ip().is_loopback() && !config.behind_proxy && asked_for_loopback
}

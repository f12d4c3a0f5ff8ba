//! The dashboard. Anyone may fetch its files, and the data that it shows needs a credential.
//!
//! The routes under `/dashboard` exist only for this release's page. They are not part of the API,
//! and so are not in its OpenAPI document.

mod overview;
mod queues;

use axum::Router;
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;

use crate::state::RouterState;

/// The content security policy: scripts, styles and requests are confined to this origin, and no
/// script can turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    // Nothing is cached: the files are small, and must come from the same release as the data.
    (header::CACHE_CONTROL, "no-store"),
];

/// The route, media type and text of each file.
macro_rules! files {
    ($($kind:literal: $($name:literal)+;)+) => {
        &[
            ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
            $($((
                concat!("/dashboard/", $name),
                concat!($kind, "; charset=utf-8"),
                include_str!(concat!("../../dashboard/", $name)),
            ),)+)+
        ]
    };
}

const FILES: &[(&str, &str, &str)] = files! {
    "image/svg+xml": "icon.svg";
    "text/css": "style.css";
    "text/javascript": "charts.js" "dom.js" "format.js" "main.js" "map.js";
    "text/javascript": "publish.js" "session.js" "tables.js" "tail.js";
};

pub(crate) fn router() -> Router<RouterState> {
    let files = FILES.iter().fold(Router::new(), |router, &(route, kind, text)| {
        router.route(route, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    files
        .route("/dashboard/overview", get(overview::overview))
        .route("/dashboard/queues", get(queues::queues))
        .route_layer(map_response(add_headers))
}

async fn add_headers(mut response: Response) -> Response {
    let headers = HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

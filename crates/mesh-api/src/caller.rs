//! Who is calling.

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use mesh_auth::{Principal, TokenError};
use mesh_pubsub::PubSub;
use mesh_wire::Pattern;

use crate::problem::Problem;
use crate::server::App;

/// A client with a good token, and the realm that the token is for.
pub(crate) struct Caller {
    pub(crate) principal: Principal,
    pub(crate) realm: PubSub,
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let refuse = |code, detail: String| Problem::new(StatusCode::UNAUTHORIZED, code, detail);
        let value =
            request.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let bearer = value
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let Some((_, token)) = bearer else {
            let detail = "send `Authorization: Bearer TOKEN`, with a token from `mesh token issue`";
            return Err(refuse("unauthenticated", detail.into()));
        };
        let principal =
            app.tokens.verify(token.trim(), SystemTime::now()).map_err(|error| match error {
                TokenError::Expired(_) => refuse("token_expired", error.to_string()),
                _ => refuse("invalid_token", error.to_string()),
            })?;
        let realm = app.realms.iter().find(|realm| realm.realm() == principal.realm());
        let realm = realm.ok_or_else(|| {
            refuse("invalid_token", "the node is not in the token's realm".into())
        })?;
        Ok(Self { realm: realm.as_client(principal.clone()), principal })
    }
}

impl Caller {
    /// Checks that some of `pattern`, in `realm` if one is named, is open to the caller.
    pub(crate) fn may_subscribe(
        &self,
        pattern: &str,
        realm: Option<&str>,
    ) -> Result<Pattern, Problem> {
        let (pattern, own) = (Pattern::new(pattern)?, self.realm.realm());
        if let Some(realm) = realm.filter(|realm| own != *realm) {
            let detail =
                format!("realm {own} is strictly isolated, so nothing of {realm:?} reaches it");
            return Err(Problem::new(StatusCode::FORBIDDEN, "cross_realm_forbidden", detail));
        }

        Ok(pattern)
    }
}

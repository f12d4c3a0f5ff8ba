//! Who is calling.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, header};
use mesh_auth::Principal;
use mesh_pubsub::{Error, Member, PubSub};
use mesh_telemetry::TraceParent;
use mesh_wire::Headers;
use parking_lot::Mutex;
use rustls_pki_types::CertificateDer;

use crate::liveness::Liveness;
use crate::problem::Problem;
use crate::server::App;
use crate::trust::{Credential, Trust};

/// What is known of the other end of a connection.
pub(crate) struct Peer {
    certificate: Option<Arc<Credential>>,
    /// Most requests repeat the credential of the last, whose signature is then not checked again.
    last: Mutex<Option<Verified>>,
    pub(crate) liveness: Arc<Liveness>,
}

impl Peer {
    pub(crate) fn new(chain: Option<&[CertificateDer<'static>]>) -> Self {
        Self {
            certificate: chain.map(|chain| Arc::new(Credential::Certificate(chain.into()))),
            last: Mutex::default(),
            liveness: Liveness::new(),
        }
    }
}

struct Verified {
    header: Option<blake3::Hash>,
    trust: Weak<Trust>,
    credential: Arc<Credential>,
    principal: Principal,
}

/// A client with a good credential, and the realm that it is for.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) principal: Principal,
    /// It acts for the client, and so checks all that the client does.
    pub(crate) realm: PubSub,
    pub(crate) credential: Arc<Credential>,
    pub(crate) app: Arc<App>,
    /// The request's own `traceparent`, if it has a good one.
    traceparent: Option<Arc<str>>,
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        Self::of_request(app, &request.headers, &request.extensions)
    }
}

impl Caller {
    pub(crate) fn of_request(
        app: &Arc<App>,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) -> Result<Self, Problem> {
        let traceparent = headers.get(TraceParent::HEADER).and_then(|value| value.to_str().ok());
        let traceparent = traceparent.filter(|text| TraceParent::parse(text).is_some());
        Ok(Self {
            // Every event of a batch gets a copy, so what a later version adds is left behind.
            traceparent: traceparent.map(|text| format!("00{}", &text[2..55]).into()),
            ..Self::identify(app, headers, extensions)?
        })
    }

    fn identify(
        app: &Arc<App>,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) -> Result<Self, Problem> {
        let peer = extensions.get::<Arc<Peer>>().ok_or(Error::Closed)?;
        let (value, trust) = (headers.get(header::AUTHORIZATION), app.trust.borrow().clone());
        // A browser presents its certificate for any page that sends a request here.
        if value.is_none()
            && peer.certificate.is_some()
            && let Some(origin) = headers.get(header::ORIGIN)
            && !app.config.cors.iter().any(|allowed| origin == allowed)
        {
            return Err(Problem::new(
                "forbidden",
                "a page may use a client certificate only if `api.cors` names its origin",
            ));
        }
        let header = value.map(|value| blake3::hash(value.as_bytes()));
        if let Some(last) = &*peer.last.lock()
            && last.header == header
            && last.trust.as_ptr() == Arc::as_ptr(&trust)
            && last.principal.expires() > SystemTime::now()
        {
            return Self::new(app, last.credential.clone(), last.principal.clone());
        }
        let bearer = value.and_then(|value| value.to_str().ok()?.split_once(' '));
        let credential = match (bearer, &peer.certificate) {
            (Some((scheme, token)), _) if scheme.eq_ignore_ascii_case("bearer") => {
                Arc::new(Credential::Bearer(token.trim().into()))
            }
            (_, Some(certificate)) if value.is_none() => certificate.clone(),
            _ => {
                let detail =
                    "send `Authorization: Bearer TOKEN`, with a token from `mesh token issue`";
                return Err(Problem::new("unauthenticated", detail));
            }
        };
        let principal = trust
            .verify(&credential)
            .inspect_err(|_| _ = app.refused_credentials.fetch_add(1, Relaxed))?;
        let trust = Arc::downgrade(&trust);
        *peer.last.lock() = Some(Verified {
            header,
            trust,
            credential: credential.clone(),
            principal: principal.clone(),
        });
        Self::new(app, credential, principal)
    }

    pub(crate) fn of_credential(
        app: &Arc<App>,
        credential: Arc<Credential>,
    ) -> Result<Self, Problem> {
        let trust = app.trust.borrow().clone();
        let principal = trust.verify(&credential)?;
        Self::new(app, credential, principal)
    }

    fn new(
        app: &Arc<App>,
        credential: Arc<Credential>,
        principal: Principal,
    ) -> Result<Self, Problem> {
        let realm = app.realms.iter().find(|realm| realm.realm() == principal.realm());
        let realm = realm.ok_or_else(|| {
            Problem::new("invalid_token", "the node is not in the credential's realm")
        })?;
        Ok(Self {
            realm: realm.as_client(principal.clone()),
            principal,
            credential,
            app: app.clone(),
            traceparent: None,
        })
    }

    /// `headers` with the request's `traceparent`, unless they have their own or no room for it.
    pub(crate) fn traced(&self, headers: Headers) -> Headers {
        match &self.traceparent {
            Some(parent) if headers.get(TraceParent::HEADER).is_none() => {
                headers.clone().with(TraceParent::HEADER, parent).unwrap_or(headers)
            }
            _ => headers,
        }
    }

    /// The handle through which the caller reaches the names of `realm`, by default its own. Every
    /// request that can name a realm comes by here.
    pub(crate) fn reach(&self, realm: Option<&str>) -> PubSub {
        self.realm.aimed_at(realm.filter(|realm| !realm.is_empty()))
    }

    /// Only the admin of a whole realm is shown what counts or names the doings of all its tenants.
    pub(crate) fn is_operator(&self) -> bool {
        self.principal.is_admin() && self.principal.tenant().is_none()
    }

    pub(crate) fn must_be_operator(&self, what: &str) -> Result<(), Problem> {
        let detail = || format!("{what} needs a token with --admin and no --tenant");
        self.is_operator().then_some(()).ok_or_else(|| Problem::new("forbidden", detail()))
    }

    /// Unique on this node.
    pub(crate) fn name(&self) -> String {
        let client = &self.principal;
        format!(
            "{}/{}/{}",
            client.realm(),
            client.tenant().map_or("", |tenant| tenant.as_str()),
            client.client()
        )
    }

    /// A tenant's client is shown only the node that it is talking to.
    pub(crate) fn members(&self) -> Vec<Member> {
        let mut members = self.realm.members();
        members.retain(|member| self.principal.tenant().is_none() || member.id == self.realm.id());
        members
    }

    /// The largest request: enough for one payload of the largest size, as base64.
    pub(crate) fn max_body_size(&self) -> usize {
        self.app
            .config
            .max_body_size
            .max(self.realm.max_message_size().div_ceil(3) * 4 + (512 << 10))
    }

    /// Counts a stream against the client's limit for as long as the result lives. The result says
    /// when the stream must end, and why: its credential is no longer good, or the server is closing.
    pub(crate) fn open_stream(
        &self,
    ) -> Result<impl Future<Output = Problem> + Send + use<>, Problem> {
        let (place, caller) = (Place::take(&self.app, self.name())?, self.clone());
        Ok(async move {
            let (_place, mut trust) = (place, caller.app.trust.subscribe());
            loop {
                let current = trust.borrow_and_update().clone();
                let expires = match current.recheck(&caller.credential, &caller.principal) {
                    Ok(principal) => principal.expires(),
                    Err(problem) => return problem,
                };
                drop(current);
                // The wall clock may jump, and the timer's does not.
                let life = expires
                    .duration_since(SystemTime::now())
                    .unwrap_or_default()
                    .min(Duration::from_secs(60));
                tokio::select! {
                    () = caller.app.closing.cancelled() => return Error::Closed.into(),
                    () = tokio::time::sleep(life) => {}
                    _ = trust.changed() => {}
                }
            }
        })
    }
}

/// How many streams each client has open.
pub(crate) type Streams = Mutex<HashMap<String, usize>>;

struct Place(Arc<App>, String);

impl Place {
    fn take(app: &Arc<App>, client: String) -> Result<Self, Problem> {
        let (mut streams, limit) = (app.streams.lock(), app.config.max_client_streams);
        let count = streams.entry(client.clone()).or_default();
        if *count >= limit {
            return Err(Problem::limit(limit, "open streams of one client"));
        }
        *count += 1;
        Ok(Self(app.clone(), client))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut streams = self.0.streams.lock();
        match streams.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(streams.remove(&self.1)),
        }
    }
}

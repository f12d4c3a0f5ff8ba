//! An authenticated client, and the limits on what it does.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_auth::Principal;
use mesh_pubsub::{Error, Member, Message, PubSub, Receipt};
use mesh_telemetry::TraceParent;
use mesh_wire::Headers;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::budget::{Budgets, Reservation, UNCOUNTED_SIZE};
use crate::credential::{Credential, Verifier};
use crate::error::RequestError;
use crate::limits::{Limits, StreamCounts};

/// The longest time between two checks of an open stream's credential. Expiry is by the wall clock,
/// which may jump, so one long timer could fire late.
const RECHECK_INTERVAL: Duration = Duration::from_secs(60);

/// What all callers of one ingress are held to, and how much of it each has used.
pub(crate) struct Enforcer {
    pub(crate) limits: Limits,
    pub(crate) verifier: watch::Sender<Arc<Verifier>>,
    pub(crate) streams: StreamCounts,
    pub(crate) budgets: Budgets,
    pub(crate) shutdown: CancellationToken,
}

/// A client whose credential was valid when its request came. See the [crate's example](crate).
///
/// Limits apply to the client, so callers with the same realm, tenant and client id share them.
#[derive(Clone)]
pub struct Caller {
    principal: Principal,
    pubsub: PubSub,
    credential: Credential,
    enforcer: Arc<Enforcer>,
    /// The request's own `traceparent`, if it has a valid one.
    traceparent: Option<Arc<str>>,
}

impl Caller {
    pub(crate) fn new(
        realm: &PubSub,
        credential: Credential,
        principal: Principal,
        enforcer: Arc<Enforcer>,
    ) -> Self {
        let pubsub = realm.as_client(principal.clone());
        Self { principal, pubsub, credential, enforcer, traceparent: None }
    }

    /// Who the client is, and what its credential grants.
    #[inline]
    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    /// The client's realm. The handle acts for the client, so it checks access on every operation.
    #[inline]
    pub fn pubsub(&self) -> &PubSub {
        &self.pubsub
    }

    /// Like [`pubsub`](Self::pubsub), for a request that may name another realm. No name, or an empty
    /// one, means the client's own.
    pub fn pubsub_for(&self, realm: Option<&str>) -> PubSub {
        self.pubsub.aimed_at(realm.filter(|realm| !realm.is_empty()))
    }

    /// The limits that the client is held to.
    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.enforcer.limits
    }

    pub(crate) fn credential(&self) -> &Credential {
        &self.credential
    }

    /// The key under which the client's use of its limits is counted. It is unique on this node.
    pub(crate) fn key(&self) -> String {
        let tenant = self.principal.tenant().map_or("", |tenant| tenant.as_str());
        format!("{}/{tenant}/{}", self.principal.realm(), self.principal.client())
    }

    /// Sets the W3C `traceparent` that the request came with. An invalid one counts as none.
    #[must_use]
    pub fn with_traceparent(self, text: Option<&str>) -> Self {
        let valid = text.filter(|text| TraceParent::parse(text).is_some());
        // Every event of a batch gets a copy, so only the fields of version 00 are kept.
        Self { traceparent: valid.map(|text| format!("00{}", &text[2..55]).into()), ..self }
    }

    /// Adds the request's `traceparent` to `headers`, unless they have their own or are full.
    #[inline]
    pub fn traced(&self, headers: Headers) -> Headers {
        match &self.traceparent {
            Some(parent) if headers.get(TraceParent::HEADER).is_none() => {
                headers.clone().with(TraceParent::HEADER, parent).unwrap_or(headers)
            }
            _ => headers,
        }
    }

    /// Whether the client is an admin who belongs to no tenant. Only such an operator may see
    /// figures or names that cover all of a realm's tenants.
    pub fn is_operator(&self) -> bool {
        self.principal.is_admin() && self.principal.tenant().is_none()
    }

    /// Fails unless the client [is an operator](Self::is_operator). `action` names, for the error,
    /// what the client tried to do.
    pub fn require_operator(&self, action: &str) -> Result<(), RequestError> {
        if self.is_operator() {
            return Ok(());
        }
        let detail = format!("{action} needs a token with --admin and no --tenant");
        Err(RequestError::new("forbidden", detail))
    }

    /// The nodes that the client may see: all of the realm's or, for a tenant's client, only this one.
    pub fn members(&self) -> Vec<Member> {
        let mut members = self.pubsub.members();
        members.retain(|member| self.principal.tenant().is_none() || member.id == self.pubsub.id());
        members
    }

    /// The largest request: [`Limits::max_request_size`], raised if need be to hold one payload of the
    /// realm's largest size as base64.
    pub fn max_request_size(&self) -> usize {
        let one_payload = self.pubsub.max_message_size().div_ceil(3) * 4 + (512 << 10);
        self.limits().max_request_size.max(one_payload)
    }

    /// Fails if a batch of `len` events is over [`Limits::max_batch`].
    pub fn check_batch(&self, len: usize) -> Result<(), RequestError> {
        let limit = self.limits().max_batch;
        if len <= limit {
            return Ok(());
        }
        let detail = format!("a batch of {len} events is over the limit of {limit}");
        Err(RequestError::new("too_large", detail))
    }

    /// Publishes all of the messages or, if one is an error or is refused, none. The error then says
    /// which one it was.
    pub async fn publish_all(
        &self,
        messages: impl ExactSizeIterator<Item = Result<Message, RequestError>>,
    ) -> Result<Vec<Receipt>, RequestError> {
        self.check_batch(messages.len())?;
        let check = |message: Message| Ok(self.pubsub.check(&message).map(|()| message)?);
        let messages = messages
            .enumerate()
            .map(|(index, message)| message.and_then(check).map_err(|error| error.at_index(index)));
        let (messages, pubsub) = (messages.collect::<Result<_, _>>()?, self.pubsub.clone());
        // A task publishes them, so that a client that hangs up does not leave half a batch behind.
        let published = tokio::spawn(async move { pubsub.publish_all(messages).await });
        Ok(published.await.map_err(|_| Error::Closed)??)
    }

    /// Counts a long-lived stream against [`Limits::max_client_streams`], for as long as the returned
    /// future lives.
    ///
    /// The future resolves when the stream must end, and gives the reason: the credential has expired
    /// or was revoked, or the ingress is shutting down.
    pub fn open_stream(
        &self,
    ) -> Result<impl Future<Output = RequestError> + Send + use<>, RequestError> {
        let permit = self.enforcer.streams.acquire(self.key(), self.limits().max_client_streams)?;
        let Self { principal, credential, enforcer, .. } = self;
        let (principal, credential, enforcer) =
            (principal.clone(), credential.clone(), enforcer.clone());
        Ok(async move {
            let (_permit, mut verifiers) = (permit, enforcer.verifier.subscribe());
            loop {
                let verifier = verifiers.borrow_and_update().clone();
                let expires = match verifier.recheck(&credential, &principal) {
                    Ok(principal) => principal.expires(),
                    Err(error) => return error,
                };
                drop(verifier);
                let left = expires.duration_since(SystemTime::now()).unwrap_or_default();
                tokio::select! {
                    () = enforcer.shutdown.cancelled() => return Error::Closed.into(),
                    () = tokio::time::sleep(left.min(RECHECK_INTERVAL)) => {}
                    _ = verifiers.changed() => {}
                }
            }
        })
    }

    /// Reserves one of the 16 pages of stored events that a client may have unread. Call it before
    /// reading the page. It waits for up to [`Limits::request_timeout`] for one to be free.
    pub async fn reserve_page(&self) -> Result<Reservation, RequestError> {
        self.enforcer.budgets.reserve_page(self.key(), self.limits().request_timeout).await
    }

    /// Counts a finished response, with `size` bytes of payloads, against the 256 MiB that a client may
    /// have unread. If that fails, send the error in place of the response.
    pub fn reserve_bytes(&self, size: usize) -> Result<Reservation, RequestError> {
        if size <= UNCOUNTED_SIZE {
            return Ok(Reservation::default());
        }
        self.enforcer.budgets.reserve_bytes(self.key(), size)
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller").field("principal", &self.principal).finish_non_exhaustive()
    }
}
